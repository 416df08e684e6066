//! Replaying and discarding letters.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::letter::Letter;
use super::table::{self, LetterEvent};
use crate::api::{self, FailureReason, Phase, RequestOutcome, RequestStatus, Resolution};
use crate::clock::micros;
use crate::store::db::params;
use crate::store::model::{Claim, Delivery, Outcome, Progress, QueueId, Term};
use crate::store::queue::rows::{self, NewRow, subject_key};
use crate::store::transaction::Transaction;
use crate::store::{Result, Store};

/// How much of letters' events one transaction reads, beyond the first.
pub const BYTES_AT_ONCE: i64 = 8 << 20;

/// The trigger that a replay goes through.
#[derive(Clone, Copy, Debug)]
pub struct ReplayTarget {
    pub queue: QueueId,
    pub ordered: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum LetterAction {
    /// Through the trigger that now has the letter's trigger's name, if one has.
    Replay(Option<ReplayTarget>),
    Discard,
}

/// An annotation of a FailedDelivery.
#[derive(Clone, Debug)]
pub struct LetterRequest {
    pub letter: i64,
    pub action: LetterAction,
    pub value: String,
}

/// Queues the letters' events at the back of their targets. One whose event is lost or damaged gets no `replay_row`.
pub fn queue_replays(transaction: &mut Transaction, mut replays: Vec<(&mut Letter, ReplayTarget)>) -> Result<()> {
    if replays.is_empty() {
        return Ok(());
    }
    transaction.lock(replays.iter().map(|(_, target)| target.queue).collect())?;
    let mut events = table::events(transaction.db, &Vec::from_iter(replays.iter().map(|(letter, _)| &**letter)))?;
    let mut new_rows = Vec::new();
    replays.retain(|(letter, target)| {
        let Some(Ok(LetterEvent { event, content })) = events.remove(&letter.id) else { return false };
        let (id, attempts, history) = (letter.delivery_id.clone(), letter.attempts, letter.history.clone());
        new_rows.push(NewRow {
            queue: target.queue,
            subject: if target.ordered { subject_key(&event) } else { 0 },
            accepted_at: transaction.now,
            progress: Progress { id, attempts, history, letter: Some(letter.id), ..Progress::default() },
            content,
            event: None,
        });
        true
    });
    for ((letter, target), row) in replays.into_iter().zip(rows::add(transaction, new_rows)?) {
        letter.queue = target.queue;
        letter.replay_row = Some(row);
        letter.phase = Phase::ReplayQueued;
        letter.resolution = None;
    }
    Ok(())
}

/// Resolves letters unsent. A replay that is queued is called off, and one that is being sent gets no retry.
pub fn discard(transaction: &mut Transaction, letters: Vec<&mut Letter>) -> Result<()> {
    let mut called_off = Vec::new();
    for letter in letters {
        if let Some(row) = letter.replay_row {
            if !transaction.queue(letter.queue)?.is_claimed(row) {
                called_off.push(row);
            }
            end_replay(transaction, letter, RequestOutcome::Failed, "the dead letter was discarded")?;
        }
        if letter.phase != Phase::Resolved {
            letter.phase = Phase::Resolved;
            letter.resolution = Some(Resolution::Discarded);
        }
    }
    if called_off.is_empty() {
        return Ok(());
    }
    let sql = "SELECT id, queue, subject, payload, size, counted FROM deliveries WHERE id = ANY($1)";
    let called_off = transaction.db.select_readable(sql, params![called_off])?;
    rows::remove(transaction, &called_off)
}

/// Shows which replays are being sent now.
pub fn started(transaction: &mut Transaction, claims: &[Claim]) -> Result<()> {
    for old in table::lock(transaction, claims.iter().filter_map(|claim| claim.progress.letter).collect())? {
        if old.phase == Phase::ReplayQueued {
            table::save(transaction, &old, Letter { phase: Phase::Replaying, ..old.clone() })?;
        }
    }
    Ok(())
}

/// The letters whose replays are about to be given outcomes.
pub struct Replaying(HashMap<i64, Letter>);

impl Replaying {
    pub fn lock<'a>(transaction: &mut Transaction, deliveries: impl Iterator<Item = &'a Progress>) -> Result<Self> {
        let letters = table::lock(transaction, deliveries.filter_map(|progress| progress.letter).collect())?;
        Ok(Self(letters.into_iter().filter_map(|letter| Some((letter.replay_row?, letter))).collect()))
    }

    /// Takes an outcome of a replay's delivery. Returns whether that delivery's row is done with.
    pub fn settle(
        &mut self,
        transaction: &mut Transaction,
        delivery: &Delivery,
        outcome: &Outcome,
        mut progress: Progress,
    ) -> Result<bool> {
        let Some(old) = self.0.remove(&delivery.id) else { return Ok(true) };
        let mut letter = Letter { attempts: progress.attempts, history: progress.history.clone(), ..old.clone() };
        let last = progress.history.last().map(|attempt| attempt.result()).unwrap_or_default();
        let mut again_after = outcome.delay().map(micros);
        match outcome {
            Outcome::Retry(_) | Outcome::Spared => {}
            _ if letter.replays_owed > 0 && transaction.queue(delivery.queue)?.state.deleted_at.is_none() => {
                letter.replays_owed -= 1;
                progress.retries = 0;
                progress.throttled = 0;
                again_after = Some(0);
            }
            Outcome::Delivered => {
                letter.phase = Phase::Resolved;
                letter.resolution = Some(Resolution::Replayed);
                end_replay(transaction, &mut letter, RequestOutcome::Succeeded, &format!("delivered with {last}"))?;
            }
            failure => {
                // Even under `onClientError: Drop`, a letter is never lost by a replay.
                let (reason, message) = match failure {
                    Outcome::GiveUp(reason, message) => (*reason, message),
                    _ => (FailureReason::Rejected, &last),
                };
                letter.phase = Phase::Pending;
                letter.reason = reason;
                letter.message.clone_from(message);
                letter.failed_at = transaction.now;
                end_replay(transaction, &mut letter, RequestOutcome::Failed, &format!("{reason:?}: {message}"))?;
            }
        }
        if let Some(delay) = again_after {
            rows::reschedule(transaction, delivery, delay, &progress)?;
        }
        table::save(transaction, &old, letter)?;
        Ok(again_after.is_none())
    }
}

/// Makes those letters pending again whose replays' rows this transaction has set aside.
pub fn end_unreadable(transaction: &mut Transaction) -> Result<()> {
    let gone = std::mem::take(&mut transaction.set_aside);
    let queues = BTreeSet::from_iter(gone.iter().map(|delivery| delivery.queue));
    let sql = "SELECT id FROM letters WHERE queue = $1 AND phase = 1";
    let replaying: Vec<i64> =
        transaction.db.select_each(sql, queues.into_iter().map(|queue| params![queue]).collect())?.concat();
    for ids in replaying.chunks(500) {
        for old in table::lock(transaction, ids.to_vec())? {
            if gone.iter().any(|delivery| old.replay_row == Some(delivery.id)) {
                let mut letter = Letter { phase: Phase::Pending, ..old.clone() };
                end_replay(transaction, &mut letter, RequestOutcome::Failed, "its row in the store cannot be read")?;
                table::save(transaction, &old, letter)?;
            }
        }
    }
    Ok(())
}

fn end_replay(
    transaction: &mut Transaction,
    letter: &mut Letter,
    outcome: RequestOutcome,
    message: &str,
) -> Result<()> {
    letter.replay_row = None;
    letter.replays_owed = 0;
    if let Some(request) =
        letter.requests.get_mut(api::REPLAY).filter(|request| request.outcome == RequestOutcome::InProgress)
    {
        request.outcome = outcome;
        request.message = message.to_owned();
    }
    if let Some(made_at) = letter.bulk.take() {
        transaction.queue(letter.queue)?.state.count_bulk_replay(made_at, outcome == RequestOutcome::Succeeded);
    }
    Ok(())
}

/// Acts on the first of the requests, and returns the rest. It takes one request for each letter, up to `BYTES_AT_ONCE`.
fn act(transaction: &mut Transaction, mut requests: Vec<LetterRequest>) -> Result<Vec<LetterRequest>> {
    let letters = table::lock(transaction, requests.iter().map(|request| request.letter).collect())?;
    let as_read: HashMap<i64, Letter> = letters.into_iter().map(|letter| (letter.id, letter)).collect();
    let mut taken = BTreeMap::<i64, (Letter, LetterRequest)>::new();
    let (mut bytes, mut rest) = (0, Vec::new());
    requests.retain(|request| as_read.contains_key(&request.letter));
    for request in requests {
        let letter = &as_read[&request.letter];
        if bytes > BYTES_AT_ONCE || taken.contains_key(&letter.id) {
            rest.push(request);
        } else if !letter.has_handled(request.name(), &request.value) {
            bytes += letter.size;
            taken.insert(letter.id, (letter.clone(), request));
        }
    }

    let (mut discards, mut replays) = (Vec::new(), Vec::new());
    for (letter, request) in taken.values_mut() {
        match request.action {
            _ if letter.recall(request.name(), &request.value).is_some() => {}
            LetterAction::Discard => discards.push(letter),
            LetterAction::Replay(Some(_)) if letter.replay_row.is_some() => letter.replays_owed += 1,
            LetterAction::Replay(Some(target)) => replays.push((letter, target)),
            LetterAction::Replay(None) => {}
        }
    }
    discard(transaction, discards)?;
    queue_replays(transaction, replays)?;

    for (id, (mut letter, request)) in taken {
        let (outcome, message) = outcome_of(request.action, &letter);
        let recalled = letter.recall(request.name(), &request.value);
        let status = recalled.unwrap_or_else(|| RequestStatus::new(&request.value, outcome, message));
        letter.set_request(request.name(), status);
        table::save(transaction, &as_read[&id], letter)?;
    }
    Ok(rest)
}

/// What to tell of an action that has left the letter like this.
fn outcome_of(action: LetterAction, letter: &Letter) -> (RequestOutcome, &'static str) {
    use RequestOutcome::{Failed, InProgress, Succeeded};
    match action {
        LetterAction::Discard if letter.resolution == Some(Resolution::Replayed) => {
            (Failed, "it has been delivered already")
        }
        LetterAction::Discard => (Succeeded, "discarded"),
        LetterAction::Replay(None) => (Failed, "no trigger has this name: apply it, then replay again"),
        LetterAction::Replay(_) if letter.replays_owed > 0 => (InProgress, "it follows the replay in hand"),
        LetterAction::Replay(_) if letter.replay_row.is_some() => (InProgress, "queued"),
        LetterAction::Replay(_) if letter.size > 0 => (Failed, "its event in the store cannot be read"),
        LetterAction::Replay(_) => (Failed, "only a preview of the data is here, and the store does not have the rest"),
    }
}

impl LetterRequest {
    fn name(&self) -> &'static str {
        if matches!(self.action, LetterAction::Discard) { api::DISCARD } else { api::REPLAY }
    }
}

impl Store {
    /// A value that was the letter's last is passed over.
    pub async fn act_on_letters(&self, term: Term, mut requests: Vec<LetterRequest>) -> Result<()> {
        while !requests.is_empty() {
            requests = self.write(Some(term), move |transaction| act(transaction, requests)).await?;
        }
        Ok(())
    }
}
