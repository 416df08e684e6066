//! Making and editing a trigger. The form carries the manifest that it started from, so that another's edit is noticed.

use http::StatusCode;
use kube::api::{ApiResource, DynamicObject, Patch, PatchParams, PostParams};
use kube::{Api, ResourceExt};
use serde_json::{Value, json};

use super::editor_page::render;
use crate::api::{self, DeliveryQuerySpec, Phase, Question, WebhookTrigger};
use crate::cluster::{self, ApiError, Scope};
use crate::console::remote::answers;
use crate::console::remote::objects::Trigger;
use crate::console::remote::rights::Right;
use crate::console::rules::draft::{Draft, Outcome, Recent};
use crate::console::rules::form::Form;
use crate::console::rules::manifest;
use crate::console::rules::preview::Sample;
use crate::console::rules::summary::text;
use crate::console::views::preview;
use crate::console::visit::{Failure, Handled, Reply, Visit};

/// Each write of the status can come between reading a trigger and changing it.
const MOST_TRIES: usize = 5;
const MOST_RECENT: usize = 5;
const MANAGER: &str = "hookyard-console";

pub async fn open(visit: &Visit, trigger: Option<&Trigger>) -> Handled {
    let namespace = visit.query.given("ns").unwrap_or(visit.console.settings.namespace.clone());
    let new = Trigger {
        metadata: kube::api::ObjectMeta { namespace: Some(namespace), ..Default::default() },
        spec: json!({}),
        ..Trigger::default()
    };
    let mut draft = start(trigger.unwrap_or(&new));
    if let Some(id) = visit.query.given("event") {
        load_sample(visit, &mut draft, &id).await;
    }
    show(visit, draft).await
}

fn start(trigger: &Trigger) -> Draft {
    let original = manifest::of(trigger);
    Draft {
        form: Form::of(&trigger.spec),
        manifest: original.clone(),
        original,
        uid: trigger.uid().unwrap_or_default(),
        manager: manifest::manager(trigger).unwrap_or_default().to_owned(),
        ..Draft::default()
    }
}

fn submitted(visit: &Visit) -> Result<Draft, Failure> {
    let form = Form::submitted(&visit.form);
    let original =
        serde_json::from_str::<Value>(form.get("original")).ok().filter(|original| original["metadata"].is_object());
    let original = original
        .ok_or_else(|| Failure::new(StatusCode::BAD_REQUEST, "The form is not whole: open the editor again."))?;
    let mut manifest = original.clone();
    manifest["spec"] = form.apply_to(&original["spec"]);
    let uid = form.get("uid").to_owned();
    if uid.is_empty() {
        manifest["metadata"] = json!({"name": form.get("name").trim(), "namespace": form.get("namespace").trim()});
    }
    let sample =
        Sample { type_: form.get("sampleType").to_owned(), data: form.get("sampleData").to_owned(), is_test: false };
    Ok(Draft { manager: form.get("manager").to_owned(), form, original, manifest, uid, sample, ..Draft::default() })
}

pub async fn submit(visit: &Visit) -> Handled {
    let mut draft = submitted(visit)?;
    let step = visit.form.get("step");
    if let Some(id) = step.strip_prefix("sample ") {
        load_sample(visit, &mut draft, id).await;
    }
    if step != "check" && step != "apply" {
        return show(visit, draft).await;
    }
    draft.shows_all_errors = true;
    draft.preview = preview::work_out(&draft.manifest, &draft.sample).await?;
    if draft.has_errors() {
        draft.outcome = Outcome::Refused("Mend the marked fields first.".to_owned());
        return show(visit, draft).await;
    }
    visit.require(right(&draft), draft.namespace(), draft.name()).await?;
    draft.outcome = write(visit, &mut draft, Run::Dry).await;
    if step == "apply" && draft.outcome == Outcome::Passed {
        draft.outcome = write(visit, &mut draft, Run::Real).await;
        if draft.outcome == Outcome::Passed {
            return Ok(Reply::Redirect(visit.link(&format!("triggers/{}/{}", draft.namespace(), draft.name()), &[])));
        }
    }
    show(visit, draft).await
}

fn right(draft: &Draft) -> Right {
    if draft.is_new() { Right::CreateTrigger } else { Right::EditTrigger }
}

async fn show(visit: &Visit, mut draft: Draft) -> Handled {
    draft.preview = preview::work_out(&draft.manifest, &draft.sample).await?;
    if api::is_dns_label(draft.namespace()) {
        draft.refusal =
            visit.refusal(right(&draft), draft.namespace(), if draft.is_new() { "" } else { draft.name() }).await;
        draft.recent = recent(visit, &draft).await;
    }
    Ok(render(visit, &draft))
}

#[derive(Clone, Copy, PartialEq)]
enum Run {
    Dry,
    Real,
}

/// If another has edited the trigger, nothing is written, and the draft is carried over to their version.
async fn write(visit: &Visit, draft: &mut Draft, run: Run) -> Outcome {
    let (namespace, name) = (draft.namespace().to_owned(), draft.name().to_owned());
    let client = visit.console.connection.client().await;
    let api = Api::<DynamicObject>::namespaced_with(client, &namespace, &ApiResource::erase::<WebhookTrigger>(&()));
    let (dry_run, field_manager) = (run == Run::Dry, Some(MANAGER.to_owned()));
    let outcome = |written: Result<DynamicObject, ApiError>| {
        written.map_or_else(|error| Outcome::Refused(error.message), |_| Outcome::Passed)
    };
    if draft.is_new() {
        return match serde_json::from_value(draft.manifest.clone()) {
            Ok(object) => outcome(cluster::call(api.create(&PostParams { dry_run, field_manager }, &object)).await),
            Err(error) => Outcome::Refused(error.to_string()),
        };
    }
    let change = manifest::patch(&draft.original["spec"], &draft.manifest["spec"]);
    let params = PatchParams { dry_run, field_manager, ..PatchParams::default() };
    for _ in 0..MOST_TRIES {
        let live = match visit.fresh_trigger(&namespace, &name).await {
            Ok(live) => live,
            Err(failure) => return Outcome::Refused(failure.message),
        };
        if live.spec != draft.original["spec"] || live.uid().as_ref() != Some(&draft.uid) {
            let theirs = manifest::changes(&draft.original["spec"], &live.spec);
            *draft = Draft { sample: draft.sample.clone(), ..start(&live) };
            draft.manifest["spec"] = manifest::patched(&live.spec, &change);
            draft.form = Form::of(&draft.manifest["spec"]);
            return Outcome::Overtaken(theirs);
        }
        let patch = Patch::Merge(json!({"metadata": {"resourceVersion": live.stamp()}, "spec": change}));
        match cluster::call(api.patch(&name, &params, &patch)).await {
            Err(ApiError { code: Some(409), .. }) => {}
            written => return outcome(written),
        }
    }
    Outcome::Refused("The trigger keeps changing. Try again.".to_owned())
}

/// Dead letters first, as an edit is mostly made for their sake.
async fn recent(visit: &Visit, draft: &Draft) -> Vec<Recent> {
    if draft.is_new() {
        return Vec::new();
    }
    let scope = Scope::Namespace(draft.namespace().to_owned());
    let (letters, triggers) = tokio::join!(visit.console.letters.list(&scope), visit.console.triggers.list(&scope));
    let mut letters = Vec::from_iter(
        letters.items.iter().filter(|letter| letter.trigger == draft.name() && letter.phase != Phase::Resolved),
    );
    letters.sort_by_key(|letter| std::cmp::Reverse(letter.failed_at));
    let given_up = letters
        .iter()
        .take(2)
        .map(|letter| (&letter.delivery_id, &letter.event_type, crate::clock::format(letter.failed_at)));
    let attempts = triggers
        .items
        .iter()
        .filter(|trigger| trigger.name() == draft.name())
        .flat_map(|trigger| &trigger.status.recent_attempts);
    let attempted = attempts.map(|attempt| (&attempt.delivery_id, &attempt.event_type, attempt.time.clone()));
    let mut recent = Vec::<Recent>::new();
    for (id, event_type, time) in given_up.chain(attempted) {
        if recent.len() < MOST_RECENT && recent.iter().all(|known| known.delivery_id != *id) {
            recent.push(Recent { delivery_id: id.clone(), event_type: event_type.clone(), time });
        }
    }
    recent
}

/// From the store, or else from the log: with no template, a request's body is the event's data.
async fn load_sample(visit: &Visit, draft: &mut Draft, id: &str) {
    let (connection, namespace, name) = (&visit.console.connection, draft.namespace(), draft.name());
    let row = visit.query.get("row").parse().ok();
    let spec = DeliveryQuerySpec { id: Some(id.to_owned()), row, ..DeliveryQuerySpec::about(name, Question::Delivery) };
    let found = async {
        let answer = answers::ask(connection, namespace, spec).await.map_err(|cause| cause.to_string())?;
        let (event, last) = (&answer["event"], &answer["attempts"][0]);
        if let Some(data) = event["data"].as_str() {
            return Ok((text(&event["type"]).to_owned(), data.to_owned()));
        }
        let not_kept = || "its data is too large, or is not kept: history.retention keeps delivered events".to_owned();
        let is_as_it_came =
            ["payloadTemplate", "cloudEvents"].iter().all(|field| draft.original["spec"][field].is_null());
        let attempt = Some(last["id"].as_i64().filter(|_| is_as_it_came).ok_or_else(not_kept)?);
        let spec = DeliveryQuerySpec { attempt, ..DeliveryQuerySpec::about(name, Question::Attempt) };
        let record = answers::ask(connection, namespace, spec).await.map_err(|cause| cause.to_string())?;
        let body = record["request"]["body"].as_str().filter(|_| record["request"]["bodyTruncated"] == false);
        Ok::<_, String>((text(&last["eventType"]).to_owned(), body.ok_or_else(not_kept)?.to_owned()))
    };
    match found.await {
        Ok((type_, data)) => draft.sample = Sample { type_, data, is_test: false },
        Err(cause) => draft.sample_note = Some(format!("That event cannot be used: {cause}.")),
    }
}
