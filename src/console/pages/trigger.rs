//! One trigger.

use maud::{Markup, html};

use super::key;
use crate::api::{AlertsStatus, DeliveryQuerySpec, Question};
use crate::clock;
use crate::cluster::Scope;
use crate::console::actions::trigger::Action;
use crate::console::remote::objects::Trigger;
use crate::console::remote::rights::Right;
use crate::console::rules::health::{self, Health, Tone};
use crate::console::rules::manifest;
use crate::console::rules::summary::{self, text};
use crate::console::views::layout::{Frame, page};
use crate::console::views::offers::{self, Look, Offer, Target};
use crate::console::views::parts::{badge, code, crumbs, no_answer, number, time};
use crate::console::views::{chart, letters, log};
use crate::console::visit::{Handled, Heard, Visit};
use crate::query::Counts;

pub async fn show(visit: &Visit, namespace: &str, name: &str) -> Handled {
    let trigger = &*visit.trigger(namespace, name).await?;
    let (health, tab) = (health::of(trigger, clock::now()), visit.query.get("tab"));
    let list = async {
        match tab {
            "waiting" => log::waiting(visit, trigger).await,
            "dead-letters" => letters::list(visit, &Scope::Namespace(namespace.to_owned()), Some(name), html! {}).await,
            _ => log::attempts(visit, trigger).await,
        }
    };
    let counts = visit.ask_about::<Counts>(trigger, DeliveryQuerySpec::about(name, Question::Counts));
    let (list, counts, offers) = tokio::join!(list, counts, offers(visit, trigger));
    let reading = [("Attempts", "hookyard attempts"), ("Waiting", "hookyard deliveries")];
    let reading = reading.map(|(label, words)| (label, visit.command(words).arg(name).within(namespace)));
    let tab_link = |value: &str, label: &str, count: Option<i64>| {
        let link = visit.link(&visit.path, &[("tab", value)]);
        html! {
            a href={ (link) "#list" } aria-current=[(tab == value).then_some("page")] {
                (label)
                @if let Some(count) = count {
                    " "
                    b { (number(count)) }
                }
            }
        }
    };
    let content = html! {
        (crumbs(visit, namespace, None))
        header #heading.heading {
            div {
                h1 { (name) " " (badge(health.tone, health.label)) }
                @if let Some(description) = trigger.spec["description"].as_str() {
                    p.dim { (description) }
                }
            }
            (offers::buttons(&offers))
        }
        (state(visit, trigger, &health))
        #overview.columns {
            section.panel { (activity(&counts, name)) }
            section.panel { (facts(trigger)) }
        }
        @if let Some(status) = &trigger.status.alerts { (alerts(status)) }
        section #list.panel.flush {
            nav.tabs aria-label="Deliveries" {
                (tab_link("", "Attempts", None))
                (tab_link("waiting", "Waiting", Some(trigger.counts().pending)))
                ({
                    tab_link(
                        "dead-letters",
                        "Dead letters",
                        Some(trigger.dead_letters()),
                    )
                })
            }
            (list)
        }
        (offers::commands(&offers, &reading))
        details #manifest.panel {
            summary { "The manifest" }
            (code("yaml", &manifest::yaml(&manifest::of(trigger)), "the manifest"))
        }
    };
    Ok(page(visit, Frame { title: name, namespace, is_live: true }, content))
}

async fn offers(visit: &Visit, trigger: &Trigger) -> Vec<Offer> {
    let (namespace, name) = (trigger.place(), trigger.name());
    let link = async |label, path: &str, words: &str, look| Offer {
        label,
        target: Target::Link(visit.link(&format!("{}/{path}", trigger.path()), &[])),
        command: visit.command(words).arg(name).within(namespace),
        refusal: visit.refusal(Right::EditTrigger, namespace, name).await,
        look,
    };
    let pause = if trigger.is_suspended() { Action::Resume } else { Action::Suspend };
    let (test, key, delete) = tokio::join!(
        link("Test", "test", "hookyard test", Look::Primary),
        key::offer(visit, trigger),
        Action::Delete.offer(visit, trigger, "")
    );
    let mut offers = vec![test, link("Edit", "edit", "kubectl edit wht", Look::Plain).await];
    offers.push(Action::Retry.offer(visit, trigger, "").await);
    offers.push(pause.offer(visit, trigger, "").await);
    offers.extend(key);
    if trigger.status.signing_secret_name.is_some() && trigger.spec["signing"]["secretRef"].is_null() {
        offers.push(Action::Rotate.offer(visit, trigger, "").await);
    }
    offers.push(delete);
    offers
}

fn state(visit: &Visit, trigger: &Trigger, health: &Health) -> Markup {
    let is_troubled = health.tone <= Tone::Warn;
    let failure = trigger.status.recent_attempts.first().filter(|last| !last.succeeded());
    html! {
        #state.notice.(health.tone.class()) {
            p {
                strong { (health.says) }
                " "
                (health.mend)
            }
            @if is_troubled && (failure.is_some() || trigger.dead_letters() > 0) {
                p.links {
                    @if let Some(last) = failure {
                        a href=(log::delivery_link(visit, trigger, &last.delivery_id, &[])) { "Read the last failure" }
                    }
                    @if trigger.dead_letters() > 0 {
                        a href={ (visit.link(&visit.path, &[("tab", "dead-letters")])) "#list" } {
                            "Go to the dead letters"
                        }
                    }
                }
            }
        }
    }
}

fn activity(counts: &Heard<Counts>, name: &str) -> Markup {
    match counts.answer().and_then(|counts| counts.triggers.get(name)) {
        Some(activity) => chart::day_and_hour(&activity.hours, &activity.minutes),
        None => {
            html! {
                h2 { "The last day" }
                p.hint { ({
                    no_answer(counts)
                        .unwrap_or(
                            "The operator has not seen this trigger yet.".to_owned(),
                        )
                }) }
            }
        }
    }
}

fn facts(trigger: &Trigger) -> Markup {
    let (spec, counts) = (&trigger.spec, trigger.counts());
    let others =
        [("given up", counts.failed), ("dropped", counts.dropped), ("suppressed", counts.suppressed.unwrap_or(0))];
    html! {
        h2 { "From where, to where" }
        dl.facts {
            @for (sort, source) in summary::sources(spec) {
                dt { (sort) }
                dd.mono { (source) }
            }
            @for (label, field) in [("Alert when", &spec["alert"]["when"]), ("Filter", &spec["filter"])] {
                @if !text(field).is_empty() {
                    dt { (label) }
                    dd.mono { (text(field)) }
                }
            }
            dt { "Sends" }
            dd.mono { (summary::method(spec)) " " (summary::destination(spec)) }
            dt { "Retries" }
            dd { (summary::retries(spec)) }
            dt { "History" }
            dd { (spec["history"]["retention"].as_str().unwrap_or("Off")) }
            dt { "So far" }
            dd {
                (number(counts.succeeded))
                " delivered"
                @for (label, count) in others {
                    @if count > 0 { ", " (number(count)) " " (label) }
                }
                @if let Some(last) = &trigger.status.last_success_time {
                    span.dim { " · last success " (time(last)) }
                }
            }
            @if let Some(tool) = manifest::manager(trigger) {
                dt { "Managed by" }
                dd { (tool) }
            }
        }
    }
}

fn alerts(status: &AlertsStatus) -> Markup {
    html! {
        section #alerts.panel.flush {
            .toolbar {
                h2 { "Alerts" }
                span.dim { (number(status.firing)) " firing, " (number(status.pending)) " pending" }
            }
            @if !status.items.is_empty() {
                table {
                    thead {
                        tr {
                            th { "State" }
                            th { "Object" }
                            th.number { "Since" }
                        }
                    }
                    tbody {
                        @for alert in &status.items {
                            tr {
                                td { ({
                                    badge(
                                        if alert.state == "Firing" {
                                            Tone::Bad
                                        } else {
                                            Tone::Warn
                                        },
                                        &alert.state,
                                    )
                                }) }
                                td.main {
                                    span.dim { (alert.kind) }
                                    " "
                                    (alert.subject)
                                }
                                td.number { (time(&alert.since)) }
                            }
                        }
                    }
                }
            }
        }
    }
}
