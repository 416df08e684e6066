//! Writing down what became of claims.

use std::time::Duration;

use crate::clock::micros;
use crate::pacing::{Replica, Signal};
use crate::store::Result;
use crate::store::history;
use crate::store::letters::replay::Replaying;
use crate::store::letters::{requests, table};
use crate::store::log::activity;
use crate::store::log::table::Line;
use crate::store::model::{Outcome, Settlement};
use crate::store::queue::rows;
use crate::store::transaction::Transaction;

/// A queue waits this long after an outcome that there was no space for.
const PAUSE_WITHOUT_SPACE: Duration = Duration::from_secs(2);

/// How much is written of each outcome. An outcome matters more than its record.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Detail {
    /// Only those that free space. The other deliveries stay as they were, and are sent again.
    OnlyEndings,
    /// Nor does a retry go into its delivery's history.
    NoHistory,
    NoLog,
    Full,
}

/// Returns the lines for the log. Settling twice, or settling a claim that has passed to another replica, changes
/// nothing but the gate.
pub fn settle(
    transaction: &mut Transaction,
    settlements: &[Settlement],
    replica: Replica,
    detail: Detail,
) -> Result<Vec<Line>> {
    let mut replaying = Replaying::lock(transaction, settlements.iter().map(|settlement| &settlement.progress))?;
    let (mut finished, mut lines) = (Vec::with_capacity(settlements.len()), Vec::new());
    let (mut recovered, mut for_history) = (Vec::new(), Vec::new());
    for settlement in settlements {
        let Settlement { delivery, outcome, .. } = settlement;
        let Some(queue) = transaction.queues.get_mut(&delivery.queue) else { continue };
        let (state, now) = (&mut queue.state, transaction.now);
        if let Some(signal) = settlement.signal
            && state.gate.hear(signal, settlement.breaker, state.gate.time(now))
        {
            recovered.push(queue.id);
        }
        let Some(index) = queue.claims.iter().position(|open| open.row == delivery.id && open.owner == replica) else {
            continue;
        };
        queue.claims.swap_remove(index);
        if let Some(record) = &settlement.attempt {
            if let Some(signal) = settlement.signal {
                state.failure = (signal != Signal::Success).then(|| record.summary.result());
            }
            if detail == Detail::Full {
                state.log_top += 1;
                let payload = if settlement.shares_body { delivery.payload } else { 0 };
                lines.push(Line { queue: queue.id, number: state.log_top, at: now, record: record.clone(), payload });
            }
        }
        let needs_space = matches!(outcome, Outcome::Retry(_) | Outcome::Spared | Outcome::GiveUp(..))
            && settlement.progress.test.is_none();
        if needs_space && detail == Detail::OnlyEndings {
            state.gate.rest(PAUSE_WITHOUT_SPACE, state.gate.time(now));
        } else if *outcome != Outcome::Released && apply(transaction, settlement, &mut replaying, detail)? {
            finished.push(*delivery);
            let is_delivered = *outcome == Outcome::Delivered && settlement.progress.test.is_none();
            if is_delivered && settlement.has_history && detail == Detail::Full {
                for_history.push(settlement);
            }
        }
    }
    history::table::keep(transaction, &for_history)?;
    activity::count(transaction, &lines)?;
    rows::remove(transaction, &finished)?;
    for queue in recovered {
        rows::make_retries_due(transaction, queue)?;
    }
    Ok(lines)
}

/// Returns whether the delivery's row is done with.
fn apply(
    transaction: &mut Transaction,
    settlement: &Settlement,
    replaying: &mut Replaying,
    detail: Detail,
) -> Result<bool> {
    let Settlement { delivery, progress, outcome, attempt, .. } = settlement;
    let now = transaction.now;
    let state = &mut transaction.queue(delivery.queue)?.state;
    match outcome {
        Outcome::Delivered => {
            state.succeeded += 1;
            state.last_success_at = Some(now);
        }
        _ if progress.test.is_some() => {}
        Outcome::GiveUp(..) => state.failed += 1,
        Outcome::Dropped if progress.letter.is_none() => state.dropped += 1,
        Outcome::Filtered(Some(error)) => state.count_filter_error(error, now),
        Outcome::Retry(_) | Outcome::Spared | Outcome::Dropped | Outcome::Filtered(None) | Outcome::Released => {}
    }
    if let Some(request) = progress.resend.filter(|_| outcome.delay().is_none()) {
        state.count_resent(request, *outcome == Outcome::Delivered);
        transaction.has_news = true;
    }
    if let Some(request) = progress.test {
        requests::test_ended(transaction, delivery.queue, request, attempt.as_ref().map(|record| &record.summary))?;
        return Ok(true);
    }
    match outcome {
        _ if progress.letter.is_some() => {
            return replaying.settle(transaction, delivery, outcome, settlement.full_progress());
        }
        _ if let Some(delay) = outcome.delay() => {
            let progress =
                if detail > Detail::NoHistory { settlement.full_progress() } else { settlement.counted_progress() };
            rows::reschedule(transaction, delivery, micros(delay), &progress)?;
            return Ok(false);
        }
        Outcome::GiveUp(reason, message) => {
            table::add(transaction, delivery, settlement.full_progress(), *reason, message)?
        }
        _ => {}
    }
    Ok(true)
}
