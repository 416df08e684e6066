//! What is waiting, why, and when it goes next.

use super::answers::{Page, WaitReason, WaitingDelivery};
use super::paging::{Facts, Pager, QueryError, READ_AT_ONCE, bad_continue};
use crate::api::{AttemptResult, AttemptSummary, DeliveryQuerySpec};
use crate::clock::{self, Micros, NEVER};
use crate::pacing::Holds;
use crate::registry::Entry;
use crate::store::{Queue, Store, Turn, Waiting};

pub async fn page(
    store: &Store,
    entry: &Entry,
    spec: &DeliveryQuerySpec,
    max_bytes: usize,
) -> Result<Page<WaitingDelivery>, QueryError> {
    let mut pager = Pager::new(spec, max_bytes)?;
    let mut after = match spec.continue_.as_deref() {
        None | Some("") => Turn::default(),
        Some(token) => parse(token).ok_or_else(bad_continue)?,
    };
    let token = |Turn { due, row }| Some(format!("{due}_{row}"));
    let queue = store.queue(entry.queue).await?;
    let standing = Standing::of(entry, &queue);
    while !pager.is_tired() {
        let some = store.waiting_after(&queue, after, READ_AT_ONCE as i64).await?;
        if some.is_empty() {
            return Ok(pager.finish(None));
        }
        for waiting in some {
            if pager.wants(&facts(&waiting)) && !pager.add(standing.describe(&queue, &waiting)) {
                return Ok(pager.finish(token(after)));
            }
            after = waiting.turn;
        }
    }
    Ok(pager.finish(token(after)))
}

fn parse(token: &str) -> Option<Turn> {
    let (due, row) = token.split_once('_')?;
    Some(Turn { due: due.parse().ok()?, row: row.parse().ok()? })
}

fn facts(Waiting { attributes, progress, accepted_at, .. }: &Waiting) -> Facts<'_> {
    Facts {
        event_id: &attributes.id,
        delivery_id: &progress.id,
        event_type: &attributes.type_,
        result: if progress.history.is_empty() { AttemptResult::Untried } else { AttemptResult::Failed },
        time: *accepted_at,
    }
}

/// What holds for all of a trigger's deliveries.
#[derive(Default)]
pub struct Standing {
    is_suspended: bool,
    is_not_ready: bool,
    is_ordered: bool,
    holds: Holds,
    now: Micros,
}

impl Standing {
    pub fn of(entry: &Entry, queue: &Queue) -> Self {
        let (trigger, now) = (entry.trigger(), clock::now());
        Self {
            is_suspended: trigger.policy.suspended,
            is_not_ready: entry.sendable().is_none() || queue.state.held,
            is_ordered: trigger.policy.pace.ordered,
            holds: queue.state.holds(now),
            now,
        }
    }

    pub fn describe(&self, queue: &Queue, waiting: &Waiting) -> WaitingDelivery {
        let Waiting { attributes, progress, .. } = waiting;
        let (reason, next) = match waiting.is_being_sent(queue) {
            true => (WaitReason::Sending, None),
            false => self.reason(waiting.due(queue)),
        };
        WaitingDelivery {
            delivery_id: progress.id.clone(),
            event_id: attributes.id.clone(),
            event_type: attributes.type_.clone(),
            subject: attributes.subject.clone(),
            accepted_time: clock::format(waiting.accepted_at),
            attempts: progress.attempts,
            next_attempt: next.map(clock::format),
            reason,
            last_result: progress.history.last().map(AttemptSummary::result),
            test: progress.test.is_some(),
            row: waiting.turn.row,
        }
    }

    fn reason(&self, due: Micros) -> (WaitReason, Option<Micros>) {
        let own = if due == NEVER { self.now } else { due.max(self.now) };
        match self.holds {
            _ if self.is_suspended => (WaitReason::Suspended, None),
            _ if self.is_not_ready => (WaitReason::NotReady, None),
            _ if due == NEVER && self.is_ordered => (WaitReason::BehindSubject, None),
            // The probe that closes the circuit makes every retry due.
            Holds { next_probe: Some(probe), .. } => (WaitReason::CircuitOpen, Some(probe.max(self.now))),
            Holds { paused_until: Some(end), .. } if end >= own => (WaitReason::Throttled, Some(end)),
            _ if own > self.now => (WaitReason::Retry, Some(own)),
            _ => (WaitReason::Queued, Some(own)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::WaitReason::*;
    use super::*;

    #[test]
    fn the_reason_is_what_ends_last() {
        let open = Standing { now: 100, is_ordered: true, ..Standing::default() };
        assert_eq!(
            [50, 150, NEVER].map(|due| open.reason(due)),
            [(Queued, Some(100)), (Retry, Some(150)), (BehindSubject, None)]
        );
        let paused = Standing { holds: Holds { paused_until: Some(120), next_probe: None }, is_ordered: false, ..open };
        assert_eq!(
            [50, 150, NEVER].map(|due| paused.reason(due)),
            [(Throttled, Some(120)), (Retry, Some(150)), (Throttled, Some(120))]
        );
        assert_eq!(Standing { is_suspended: true, is_not_ready: true, ..paused }.reason(150), (Suspended, None));
    }
}
