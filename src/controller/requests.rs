//! Acting on a trigger's request annotations.

use std::collections::BTreeMap;

use kube::ResourceExt;

use super::events::{self, Severity};
use super::leader::Leader;
use super::{signing_secret, test_event};
use crate::api::{self, BulkScope, RequestOutcome, RequestStatus, ResendScope};
use crate::clock::Micros;
use crate::registry::{Entry, State};
use crate::source::Health;
use crate::store::{Bulk, Queue, Recalled, Resend};
use crate::text::clip;
use crate::trigger::{Signing, Trigger};

/// A request's value as it is remembered and echoed.
pub fn echo(annotations: &BTreeMap<String, String>, name: &str) -> Option<String> {
    annotations.get(&api::annotation(name)).map(|value| api::echoed(value))
}

#[derive(Default)]
pub struct Served {
    /// Whether the queue may have changed.
    pub acted: bool,
    /// Another trigger may make that room, and this one is not told.
    pub waits_for_room: bool,
    /// What kept a request from being taken further. It is tried again, and holds up no other.
    pub error: Option<anyhow::Error>,
}

impl Served {
    fn add(&mut self, acted: anyhow::Result<bool>) {
        match acted {
            Ok(acted) => self.acted |= acted,
            Err(error) => self.error = Some(error),
        }
    }
}

/// Starts new requests, and takes bulk requests a step further.
pub async fn serve(leader: &Leader, entry: &Entry, state: &State, sources: &Health, queue: &Queue) -> Served {
    let mut served = Served::default();
    for name in [api::ROTATE_SECRET, api::RETRY_NOW, api::TEST, api::RESEND, api::REPLAY_ALL, api::DISCARD_ALL] {
        if let Some(value) = echo(state.object.annotations(), name)
            && !queue.state.has_handled(name, &value)
        {
            served.add(Box::pin(start_once(leader, entry, state, sources, name, &value)).await);
        }
    }
    for bulk in [replay(state), Bulk::Discard] {
        if queue.state.is_unfinished(bulk) {
            let advanced = leader.store.advance_bulk(leader.term, queue.id, bulk).await;
            served.add(advanced.map(|_| true).map_err(Into::into));
        }
    }
    if queue.state.is_resending() {
        let advanced = leader.store.advance_resend(leader.term, queue.id, state.trigger.policy.clone()).await;
        served.waits_for_room = advanced == Ok(false);
        served.add(advanced.map_err(Into::into));
    }
    served
}

fn replay(state: &State) -> Bulk {
    Bulk::Replay { ordered: state.trigger.policy.pace.ordered }
}

/// Returns whether the queue has changed.
async fn start_once(
    leader: &Leader,
    entry: &Entry,
    state: &State,
    sources: &Health,
    name: &'static str,
    value: &str,
) -> anyhow::Result<bool> {
    match leader.store.recall_request(leader.term, entry.queue, name, value).await? {
        Recalled::New => {}
        Recalled::Answered => return Ok(true),
        Recalled::Waits => return Ok(false),
    }
    // A store that is new, or from a backup, must not repeat what the status shows as done.
    let shown = state.object.status.as_ref().and_then(|status| status.requests.get(name));
    let ended = match shown.filter(|shown| shown.value == value && shown.outcome != RequestOutcome::InProgress) {
        Some(done) => Some(done.clone()),
        None => start(leader, entry, state, sources, name, value).await?,
    };
    if let Some(status) = ended {
        leader.store.record_request(leader.term, entry.queue, name, status).await?;
    }
    Ok(true)
}

/// Returns the request's status, unless the store has taken it on.
async fn start(
    leader: &Leader,
    entry: &Entry,
    state: &State,
    sources: &Health,
    name: &'static str,
    value: &str,
) -> anyhow::Result<Option<RequestStatus>> {
    let (store, term, annotations) = (&leader.store, leader.term, state.object.annotations());
    let ended = |outcome, message: String| Ok(Some(RequestStatus::new(value, outcome, clip(&message, 512))));
    match name {
        api::ROTATE_SECRET => match rotate(leader, entry, &state.trigger, value).await? {
            Ok(message) => return ended(RequestOutcome::Succeeded, message),
            Err(cause) => return ended(RequestOutcome::Failed, cause),
        },
        api::RETRY_NOW => store.request_retry(term, entry.queue, value).await?,
        api::TEST => {
            let wanted = annotations.get(&api::annotation(api::TEST_EVENT));
            match test_event::make(leader, entry.queue, &state.trigger, sources, wanted).await? {
                Ok(event) => store.request_test(term, entry.queue, value, event).await?,
                Err(cause) => return ended(RequestOutcome::Failed, cause),
            }
        }
        api::RESEND => match resend(&state.trigger, &annotations[&api::annotation(name)], value, store.now().await?) {
            Ok(request) => store.request_resend(term, entry.queue, request).await?,
            Err(cause) => return ended(RequestOutcome::Failed, cause),
        },
        _ => match BulkScope::parse(&annotations[&api::annotation(name)]) {
            Ok(scope) => {
                let bulk = if name == api::REPLAY_ALL { replay(state) } else { Bulk::Discard };
                if bulk == Bulk::Discard && !scope.dry_run {
                    let Entry { namespace, name: trigger, .. } = entry;
                    tracing::info!(namespace, trigger, request = value, "dead letters are discarded on request");
                }
                store.request_bulk(term, entry.queue, bulk, value, scope).await?;
            }
            Err(cause) => return ended(RequestOutcome::Failed, cause),
        },
    }
    Ok(None)
}

fn resend(trigger: &Trigger, annotation: &str, value: &str, now: Micros) -> Result<Resend, String> {
    let scope = ResendScope::parse(annotation)?;
    let span = api::span(scope.since.as_deref(), scope.until.as_deref(), now)?;
    if trigger.policy.history == 0 {
        return Err("the trigger keeps no history: set spec.history.retention".to_owned());
    }
    let delivered = (*span.start()).max(now - trigger.policy.history)..=*span.end();
    Ok(Resend { value: value.to_owned(), delivered, id: scope.event_id.map(|id| clip(&id, 2048).to_owned()) })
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
    let until = match Box::pin(signing_secret::rotate(leader, entry, name, request)).await? {
        Ok(until) => until,
        Err(cause) => return Ok(Err(cause)),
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
