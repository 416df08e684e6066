//! A trigger's request annotations. The last value of each is saved with its effect, so each is acted on once.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::driver::{ints, params};
use super::rows::NewRow;
use super::transaction::Transaction;
use super::{Progress, QueueId, QueueState, Result, Store, Term};
use crate::api::{self, AttemptSummary, BulkScope, Phase, RequestOutcome, RequestStatus};
use crate::event::Event;
use crate::text::count;

const LETTERS_AT_ONCE: i64 = 200;
const BYTES_AT_ONCE: i64 = 8 << 20;

#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
pub(super) struct Request {
    /// When it was made. Deliveries and letters refer to it by this.
    pub at: i64,
    pub status: RequestStatus,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bulk: Option<BulkProgress>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
pub(super) struct BulkProgress {
    scope: BulkScope,
    /// The last letter looked at, or `None` once all have been.
    cursor: Option<i64>,
    taken: i64,
    delivered: i64,
    failed: i64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bulk {
    Replay { ordered: bool },
    Discard,
}

impl Bulk {
    pub fn name(self) -> &'static str {
        if self == Self::Discard { api::DISCARD_ALL } else { api::REPLAY_ALL }
    }
}

impl Request {
    fn describe_bulk(&mut self, discards: bool) {
        let Some(BulkProgress { scope, cursor, taken, delivered, failed }) = &self.bulk else { return };
        let letters = count(*taken, "dead letter");
        let (finished, message) = match (scope.dry_run, discards) {
            (true, _) => (true, format!("{letters} would be taken")),
            (_, true) => (true, format!("discarded {letters}")),
            _ => (delivered + failed >= *taken, format!("replayed {letters}: {delivered} delivered, {failed} failed")),
        };
        let outcome = match (finished && cursor.is_none(), failed) {
            (false, _) => RequestOutcome::InProgress,
            (true, 0) => RequestOutcome::Succeeded,
            (true, _) => RequestOutcome::Failed,
        };
        self.status = RequestStatus { count: Some(*taken), ..RequestStatus::new(&self.status.value, outcome, message) };
    }
}

impl QueueState {
    pub fn has_handled(&self, name: &str, value: &str) -> bool {
        self.requests.get(name).is_some_and(|request| request.status.value == value)
    }

    /// Whether a bulk request has letters left to look at.
    pub fn is_unfinished(&self, bulk: Bulk) -> bool {
        self.requests
            .get(bulk.name())
            .and_then(|request| request.bulk.as_ref())
            .is_some_and(|progress| progress.cursor.is_some())
    }

    /// Counts the end of one replay towards the bulk request that made it.
    pub(super) fn count_bulk_replay(&mut self, made_at: i64, delivered: bool) {
        let Some(request) = self.requests.get_mut(api::REPLAY_ALL).filter(|request| request.at == made_at) else {
            return;
        };
        if let Some(progress) = &mut request.bulk {
            *(if delivered { &mut progress.delivered } else { &mut progress.failed }) += 1;
        }
        request.describe_bulk(false);
    }
}

impl Transaction<'_> {
    /// Saves a request, unless its value is the last one. Returns whether it is new.
    fn open_request(
        &mut self,
        queue: QueueId,
        name: &str,
        status: RequestStatus,
        bulk: Option<BulkProgress>,
    ) -> Result<bool> {
        let at = self.now;
        let state = &mut self.queue(queue)?.state;
        if state.has_handled(name, &status.value) {
            return Ok(false);
        }
        state.requests.insert(name.to_owned(), Request { at, status, bulk });
        self.has_news = true;
        Ok(true)
    }

    pub fn test_ended(&mut self, queue: QueueId, made_at: i64, attempt: Option<&AttemptSummary>) -> Result<()> {
        self.has_news = true;
        let requests = &mut self.queue(queue)?.state.requests;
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
    fn pending_letters_after(&mut self, queue: QueueId, cursor: i64) -> Result<Vec<i64>> {
        let own = self.queue(queue)?;
        let values = params![&own.namespace_uid, &own.name];
        let namesakes = ints(self.db.query("SELECT id FROM queues WHERE namespace_uid = $1 AND name = $2", values)?);
        self.lock(namesakes.clone())?;
        let sql =
            "SELECT id FROM letters WHERE queue = $1 AND phase = 0 AND shown = $2 AND id > $3 ORDER BY id LIMIT $4";
        let mut ids = Vec::new();
        for (queue, shown) in namesakes.into_iter().flat_map(|queue| [(queue, false), (queue, true)]) {
            ids.extend(ints(self.db.query(sql, params![queue, shown, cursor, LETTERS_AT_ONCE])?));
        }
        ids.sort_unstable();
        ids.truncate(LETTERS_AT_ONCE as usize);
        Ok(ids)
    }

    fn advance_bulk(&mut self, queue: QueueId, bulk: Bulk) -> Result<bool> {
        let Some(Request { at, bulk: Some(BulkProgress { scope, cursor: Some(after), .. }), .. }) =
            self.queue(queue)?.state.requests.get(bulk.name()).cloned()
        else {
            return Ok(false);
        };
        let since = scope.since_micros(at).unwrap_or(at);
        let ids = self.pending_letters_after(queue, after)?;
        let (mut cursor, mut taken, mut lost, mut bytes) = (None, 0, 0, 0);
        for letter in self.letters(ids)? {
            if bytes > BYTES_AT_ONCE {
                break;
            }
            cursor = Some(letter.id);
            // What fails after the request was made, its own replays included, is not part of it.
            let covered =
                (since..=at).contains(&letter.failed_at) && scope.reason.is_none_or(|reason| reason == letter.reason);
            if !covered || letter.phase != Phase::Pending {
                continue;
            }
            taken += 1;
            let mut changed = letter.clone();
            match bulk {
                _ if scope.dry_run => continue,
                Bulk::Discard => self.discard(&mut changed)?,
                Bulk::Replay { ordered } if self.queue_replay(&mut changed, queue, ordered)? => {
                    changed.bulk = Some(at);
                    bytes += letter.size;
                }
                Bulk::Replay { .. } => lost += 1,
            }
            self.save_letter(&letter, changed)?;
        }
        self.has_news = true;
        if let Some(request) = self.queue(queue)?.state.requests.get_mut(bulk.name()) {
            if let Some(progress) = &mut request.bulk {
                (progress.cursor, progress.taken, progress.failed) =
                    (cursor, progress.taken + taken, progress.failed + lost);
            }
            request.describe_bulk(bulk == Bulk::Discard);
        }
        Ok(cursor.is_some())
    }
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
        self.write(Some(term), move |transaction| transaction.open_request(queue, name, status, None).map(drop)).await
    }

    /// Queues a test event ahead of the backlog. It gets one attempt.
    pub async fn request_test(&self, term: Term, queue: QueueId, value: &str, event: Event) -> Result<()> {
        let status = RequestStatus::new(value, RequestOutcome::InProgress, "the test event is queued");
        self.write(Some(term), move |transaction| {
            if transaction.open_request(queue, api::TEST, status, None)? {
                let progress = Progress { test: Some(transaction.now), ..Progress::new() };
                transaction.add_rows(vec![NewRow {
                    queue,
                    subject: 0,
                    progress,
                    encoded: event.encode(),
                    event: Arc::new(event),
                }])?;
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
            transaction.open_request(queue, bulk.name(), status, Some(progress)).map(drop)
        })
        .await
    }

    /// Takes the next few letters of the bulk request in hand. Returns whether there may be more.
    pub async fn advance_bulk(&self, term: Term, queue: QueueId, bulk: Bulk) -> Result<bool> {
        self.write(Some(term), move |transaction| transaction.advance_bulk(queue, bulk)).await
    }
}
