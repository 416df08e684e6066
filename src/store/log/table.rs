//! Adding and removing the log's rows, with their queues' counters kept in step.

use std::sync::Arc;

use crate::clock::Micros;
use crate::store::Result;
use crate::store::db::{Value, params, record};
use crate::store::model::{AttemptRecord, LoggedRequest, PayloadId, QueueId, footprint};
use crate::store::transaction::Transaction;
use crate::store::transaction::payloads::Hold;

/// The value of the column `failed` for a failure. A row of format 1 is counted with the successes.
pub const FAILURE: i64 = 1;

#[derive(Clone)]
pub struct Line {
    pub queue: QueueId,
    pub number: i64,
    pub at: Micros,
    pub record: Arc<AttemptRecord>,
    /// The payload that has the request's body, which is then not copied.
    pub payload: PayloadId,
}

impl Line {
    pub fn is_failure(&self) -> bool {
        !self.record.summary.succeeded()
    }

    fn encode(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(self.record.weight() + 512);
        if self.payload == 0 {
            serde_json::to_writer(&mut bytes, &self.record)?;
        } else {
            let request = self.record.request.clone().map(|request| LoggedRequest { body: String::new(), ..request });
            let (summary, response) = (self.record.summary.clone(), self.record.response.clone());
            serde_json::to_writer(&mut bytes, &AttemptRecord { id: None, summary, request, response })?;
        }
        Ok(bytes)
    }
}

record! {
    /// A row as it is counted.
    pub struct Sized { pub queue: QueueId, pub number: i64, pub failed: i64, pub payload: PayloadId, pub bytes: i64 }
}

/// Writes lines whose queues are locked, and removes what they push out.
pub fn append(transaction: &mut Transaction, lines: &[Line]) -> Result<()> {
    let limit = transaction.options.attempt_log_limit;
    let mut rows = Vec::with_capacity(lines.len());
    for line in lines {
        let Some(queue) = transaction.queues.get_mut(&line.queue) else { continue };
        if limit == 0 || (!line.is_failure() && line.number <= queue.state.log_top - limit) {
            continue;
        }
        let record = line.encode()?;
        queue.log_bytes += footprint(record.len() as i64);
        queue.state.log_failures += i64::from(line.is_failure());
        transaction.holds.change(line.payload, Hold::Spare, 1);
        rows.push(params![line.queue, line.number, line.at, record, line.is_failure(), line.payload]);
    }
    // The pages that this frees are used again at once, so they are written only once.
    push_out(transaction, lines)?;
    transaction.db.insert("INSERT INTO attempts VALUES ROWS", rows)
}

fn push_out(transaction: &mut Transaction, lines: &[Line]) -> Result<()> {
    let limit = transaction.options.attempt_log_limit;
    let (mut successes, mut failures) = (Vec::new(), Vec::new());
    for id in std::collections::BTreeSet::from_iter(lines.iter().map(|line| line.queue)) {
        let Some(queue) = transaction.queues.get_mut(&id) else { continue };
        let state = &mut queue.state;
        if state.log_top - limit > state.log_floor {
            successes.push(params![id, state.log_floor, state.log_top - limit]);
            state.log_floor = state.log_top - limit;
        }
        if state.log_failures > limit {
            failures.push(params![id, state.log_failures - limit]);
        }
    }
    let sql = "DELETE FROM attempts WHERE queue = $1 AND number > $2 AND number <= $3 AND failed <> 1
               RETURNING queue, number, failed, payload, length(record) AS bytes";
    remove(transaction, sql, successes)?;
    let sql = "DELETE FROM attempts WHERE queue = $1 AND number IN (
                   SELECT number FROM attempts WHERE queue = $1 AND failed = 1 ORDER BY number LIMIT $2)
               RETURNING queue, number, failed, payload, length(record) AS bytes";
    remove(transaction, sql, failures).map(drop)
}

/// Runs a DELETE that returns [`Sized`] rows of locked queues. Returns how many there were.
pub fn remove(transaction: &mut Transaction, sql: &'static str, calls: Vec<Vec<Value>>) -> Result<usize> {
    let mut count = 0;
    for Sized { queue, failed, payload, bytes, .. } in transaction.db.select_each(sql, calls)?.into_iter().flatten() {
        transaction.holds.change(payload, Hold::Spare, -1);
        let queue = transaction.queue(queue)?;
        queue.log_bytes -= footprint(bytes);
        queue.state.log_failures -= i64::from(failed == FAILURE);
        count += 1;
    }
    Ok(count)
}
