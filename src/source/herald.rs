//! One trigger's task that turns its alerts' messages into deliveries, and ends the alerts that no entry reaches any more.

use std::sync::Arc;

use super::Sink;
use super::matching::Matcher;
use crate::alert::{Finding, Operation, Timing};
use crate::registry::Entry;
use crate::store::{Judged, NewEvent, Observation, Observations, Result, StoreError};
use crate::tasks::Backoff;
use crate::trigger::{AlertState, FilterState, Trigger};

pub async fn run(sink: Sink, entry: Arc<Entry>) {
    let (mut backoff, mut tidied) = (Backoff::default(), None);
    loop {
        let trigger = entry.trigger();
        let mut went_on = Box::pin(say(&sink, &entry, &trigger)).await;
        if went_on == Ok(false) && !tidied.as_ref().is_some_and(|tidied| Arc::ptr_eq(tidied, &trigger)) {
            went_on = Box::pin(tidy(&sink, &entry, &trigger)).await.map(|()| true);
            tidied = went_on.is_ok().then(|| trigger.clone());
        }
        match went_on {
            Ok(true) => backoff.reset(),
            Ok(false) => entry.alerts.notified().await,
            Err(error) => {
                if !error.is_for_room() {
                    crate::warn_calmly!(trigger = entry.name, %error, "alerts wait for the store");
                }
                backoff.wait().await;
            }
        }
    }
}

/// Returns whether there was anything to say.
async fn say(sink: &Sink, entry: &Entry, trigger: &Trigger) -> Result<bool> {
    let has_broken_key = trigger.once_per.as_ref().is_some_and(|once| matches!(once.key, FilterState::Broken));
    if has_broken_key || matches!(trigger.filter, FilterState::Broken) || matches!(trigger.alert, AlertState::Broken) {
        return Ok(false);
    }
    let state = sink.store.queue(entry.queue).await?.state;
    if state.alerts.messages > 0 && state.pending >= trigger.policy.max_backlog {
        return Err(StoreError::Full("the trigger is full".to_owned()));
    }
    let (mut matcher, mut judged) = (Matcher::patient(), Vec::new());
    let send_resolved = trigger.alert.rule().is_none_or(|rule| rule.send_resolved);
    for message in sink.store.unsaid(entry.queue).await? {
        let routed = match Operation::of_type(&message.event.type_) {
            Some(Operation::Resolved) if !send_resolved => NewEvent::new(message.event.clone(), None),
            _ => matcher.route(&message.event, None, &[(entry, trigger)]).await,
        };
        judged.push(Judged { message, routed });
    }
    if judged.is_empty() {
        return Ok(false);
    }
    let errors = sink.store.say(sink.term, entry.queue, matcher.batch(entry, Vec::new()), judged).await?;
    entry.metrics.filter_errors.inc_by(errors);
    Ok(true)
}

/// A spec with a problem may lack an entry only for that, so it ends nothing.
async fn tidy(sink: &Sink, entry: &Entry, trigger: &Trigger) -> Result<()> {
    let (Sink { store, term, .. }, queue) = (sink, entry.queue);
    if !trigger.alert.is_set() {
        while store.erase_alerts(*term, queue).await? {}
    }
    let mut after = None;
    while trigger.problems.is_empty() {
        let mut alerts = store.alerts_after(queue, after.as_ref()).await?;
        let Some(last) = alerts.last().cloned() else { break };
        after = Some(last);
        alerts.retain(|(origin, name)| {
            !trigger.watches.iter().any(|watch| watch.reaches(&trigger.namespace, origin.group(), &origin.kind, name))
        });
        for of_kind in alerts.chunk_by(|(one, _), (other, _)| one == other) {
            let gone =
                |(_, name): &(_, String)| Observation { name: name.clone(), object: None, finding: Finding::Gone };
            let (origin, list) = (of_kind[0].0.clone(), of_kind.iter().map(gone).collect());
            store
                .observe(*term, Observations { queue, origin, timing: Timing::default(), list, errors: Vec::new() })
                .await?;
        }
    }
    Ok(())
}
