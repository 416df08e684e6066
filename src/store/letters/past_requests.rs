//! The values that a trigger's name has had as requests, so that a restore or a re-apply runs none again.
//!
//! A queue's row has the last value of each. It is copied here before another takes its place, and before the row goes.

use super::requests::open_request;
use crate::api::RequestOutcome;
use crate::clock::{DAY, Micros};
use crate::store::db::{params, record};
use crate::store::model::{PastRequest, QueueId, Term};
use crate::store::transaction::Transaction;
use crate::store::{Result, Store};

/// For each name and request. Those that were seen last are kept.
const VALUES_KEPT: i64 = 1000;
const KEPT_FOR: Micros = 365 * DAY;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Recalled {
    New,
    /// It is old, and the request's status now says so.
    Answered,
    /// It is old, and must not take the place of the request that is under way.
    Waits,
}

record! {
    struct Outcome { succeeded: bool, acted_at: Micros }
}

pub fn remember(transaction: &mut Transaction, id: QueueId) -> Result<()> {
    let (now, queue) = (transaction.now, transaction.queue(id)?.clone());
    for (request, last) in &queue.state.requests {
        let PastRequest { digest, succeeded } = PastRequest::of(&last.status);
        let sql = "INSERT INTO past_requests VALUES ($1, $2, $3, $4, $5, $6, $7)
                   ON CONFLICT (namespace, name, request, digest) DO UPDATE SET succeeded = $5, seen_at = $7";
        transaction
            .db
            .execute(sql, params![&queue.namespace, &queue.name, request, digest, succeeded, last.at, now])?;
        let sql = "DELETE FROM past_requests WHERE namespace = $1 AND name = $2 AND request = $3 AND seen_at < (
                       SELECT seen_at FROM past_requests WHERE namespace = $1 AND name = $2 AND request = $3
                       ORDER BY seen_at DESC LIMIT 1 OFFSET $4)";
        transaction.db.execute(sql, params![&queue.namespace, &queue.name, request, VALUES_KEPT])?;
    }
    Ok(())
}

fn recall(transaction: &mut Transaction, id: QueueId, request: &str, value: &str) -> Result<Recalled> {
    let own = transaction.queue(id)?.clone();
    let sql = "SELECT id FROM queues WHERE namespace = $1 AND name = $2 ORDER BY id";
    for namesake in transaction.db.select::<QueueId>(sql, params![&own.namespace, &own.name])? {
        remember(transaction, namesake)?;
    }
    let sql = "SELECT succeeded, acted_at FROM past_requests
               WHERE namespace = $1 AND name = $2 AND request = $3 AND digest = $4";
    let values = params![&own.namespace, &own.name, request, PastRequest::digest(value)];
    let Some(Outcome { succeeded, acted_at }) = transaction.db.select_readable(sql, values)?.pop() else {
        return Ok(Recalled::New);
    };
    if own.state.requests.get(request).is_some_and(|last| last.status.outcome == RequestOutcome::InProgress) {
        return Ok(Recalled::Waits);
    }
    let status = PastRequest::answer(value, succeeded, &format!("at {}", crate::clock::format(acted_at)));
    open_request(transaction, id, request, status, None)?;
    Ok(Recalled::Answered)
}

impl Store {
    /// To be called before a value is acted on.
    pub async fn recall_request(
        &self,
        term: Term,
        queue: QueueId,
        request: &'static str,
        value: &str,
    ) -> Result<Recalled> {
        let value = value.to_owned();
        self.write(Some(term), move |transaction| recall(transaction, queue, request, &value)).await
    }

    pub async fn expire_past_requests(&self) -> Result<()> {
        let sql = "DELETE FROM past_requests WHERE seen_at < $1";
        self.write(None, move |transaction| transaction.db.execute(sql, params![transaction.now - KEPT_FOR])).await
    }
}
