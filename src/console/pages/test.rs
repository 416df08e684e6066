//! Sending a test event, with a preview.

use maud::html;

use crate::api;
use crate::client::request;
use crate::console::actions;
use crate::console::jobs::{Job, Step, Work};
use crate::console::remote::objects::Trigger;
use crate::console::remote::rights::Right;
use crate::console::rules::preview::{Sample, example_data};
use crate::console::rules::{manifest, summary};
use crate::console::views::layout::{Frame, page};
use crate::console::views::offers::refusals;
use crate::console::views::parts::{code, crumbs};
use crate::console::views::preview;
use crate::console::visit::{Handled, Visit};

fn sample(visit: &Visit) -> Sample {
    let [type_, data] = ["sampleType", "sampleData"].map(|name| visit.form.get(name).replace("\r\n", "\n"));
    Sample { type_, data, is_test: true }
}

fn command(visit: &Visit, trigger: &Trigger, sample: &Sample) -> String {
    let command = visit.command("hookyard test").arg(trigger.name());
    command.flag("--type", sample.type_.trim()).flag("--data", sample.data.trim()).within(trigger.place())
}

pub async fn submit(visit: &Visit, namespace: &str, name: &str) -> Handled {
    let sample = sample(visit);
    let [type_, data] = [&sample.type_, &sample.data].map(|text| Some(text.trim()).filter(|text| !text.is_empty()));
    if visit.form.get("step") != "send" || data.is_some_and(|data| crate::event::json::validate(data).is_err()) {
        return show(visit, namespace, name).await;
    }
    visit.require(Right::EditTrigger, namespace, name).await?;
    let trigger = visit.trigger(namespace, name).await?;
    let also = vec![(api::TEST_EVENT, request::test_event(type_, None, data))];
    let work = Work::Request { name: api::TEST, value: request::new_value(), also };
    let job = Job {
        title: format!("Test {name}"),
        command: command(visit, &trigger, &sample),
        steps: [Step { namespace: namespace.to_owned(), name: name.to_owned(), work }].into(),
        ..Job::default()
    };
    Ok(actions::start(visit, job, &visit.link(&trigger.path(), &[])))
}

pub async fn show(visit: &Visit, namespace: &str, name: &str) -> Handled {
    let (trigger, sample) = (visit.trigger(namespace, name).await?, sample(visit));
    let shown = preview::work_out(&manifest::of(&trigger), &sample).await?;
    let refusal = visit.refusal(Right::EditTrigger, namespace, name).await;
    let watches = !summary::items(&trigger.spec["resources"]).is_empty();
    let content = html! {
        (crumbs(visit, namespace, Some(name)))
        header #heading.heading {
            h1 { "Test " (name) }
        }
        form #editor.columns method="post" {
            section.panel {
                h2 { "The test event" }
                p.hint {
                    "It goes past the filter and ahead of the backlog, and gets one attempt. Whoever may read the trigger can read its data."
                    @if watches { " With no data, one of the objects that the trigger watches is sent." }
                }
                (preview::sample_fields(&sample, &shown, &example_data(&trigger.spec)))
                .buttons {
                    button.primary name="step" value="send" disabled[refusal.is_some()] title=[&refusal] { "Send test" }
                }
                (refusals(refusal.as_deref().into_iter()))
                (code("command", &command(visit, &trigger, &sample), "the command"))
            }
            (preview::request(&shown))
        }
    };
    Ok(page(visit, Frame { title: &format!("Test {name}"), namespace, is_live: false }, content))
}
