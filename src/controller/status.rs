//! Working out a trigger's status. Nothing here does any I/O.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};

use crate::api::{AlertsStatus, DeadLetterCounts, DeliveryCounts, RequestOutcome, WebhookTriggerStatus};
use crate::clock;
use crate::pacing::Holds;
use crate::store::QueueState;
use crate::trigger::{Problem, Trigger};

#[derive(Clone, Debug, PartialEq)]
pub enum Readiness {
    /// Something is still starting, so the conditions stay as they are.
    Undecided,
    Ready,
    /// It stays Ready, because sending is what mends this.
    ReadyButFull,
    NotReady(Problem),
}

/// All but the public key, the recent attempts and the names of alerts. `None` while there is nothing to say about this generation.
pub fn build(
    old: &WebhookTriggerStatus,
    trigger: &Trigger,
    readiness: &Readiness,
    queue: &QueueState,
    holds: Holds,
    now: Time,
) -> Option<WebhookTriggerStatus> {
    let condition = |type_: &str, holds: bool, reason: &str, message: &str| {
        let status = if holds { "True" } else { "False" }.to_owned();
        let since = old
            .condition(type_)
            .filter(|old| old.status == status)
            .map_or(now.clone(), |old| old.last_transition_time.clone());
        let (type_, reason, message) = (type_.to_owned(), reason.to_owned(), message.to_owned());
        Condition {
            type_,
            status,
            reason,
            message,
            last_transition_time: since,
            observed_generation: Some(trigger.generation),
        }
    };
    let mut conditions = match readiness {
        Readiness::Undecided if old.observed_generation != trigger.generation => return None,
        Readiness::Undecided => old.conditions.iter().filter(|old| old.type_ != "Delivering").cloned().collect(),
        Readiness::Ready => vec![condition("Ready", true, "Ready", "events are matched and can be sent")],
        Readiness::ReadyButFull => {
            let message = "the store is full: posts are refused and watches and schedules wait, until it has drained";
            vec![condition("Ready", true, "Ready", message)]
        }
        Readiness::NotReady(Problem { reason, message }) => {
            let name = format!("{reason:?}");
            let stalled = reason.is_stalled().then(|| condition("Stalled", true, &name, message));
            [condition("Ready", false, &name, message)].into_iter().chain(stalled).collect()
        }
    };
    let cause = queue.failure.as_ref().map_or(String::new(), |failure| format!("; the last attempt failed: {failure}"));
    conditions.push(match &queue.failure {
        _ if trigger.policy.suspended => {
            condition("Delivering", false, "Suspended", "events are kept, and nothing is sent")
        }
        _ if let Some(probe) = holds.next_probe.filter(|_| trigger.policy.pace.breaker.is_some()) => {
            let message =
                format!("one request goes at a time, and the next waits until {}{cause}", clock::format(probe));
            condition("Delivering", false, "CircuitOpen", &message)
        }
        _ if let Some(end) = holds.paused_until => {
            let message = format!("the receiver has asked for a pause, until {}{cause}", clock::format(end));
            condition("Delivering", false, "Throttled", &message)
        }
        Some(failure) => {
            condition("Delivering", false, "DestinationFailing", &format!("the last attempt failed: {failure}"))
        }
        None if queue.last_success_at.is_some() => {
            condition("Delivering", true, "Delivering", "the last attempt succeeded")
        }
        None => condition("Delivering", true, "Idle", "no attempt has failed"),
    });
    let QueueState { succeeded, failed, pending, dropped, letters, .. } = *queue;
    let suppressed = Some(queue.once.suppressed).filter(|count| *count > 0 || trigger.once_per.is_some());
    Some(WebhookTriggerStatus {
        observed_generation: trigger.generation,
        conditions,
        deliveries: Some(DeliveryCounts { succeeded, failed, pending, dropped, suppressed }),
        dead_letters: Some(DeadLetterCounts { pending: letters.pending, in_store: letters.waiting }),
        alerts: trigger.alert.is_set().then(|| AlertsStatus {
            pending: queue.alerts.pending,
            firing: queue.alerts.firing,
            items: Vec::new(),
        }),
        filter_errors: queue.filter_errors.clone(),
        last_success_time: queue.last_success_at.map(clock::format),
        signing_secret_name: trigger.secret_names.signing.secret_name().cloned(),
        signing: None,
        recent_attempts: Vec::new(),
        requests: queue.request_statuses(),
    })
}

/// The last status, with only its Ready condition changed: all else would have to be read from the store.
pub fn without_store(old: &WebhookTriggerStatus, now: Time) -> WebhookTriggerStatus {
    let was_not_ready = old.condition("Ready").filter(|ready| ready.status == "False");
    let ready = Condition {
        type_: "Ready".to_owned(),
        status: "False".to_owned(),
        reason: "StoreUnavailable".to_owned(),
        message: "the store does not work, so nothing is collected or sent: the operator's log has the cause"
            .to_owned(),
        last_transition_time: was_not_ready.map_or(now, |ready| ready.last_transition_time.clone()),
        observed_generation: Some(old.observed_generation).filter(|generation| *generation > 0),
    };
    let others = old.conditions.iter().filter(|condition| condition.type_ != "Ready").cloned();
    WebhookTriggerStatus { conditions: [ready].into_iter().chain(others).collect(), ..old.clone() }
}

/// Whether someone may be waiting for this change. Counters and the like can wait their turn.
pub fn is_urgent(old: &WebhookTriggerStatus, new: &WebhookTriggerStatus) -> bool {
    let ended = new.requests.iter().any(|(name, request)| {
        request.outcome != RequestOutcome::InProgress && old.requests.get(name) != Some(request)
    });
    ended
        || old.signing != new.signing
        || old.observed_generation != new.observed_generation
        || old.condition("Ready") != new.condition("Ready")
}
