//! A trigger's request annotations. The last value of each is saved with its effect, so each is acted on once.

use super::letter::Letter;
use super::replay::{self, BYTES_AT_ONCE, ReplayTarget};
use super::table;
use crate::api::{self, AttemptSummary, BulkScope, Phase, RequestOutcome, RequestStatus};
use crate::clock::{Micros, SECOND};
use crate::event::Event;
use crate::store::db::params;
use crate::store::model::{Bulk, BulkProgress, Progress, QueueId, Request, Term};
use crate::store::queue::rows::{self, Content, NewRow};
use crate::store::transaction::Transaction;
use crate::store::{Result, Store};

const LETTERS_AT_ONCE: i64 = 200;
/// An `until` that is no older stands for the time of the request.
const PRESENT: Micros = 60 * SECOND;

/// Saves a request, unless its value is the last one. Returns whether it is new.
pub fn open_request(
    transaction: &mut Transaction,
    queue: QueueId,
    name: &str,
    status: RequestStatus,
    bulk: Option<BulkProgress>,
) -> Result<bool> {
    let at = transaction.now;
    let state = &mut transaction.queue(queue)?.state;
    if state.has_handled(name, &status.value) {
        return Ok(false);
    }
    state.requests.insert(name.to_owned(), Request { at, status, bulk, resend: None });
    transaction.has_news = true;
    Ok(true)
}

pub fn test_ended(
    transaction: &mut Transaction,
    queue: QueueId,
    made_at: i64,
    attempt: Option<&AttemptSummary>,
) -> Result<()> {
    transaction.has_news = true;
    let requests = &mut transaction.queue(queue)?.state.requests;
    if let Some(Request { status, .. }) = requests.get_mut(api::TEST).filter(|request| request.at == made_at) {
        status.outcome = if attempt.is_some_and(AttemptSummary::succeeded) {
            RequestOutcome::Succeeded
        } else {
            RequestOutcome::Failed
        };
        status.message = attempt.map_or("it was not sent".to_owned(), |attempt| {
            format!("{} after {} ms", attempt.result(), attempt.duration_ms)
        });
    }
    Ok(())
}

/// The next pending letters of a trigger and of its deleted namesakes, oldest first.
fn pending_letters_after(transaction: &mut Transaction, queue: QueueId, cursor: i64) -> Result<Vec<i64>> {
    let own = transaction.queue(queue)?;
    let values = params![&own.namespace_uid, &own.name];
    let namesakes: Vec<QueueId> =
        transaction.db.select("SELECT id FROM queues WHERE namespace_uid = $1 AND name = $2", values)?;
    transaction.lock(namesakes.clone())?;
    let sql = "SELECT id FROM letters WHERE queue = $1 AND phase = 0 AND shown = $2 AND id > $3 ORDER BY id LIMIT $4";
    let calls = namesakes
        .into_iter()
        .flat_map(|queue| [false, true].map(|shown| params![queue, shown, cursor, LETTERS_AT_ONCE]));
    let mut ids = transaction.db.select_each(sql, calls.collect())?.concat();
    ids.sort_unstable();
    ids.truncate(LETTERS_AT_ONCE as usize);
    Ok(ids)
}

fn advance_bulk(transaction: &mut Transaction, queue: QueueId, bulk: Bulk) -> Result<bool> {
    let Some(Request { at, bulk: Some(BulkProgress { scope, cursor: Some(after), .. }), .. }) =
        transaction.queue(queue)?.state.requests.get(bulk.name()).cloned()
    else {
        return Ok(false);
    };
    let (since, now) = (scope.since_micros(at).unwrap_or(at), transaction.now);
    // What fails after the request was made, its own replays included, is not part of it.
    let until = scope.until_micros(at).unwrap_or(0);
    // What seems to have failed in the future did so before the clock was set back.
    let reaches_present = at - until < PRESENT;
    let is_covered = |letter: &Letter| {
        letter.phase == Phase::Pending
            && ((since..=until).contains(&letter.failed_at) || (reaches_present && letter.failed_at > now.max(since)))
            && scope.reason.is_none_or(|reason| reason == letter.reason)
    };
    let ids = pending_letters_after(transaction, queue, after)?;
    let (mut cursor, mut taken, mut bytes) = (ids.last().copied(), Vec::new(), 0);
    for letter in table::lock(transaction, ids)?.into_iter().filter(is_covered) {
        if bytes > BYTES_AT_ONCE {
            cursor = Some(letter.id - 1);
            break;
        }
        bytes += letter.size;
        taken.push(letter);
    }
    let lost = if scope.dry_run { 0 } else { act_on_all(transaction, &taken, queue, bulk, at)? };
    transaction.has_news = true;
    if let Some(request) = transaction.queue(queue)?.state.requests.get_mut(bulk.name()) {
        if let Some(progress) = &mut request.bulk {
            progress.cursor = cursor;
            progress.taken += taken.len() as i64;
            progress.failed += lost;
        }
        request.describe_bulk(bulk.name());
    }
    Ok(cursor.is_some())
}

/// Returns how many could not be replayed, because their events are lost.
fn act_on_all(
    transaction: &mut Transaction,
    letters: &[Letter],
    queue: QueueId,
    bulk: Bulk,
    made_at: i64,
) -> Result<i64> {
    let mut changed = letters.to_vec();
    match bulk {
        Bulk::Discard => replay::discard(transaction, changed.iter_mut().collect())?,
        Bulk::Replay { ordered } => {
            let target = ReplayTarget { queue, ordered };
            replay::queue_replays(transaction, changed.iter_mut().map(|letter| (letter, target)).collect())?;
        }
    }
    let mut lost = 0;
    for (old, mut new) in letters.iter().zip(changed) {
        match new.phase {
            Phase::Pending => lost += 1,
            Phase::ReplayQueued => new.bulk = Some(made_at),
            Phase::Replaying | Phase::Resolved => {}
        }
        table::save(transaction, old, new)?;
    }
    Ok(lost)
}

impl Store {
    /// Saves the outcome of a request whose effect, if any, was outside the store.
    pub async fn record_request(
        &self,
        term: Term,
        queue: QueueId,
        name: &'static str,
        status: RequestStatus,
    ) -> Result<()> {
        self.write(Some(term), move |transaction| open_request(transaction, queue, name, status, None).map(drop)).await
    }

    /// Queues a test event ahead of the backlog. It gets one attempt.
    pub async fn request_test(&self, term: Term, queue: QueueId, value: &str, event: Event) -> Result<()> {
        let status = RequestStatus::new(value, RequestOutcome::InProgress, "the test event is queued");
        self.write(Some(term), move |transaction| {
            if open_request(transaction, queue, api::TEST, status, None)? {
                let progress = Progress { test: Some(transaction.now), ..Progress::new() };
                let content = Content::Inline(event.encode());
                let row = NewRow { queue, subject: 0, accepted_at: transaction.now, progress, content, event: None };
                rows::add(transaction, vec![row])?;
            }
            Ok(())
        })
        .await
    }

    pub async fn request_retry(&self, term: Term, queue: QueueId, value: &str) -> Result<()> {
        let status =
            RequestStatus::new(value, RequestOutcome::Succeeded, "any pause is over, and every waiting retry is due");
        self.write(Some(term), move |transaction| {
            if open_request(transaction, queue, api::RETRY_NOW, status, None)? {
                let now = transaction.time_of(queue)?;
                transaction.queue(queue)?.state.gate.end_waits(now);
                rows::make_retries_due(transaction, queue)?;
            }
            Ok(())
        })
        .await
    }

    pub async fn request_bulk(
        &self,
        term: Term,
        queue: QueueId,
        bulk: Bulk,
        value: &str,
        scope: BulkScope,
    ) -> Result<()> {
        let status = RequestStatus::new(value, RequestOutcome::InProgress, "started");
        let progress =
            BulkProgress { scope: BulkScope { id: None, ..scope }, cursor: Some(0), ..BulkProgress::default() };
        self.write(Some(term), move |transaction| {
            open_request(transaction, queue, bulk.name(), status, Some(progress)).map(drop)
        })
        .await
    }

    /// Takes the next few letters of the bulk request in hand. Returns whether there may be more.
    pub async fn advance_bulk(&self, term: Term, queue: QueueId, bulk: Bulk) -> Result<bool> {
        self.write(Some(term), move |transaction| advance_bulk(transaction, queue, bulk)).await
    }
}
