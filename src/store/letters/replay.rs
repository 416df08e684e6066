//! Replaying and discarding a letter.

use std::sync::Arc;

use super::{Letter, encoded_event};
use crate::api::{self, FailureReason, Phase, RequestOutcome, RequestStatus, Resolution};
use crate::clock::micros;
use crate::event::Event;
use crate::store::driver::params;
use crate::store::rows::{NewRow, OldRow, subject_key};
use crate::store::transaction::Transaction;
use crate::store::{Outcome, Progress, QueueId, Result, Store, Term};

#[derive(Clone, Copy, Debug)]
pub enum LetterAction {
    /// With the queue and the ordering of the trigger that now has the letter's trigger's name, if one has.
    Replay(Option<(QueueId, bool)>),
    Discard,
}

impl Transaction<'_> {
    /// Queues the letter's event at the back of `queue`. Returns false if the event is lost.
    pub fn queue_replay(&mut self, letter: &mut Letter, queue: QueueId, ordered: bool) -> Result<bool> {
        let Some(encoded) = encoded_event(self.db, letter.id)? else { return Ok(false) };
        let event = Arc::new(Event::from_encoded(encoded.clone())?);
        let (id, attempts, history) = (letter.delivery_id.clone(), letter.attempts, letter.history.clone());
        let progress = Progress { id, attempts, history, letter: Some(letter.id), ..Progress::default() };
        letter.replay_row = self
            .add_rows(vec![NewRow { queue, subject: subject_key(&event, ordered), progress, event, encoded }])?
            .pop();
        (letter.queue, letter.phase, letter.resolution) = (queue, Phase::ReplayQueued, None);
        Ok(true)
    }

    /// Resolves a letter unsent. A replay that is queued is called off, and one that is being sent gets no retry.
    pub fn discard(&mut self, letter: &mut Letter) -> Result<()> {
        if let Some(row) = letter.replay_row {
            if !self.queue(letter.queue)?.is_claimed(row) {
                let rows = self.db.query("SELECT subject, size FROM deliveries WHERE id = $1", params![row])?;
                let rows: Vec<_> =
                    rows.iter().map(|found| OldRow { id: row, subject: found.int(0), size: found.int(1) }).collect();
                self.remove_rows(letter.queue, &rows)?;
            }
            self.end_replay(letter, false, "the dead letter was discarded")?;
        }
        if letter.phase != Phase::Resolved {
            (letter.phase, letter.resolution) = (Phase::Resolved, Some(Resolution::Discarded));
        }
        Ok(())
    }

    pub fn replay_started(&mut self, letter: i64) -> Result<()> {
        match self.letters(vec![letter])?.pop() {
            Some(old) if old.phase == Phase::ReplayQueued => {
                self.save_letter(&old, Letter { phase: Phase::Replaying, ..old.clone() })
            }
            _ => Ok(()),
        }
    }

    /// Takes an outcome of a replay's delivery. Returns whether that delivery's row is done with.
    pub fn replay_attempted(
        &mut self,
        id: i64,
        queue: QueueId,
        row: i64,
        outcome: &Outcome,
        mut progress: Progress,
    ) -> Result<bool> {
        let Some(old) = self.letters(vec![id])?.pop().filter(|letter| letter.replay_row == Some(row)) else {
            return Ok(true);
        };
        let mut letter = Letter { attempts: progress.attempts, history: progress.history.clone(), ..old.clone() };
        let last = progress.history.last().map(|attempt| attempt.result()).unwrap_or_default();
        let mut again = None;
        match outcome {
            Outcome::Retry(delay) => again = Some(self.now + micros(*delay)),
            _ if letter.replays_owed > 0 && self.queue(queue)?.state.deleted_at.is_none() => {
                (letter.replays_owed, progress.retries) = (letter.replays_owed - 1, 0);
                again = Some(self.now);
            }
            Outcome::Delivered => {
                (letter.phase, letter.resolution) = (Phase::Resolved, Some(Resolution::Replayed));
                self.end_replay(&mut letter, true, &format!("delivered with {last}"))?;
            }
            failure => {
                // Even under `onClientError: Drop`, a letter is never lost by a replay.
                let (reason, message) = if let Outcome::GiveUp(reason, message) = failure {
                    (*reason, message)
                } else {
                    (FailureReason::Rejected, &last)
                };
                (letter.phase, letter.reason, letter.message, letter.failed_at) =
                    (Phase::Pending, reason, message.clone(), self.now);
                self.end_replay(&mut letter, false, &format!("{reason:?}: {message}"))?;
            }
        }
        again.map_or(Ok(()), |due| self.reschedule(queue, row, due, &progress))?;
        self.save_letter(&old, letter).map(|()| again.is_none())
    }

    fn end_replay(&mut self, letter: &mut Letter, delivered: bool, message: &str) -> Result<()> {
        (letter.replay_row, letter.replays_owed) = (None, 0);
        if let Some(request) =
            letter.requests.get_mut(api::REPLAY).filter(|request| request.outcome == RequestOutcome::InProgress)
        {
            request.outcome = if delivered { RequestOutcome::Succeeded } else { RequestOutcome::Failed };
            request.message = message.to_owned();
        }
        if let Some(made_at) = letter.bulk.take() {
            self.queue(letter.queue)?.state.count_bulk_replay(made_at, delivered);
        }
        Ok(())
    }

    fn act(&mut self, letter: &mut Letter, action: LetterAction) -> Result<(RequestOutcome, &'static str)> {
        Ok(match action {
            LetterAction::Discard if letter.resolution == Some(Resolution::Replayed) => {
                (RequestOutcome::Failed, "it has been delivered already")
            }
            LetterAction::Discard => self.discard(letter).map(|()| (RequestOutcome::Succeeded, "discarded"))?,
            LetterAction::Replay(None) => {
                (RequestOutcome::Failed, "no trigger has this name: apply it, then replay again")
            }
            LetterAction::Replay(_) if letter.replay_row.is_some() => {
                letter.replays_owed += 1;
                (RequestOutcome::InProgress, "it follows the replay in hand")
            }
            LetterAction::Replay(Some((queue, ordered))) if self.queue_replay(letter, queue, ordered)? => {
                (RequestOutcome::InProgress, "queued")
            }
            LetterAction::Replay(_) => {
                (RequestOutcome::Failed, "only a preview of the data is here, and the store does not have the rest")
            }
        })
    }
}

impl Store {
    /// Acts on annotations of FailedDeliveries: a letter, what is asked, and the value. A value that was the letter's
    /// last is passed over.
    pub async fn act_on_letters(&self, term: Term, requests: Vec<(i64, LetterAction, String)>) -> Result<()> {
        self.write(Some(term), move |transaction| {
            for (id, action, value) in requests {
                let name = if matches!(action, LetterAction::Discard) { api::DISCARD } else { api::REPLAY };
                let Some(old) = transaction.letters(vec![id])?.pop().filter(|letter| !letter.has_handled(name, &value))
                else {
                    continue;
                };
                let mut letter = old.clone();
                let (outcome, message) = transaction.act(&mut letter, action)?;
                letter.requests.insert(name.to_owned(), RequestStatus::new(&value, outcome, message));
                transaction.save_letter(&old, letter)?;
            }
            Ok(())
        })
        .await
    }
}

impl Letter {
    pub fn has_handled(&self, name: &str, value: &str) -> bool {
        self.requests.get(name).is_some_and(|request| request.value == value)
    }
}
