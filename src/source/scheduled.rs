//! Scheduled events. The last instant is saved with its delivery, so each fires once whoever leads.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::matching::Matcher;
use super::{Health, Report, Sink};
use crate::event::Event;
use crate::registry::Entry;
use crate::store::{Batch, Checkpoints, StoreError};
use crate::trigger::Schedule;

/// The clock is read again after this long, in case it was set.
const LONGEST_SLEEP: Duration = Duration::from_secs(30);
const RETRY_DELAY: Duration = Duration::from_secs(1);
const NAME: &str = "last";

#[derive(Deserialize, Serialize)]
struct Cursor {
    definition: String,
    /// No instant up to this one fires, in microseconds.
    done_until: i64,
}

pub(super) async fn run(sink: Sink, schedule: Schedule, report: Report) {
    loop {
        let stepped = async {
            let now = instant(sink.store.now().await?);
            Ok::<_, StoreError>(
                step(&sink, &report.entry, &schedule, now).await?.map(|next| now.duration_until(next).unsigned_abs()),
            )
        };
        let wait = match stepped.await {
            Ok(wait) => {
                report.set(Health::Collecting);
                wait.unwrap_or(LONGEST_SLEEP)
            }
            Err(error) if error.is_for_room() => {
                report.set(Health::Collecting);
                RETRY_DELAY
            }
            Err(_) => RETRY_DELAY,
        };
        tokio::time::sleep(wait.min(LONGEST_SLEEP)).await;
    }
}

fn instant(micros: i64) -> Timestamp {
    Timestamp::from_microsecond(micros).unwrap_or(Timestamp::UNIX_EPOCH)
}

/// Fires the latest instant that is due at `now`, if one is. Returns the next instant.
pub async fn step(
    sink: &Sink,
    entry: &Entry,
    schedule: &Schedule,
    now: Timestamp,
) -> Result<Option<Timestamp>, StoreError> {
    let source = schedule.source();
    let saved = sink.store.checkpoint_state(entry.queue, &source, NAME).await?;
    let cursor = saved.and_then(|state| {
        let unreadable = |_: &_| {
            crate::warn_calmly!(trigger = entry.name, "a schedule's checkpoint cannot be read, so it starts from now")
        };
        serde_json::from_slice::<Cursor>(&state).inspect_err(unreadable).ok()
    });
    let mut matcher = Matcher::new();
    let (done_until, events) = match cursor {
        Some(cursor) if cursor.definition == schedule.definition => {
            let Some(due) = schedule.latest(instant(cursor.done_until), now) else {
                return Ok(schedule.next_after(instant(cursor.done_until)));
            };
            let trigger = entry.trigger();
            // The data may have been edited since the schedule was started.
            let current = trigger.schedules.iter().find(|other| other.name == schedule.name).unwrap_or(schedule);
            (due, vec![matcher.route(&Arc::new(event(entry, current, due)), None, &[(entry, &trigger)]).await])
        }
        other => (other.map_or(now, |old| now.max(instant(old.done_until))), Vec::new()),
    };
    let state = serde_json::to_vec(&Cursor {
        definition: schedule.definition.clone(),
        done_until: done_until.as_microsecond(),
    })?;
    let checkpoints =
        Checkpoints { queue: entry.queue, source, changes: [(NAME.to_owned(), Some(state.into()))].into() };
    let filter_errors = matcher.messages.len() as u64;
    let batch =
        Batch { checkpoints: Some(checkpoints), term: Some(sink.term), squeeze: true, ..matcher.batch(entry, events) };
    sink.metrics.scheduled.inc_by(sink.store.enqueue(batch).await?.accepted as u64);
    entry.metrics.filter_errors.inc_by(filter_errors);
    Ok(schedule.next_after(done_until))
}

fn event(entry: &Entry, schedule: &Schedule, due: Timestamp) -> Event {
    let id = format!("{}-{}-{}", entry.uid, schedule.name, due.as_second());
    let source = crate::api::trigger_path(&entry.namespace, &entry.name);
    Event { time: due.to_string(), ..Event::new(id, schedule.event_type(), source, schedule.data.clone()) }
}
