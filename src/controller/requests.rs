//! Acting on a trigger's request annotations.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use super::events::{self, Severity};
use super::leader::Leader;
use super::signing_secret;
use crate::api::{self, BulkScope, RequestOutcome, RequestStatus};
use crate::event::Event;
use crate::registry::{Entry, State};
use crate::store::{Bulk, Queue};
use crate::trigger::{Signing, Trigger};

const MAX_ECHO_BYTES: usize = 512;

/// A request's value as it is remembered and echoed. A very long one is cut, and told from others by its hash.
pub fn echo(annotations: &BTreeMap<String, String>, name: &str) -> Option<String> {
    let value = annotations.get(&api::annotation(name))?;
    let shortened =
        || format!("{}…{}", crate::text::clip(value, MAX_ECHO_BYTES), hex::encode(&Sha256::digest(value)[..8]));
    Some(if value.len() > MAX_ECHO_BYTES { shortened() } else { value.clone() })
}

/// Starts new requests, and takes bulk requests a step further. Returns whether the queue may have changed.
pub async fn serve(leader: &Leader, entry: &Entry, state: &State, queue: &Queue) -> anyhow::Result<bool> {
    let annotations = kube::ResourceExt::annotations(&*state.object);
    let replay = Bulk::Replay { ordered: state.trigger.policy.pace.ordered };
    let (store, term) = (&leader.store, leader.term);
    let mut acted = false;
    for name in [api::ROTATE_SECRET, api::TEST, api::REPLAY_ALL, api::DISCARD_ALL] {
        let Some(value) = echo(annotations, name).filter(|value| !queue.state.has_handled(name, value)) else {
            continue;
        };
        acted = true;
        // A new store must not repeat what the status shows as done with the old one.
        let shown = state.object.status.as_ref().and_then(|status| status.requests.get(name));
        let done = shown.filter(|shown| shown.value == value && shown.outcome != RequestOutcome::InProgress);
        if let Some(done) = done.filter(|_| !queue.state.request_statuses().contains_key(name)) {
            store.record_request(term, queue.id, name, done.clone()).await?;
            continue;
        }
        let ended = match name {
            api::ROTATE_SECRET => Some(rotate(leader, entry, &state.trigger, &value).await?),
            api::TEST => match test_event(&state.trigger, annotations.get(&api::annotation(api::TEST_EVENT))) {
                Ok(event) => store.request_test(term, queue.id, &value, event).await.map(|()| None)?,
                Err(cause) => Some(Err(cause)),
            },
            _ => match BulkScope::parse(&annotations[&api::annotation(name)]) {
                Ok(scope) => store
                    .request_bulk(
                        term,
                        queue.id,
                        if name == api::REPLAY_ALL { replay } else { Bulk::Discard },
                        &value,
                        scope,
                    )
                    .await
                    .map(|()| None)?,
                Err(cause) => Some(Err(cause)),
            },
        };
        if let Some(ended) = ended {
            let (outcome, message) =
                ended.map_or_else(|cause| (RequestOutcome::Failed, cause), |done| (RequestOutcome::Succeeded, done));
            store
                .record_request(
                    term,
                    queue.id,
                    name,
                    RequestStatus::new(&value, outcome, crate::text::clip(&message, 512)),
                )
                .await?;
        }
    }
    for bulk in [replay, Bulk::Discard] {
        if queue.state.is_unfinished(bulk) {
            store.advance_bulk(term, queue.id, bulk).await?;
            acted = true;
        }
    }
    Ok(acted)
}

async fn rotate(
    leader: &Leader,
    entry: &Entry,
    trigger: &Trigger,
    request: &str,
) -> anyhow::Result<Result<String, String>> {
    let name = match &trigger.secret_names.signing {
        Signing::Generated(name) => name,
        Signing::Own(name) => {
            return Ok(Err(format!(
                "only a generated key can be rotated: change SIGNING_SECRET in your Secret {name} yourself"
            )));
        }
        Signing::Disabled => return Ok(Err("signing is disabled for this trigger".to_owned())),
    };
    let Some(until) = Box::pin(signing_secret::rotate(leader, entry, name, request)).await? else {
        return Ok(Err(format!("Secret {name} is not there, or was not made for this trigger")));
    };
    let message = format!("Secret {name} has a new key, and the old one also signs until {until}");
    events::publish(
        leader,
        events::reference("WebhookTrigger", &entry.namespace, &entry.name, &entry.uid),
        Severity::Normal,
        "SecretRotated",
        &message,
    )
    .await;
    Ok(Ok(message))
}

fn test_event(trigger: &Trigger, annotation: Option<&String>) -> Result<Event, String> {
    #[derive(Default, Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Wanted {
        #[serde(rename = "type")]
        type_: Option<String>,
        subject: Option<String>,
        data: Option<Box<RawValue>>,
    }
    let invalid = |cause: &dyn std::fmt::Display| {
        format!(r#"{} must be JSON such as {{"type": "a.b", "data": {{}}}}: {cause}"#, api::annotation(api::TEST_EVENT))
    };
    let wanted: Wanted = annotation
        .map(|text| serde_json::from_str(text))
        .transpose()
        .map_err(|error| invalid(&error))?
        .unwrap_or_default();
    let data = wanted.data.map_or(r#"{"test":true}"#.to_owned(), |data| data.get().to_owned());
    crate::event::json::check_depth(&data).map_err(|cause| invalid(&cause))?;
    let type_ = crate::text::clip(wanted.type_.as_deref().unwrap_or("hookyard.test"), 1024).to_owned();
    let event =
        Event::new(uuid::Uuid::new_v4().to_string(), type_, api::trigger_path(&trigger.namespace, &trigger.name), data);
    Ok(Event { subject: wanted.subject, ..event })
}
