//! Writing down what became of a claim.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use super::rows::OldRow;
use super::transaction::Transaction;
use super::{AttemptRecord, Claim, Progress, QueueId, Result};
use crate::api::{AttemptSummary, FailureReason};
use crate::clock::micros;

const HISTORY: usize = 5;

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Delivered,
    Retry(Duration),
    GiveUp(FailureReason, String),
    /// Refused by the receiver, under `onClientError: Drop`.
    Dropped,
    /// The filter ran late, and said no or failed.
    Filtered(Option<String>),
    /// Nothing was tried, and nothing is spent.
    Released,
}

#[derive(Debug)]
pub struct Settlement {
    pub(super) claim: Claim,
    outcome: Outcome,
    attempt: Option<(AttemptSummary, Bytes)>,
    pause: Option<Duration>,
}

impl Settlement {
    pub fn unattempted(claim: Claim, outcome: Outcome) -> Self {
        Self { claim, outcome, attempt: None, pause: None }
    }

    /// `pause` is the receiver's `Retry-After`, which holds up the whole queue.
    pub fn attempted(claim: Claim, outcome: Outcome, record: AttemptRecord, pause: Option<Duration>) -> Self {
        let encoded = record.encode();
        let excerpt = record.response.filter(|response| !response.body.is_empty() && !record.summary.succeeded());
        let response_excerpt = excerpt.map(|response| crate::text::clip(&response.body, 512).to_owned());
        Self { claim, outcome, attempt: Some((AttemptSummary { response_excerpt, ..record.summary }, encoded)), pause }
    }

    /// The delivery's progress with this attempt counted in.
    fn progress(&self) -> Progress {
        let mut progress = self.claim.progress.clone();
        if let Some((summary, _)) = &self.attempt {
            progress.attempts += 1;
            progress.retries += 1;
            progress.unfiltered = false;
            progress.history.push(summary.clone());
            progress.history.drain(..progress.history.len().saturating_sub(HISTORY));
        }
        progress
    }
}

impl Transaction<'_> {
    /// Settling twice, or settling a claim that has passed to another replica, changes nothing but the pause.
    pub fn settle(&mut self, settlements: &[Settlement], owner: u32, with_log: bool) -> Result<()> {
        let mut finished = BTreeMap::<QueueId, Vec<OldRow>>::new();
        let mut records = Vec::new();
        for settlement in settlements {
            let claim = &settlement.claim;
            let Some(queue) = self.queues.get_mut(&claim.queue) else { continue };
            if let Some(pause) = settlement.pause {
                queue.state.paused_until = queue.state.paused_until.max(self.now + micros(pause));
            }
            let Some(index) = queue.claims.iter().position(|open| open.row == claim.row && open.owner == owner) else {
                continue;
            };
            queue.claims.swap_remove(index);
            if let Some((summary, record)) = &settlement.attempt {
                // An event that cannot be rendered says nothing about the destination.
                if !matches!(settlement.outcome, Outcome::GiveUp(FailureReason::RenderFailed, _)) {
                    queue.state.failure = (!summary.succeeded()).then(|| summary.result());
                }
                records.extend(with_log.then(|| (claim.queue, record.clone())));
            }
            if self.apply(settlement)? {
                finished.entry(claim.queue).or_default().push(OldRow {
                    id: claim.row,
                    subject: claim.subject,
                    size: claim.size,
                });
            }
        }
        finished.iter().try_for_each(|(queue, rows)| self.remove_rows(*queue, rows))?;
        self.log(records)
    }

    /// Returns whether the delivery's row is done with.
    fn apply(&mut self, settlement: &Settlement) -> Result<bool> {
        let Settlement { claim, outcome, attempt, .. } = settlement;
        let now = self.now;
        let state = &mut self.queue(claim.queue)?.state;
        match outcome {
            Outcome::Released => return Ok(false),
            Outcome::Delivered => {
                state.succeeded += 1;
                state.last_success_at = Some(now);
            }
            _ if claim.progress.test.is_some() => {}
            Outcome::GiveUp(..) => state.failed += 1,
            Outcome::Dropped if claim.progress.letter.is_none() => state.dropped += 1,
            Outcome::Filtered(Some(error)) => state.count_filter_error(error, now),
            Outcome::Retry(_) | Outcome::Dropped | Outcome::Filtered(None) => {}
        }
        if let Some(request) = claim.progress.test {
            self.test_ended(claim.queue, request, attempt.as_ref().map(|(summary, _)| summary))?;
            return Ok(true);
        }
        match (outcome, claim.progress.letter) {
            (Outcome::Retry(delay), None) => {
                self.reschedule(claim.queue, claim.row, now + micros(*delay), &settlement.progress()).map(|()| false)
            }
            (_, Some(letter)) => self.replay_attempted(letter, claim.queue, claim.row, outcome, settlement.progress()),
            (Outcome::GiveUp(reason, message), None) => self
                .add_letter(claim.queue, claim.row, settlement.progress(), claim.event.encode(), *reason, message)
                .map(|()| true),
            _ => Ok(true),
        }
    }
}
