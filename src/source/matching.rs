//! Running triggers' filters over an event.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::event::Event;
use crate::filter::Variables;
use crate::registry::Entry;
use crate::store::{Batch, EventKey, NewEvent, QueueId, Target};
use crate::trigger::{FilterState, Trigger};

/// Each filter is limited, but one post can meet thousands. Past this time, the rest are run when their events are
/// about to be sent, where each trigger's own limits apply.
const TIME_FOR_FILTERS: Duration = Duration::from_secs(3);
const YIELD_EVERY: Duration = Duration::from_millis(1);

/// Matches the events of one batch.
pub struct Matcher {
    /// `None` if there is no hurry.
    deadline: Option<Instant>,
    yielded: Instant,
    /// The last error of each filter that has failed.
    pub messages: HashMap<QueueId, String>,
}

impl Matcher {
    pub fn new() -> Self {
        let now = Instant::now();
        Self { deadline: Some(now + TIME_FOR_FILTERS), yielded: now, messages: HashMap::new() }
    }

    /// One that puts no filter off, for work that holds up only its own trigger.
    pub fn patient() -> Self {
        Self { deadline: None, ..Self::new() }
    }

    pub async fn route(
        &mut self,
        event: &Arc<Event>,
        key: Option<EventKey>,
        triggers: &[(&Entry, &Trigger)],
    ) -> NewEvent {
        let mut routed = NewEvent::new(event.clone(), key);
        let variables = Variables::new(event);
        for (entry, trigger) in triggers {
            let verdict = match &trigger.filter {
                FilterState::Absent => Some(Ok(true)),
                FilterState::Compiled(filter) if self.has_time().await => Some(filter.matches(&variables)),
                FilterState::Compiled(_) | FilterState::Broken => None,
            };
            let unfiltered = verdict.is_none();
            let mut note_error = |matcher: &mut Self, error| {
                routed.filter_errors.push(entry.queue);
                matcher.messages.insert(entry.queue, error);
            };
            match verdict {
                Some(Ok(false)) => continue,
                Some(Err(error)) => {
                    note_error(self, error);
                    continue;
                }
                Some(Ok(true)) | None => {}
            }
            // An event that the filter may yet drop must not take a key from one that would be sent.
            let mut once = None;
            if let Some(once_per) = trigger.once_per.as_ref().filter(|_| !unfiltered)
                && (matches!(once_per.key, FilterState::Absent) || self.has_time().await)
            {
                match once_per.key_of(event, &variables) {
                    Ok(key) => once = key,
                    Err(error) => note_error(self, format!("oncePer.key failed, so the event is sent: {error}")),
                }
            }
            let (max_backlog, ordered) = (trigger.policy.max_backlog, trigger.policy.pace.ordered);
            routed.targets.push(Target { queue: entry.queue, max_backlog, ordered, unfiltered, once });
        }
        routed
    }

    /// A batch of the events that were routed to one trigger.
    pub fn batch(&mut self, entry: &Entry, events: Vec<NewEvent>) -> Batch {
        let (namespace, namespace_uid) = (entry.namespace.clone(), entry.namespace_uid.clone());
        Batch {
            namespace,
            namespace_uid,
            events,
            filter_messages: std::mem::take(&mut self.messages),
            ..Batch::default()
        }
    }

    /// Lets other tasks run, if they have waited for long enough.
    pub async fn breathe(&mut self) {
        if self.yielded.elapsed() > YIELD_EVERY {
            tokio::task::yield_now().await;
            self.yielded = Instant::now();
        }
    }

    async fn has_time(&mut self) -> bool {
        self.breathe().await;
        self.deadline.is_none_or(|deadline| self.yielded < deadline)
    }
}
