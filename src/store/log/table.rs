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
const SHARED_FROM_LINES: usize = 128;
const SHARED_ROW_BYTES: usize = 32 << 10;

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

    fn encode_to(&self, bytes: &mut Vec<u8>) -> Result<()> {
        if self.payload == 0 {
            serde_json::to_writer(bytes, &self.record)?;
        } else {
            let request = self.record.request.clone().map(|request| LoggedRequest { body: String::new(), ..request });
            let (summary, response) = (self.record.summary.clone(), self.record.response.clone());
            serde_json::to_writer(
                bytes,
                &AttemptRecord { id: None, row: self.record.row, summary, request, response },
            )?;
        }
        Ok(())
    }
}

record! {
    /// A row as it is counted.
    pub struct Sized { pub queue: QueueId, pub number: i64, pub failed: i64, pub payload: PayloadId, pub bytes: i64 }
}

/// Writes lines whose queues are locked, and removes what they push out.
pub fn append(transaction: &mut Transaction, lines: &[Line]) -> Result<()> {
    let limit = transaction.options.attempt_log_limit;
    let is_kept = |line: &&Line| {
        let top = transaction.queues.get(&line.queue).map(|queue| queue.state.log_top);
        limit > 0 && top.is_some_and(|top| line.is_failure() || line.number > top - limit)
    };
    let kept: Vec<&Line> = lines.iter().filter(is_kept).collect();
    let mut rows = Vec::with_capacity(kept.len());
    for (last, record) in into_rows(&kept)? {
        let queue = transaction.queue(last.queue)?;
        queue.log_bytes += footprint(record.len() as i64);
        queue.state.log_failures += i64::from(last.is_failure());
        transaction.holds.change(last.payload, Hold::Spare, 1);
        rows.push(params![last.queue, last.number, last.at, record, last.is_failure(), last.payload]);
    }
    // The pages that this frees are used again at once, so they are written only once.
    push_out(transaction, lines)?;
    transaction.db.insert("INSERT INTO attempts VALUES ROWS", rows)
}

/// Each row's last line, and its `record`. Among many lines, successes that follow each other share rows, which fills pages.
fn into_rows<'l>(lines: &[&'l Line]) -> Result<Vec<(&'l Line, Vec<u8>)>> {
    let may_share = |line: &Line| lines.len() >= SHARED_FROM_LINES && !line.is_failure() && line.payload == 0;
    let mut rows: Vec<(&Line, Vec<u8>)> = Vec::new();
    for &line in lines {
        let follows = |last: &Line| (last.queue, last.number + 1) == (line.queue, line.number);
        match rows.last_mut() {
            Some((last, record))
                if may_share(last) && may_share(line) && follows(last) && record.len() < SHARED_ROW_BYTES =>
            {
                record.push(b'\n');
                line.encode_to(record)?;
                *last = line;
            }
            _ => {
                let mut record = Vec::with_capacity(line.record.weight() + 512);
                line.encode_to(&mut record)?;
                rows.push((line, record));
            }
        }
    }
    Ok(rows)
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::AttemptSummary;

    #[test]
    fn only_a_run_of_successes_among_many_lines_shares_a_row() {
        let line = |number| {
            let status_code = Some(if number == 5 { 500 } else { 200 });
            let summary = AttemptSummary { status_code, ..AttemptSummary::default() };
            let record = Arc::new(AttemptRecord { summary, ..AttemptRecord::default() });
            Line { queue: 1 + number / 100, number, at: 0, record, payload: i64::from(number == 20) }
        };
        let lines = Vec::from_iter((1..=130).filter(|number| *number != 10).map(line));
        let rows = |lines: &[Line]| {
            let count = |record: &[u8]| record.split(|byte| *byte == b'\n').count();
            let rows = into_rows(&Vec::from_iter(lines)).unwrap();
            Vec::from_iter(rows.iter().map(|(last, record)| (last.number, count(record))))
        };
        assert_eq!(rows(&lines), [(4, 4), (5, 1), (9, 4), (19, 9), (20, 1), (99, 79), (130, 31)]);
        assert_eq!(rows(&lines[..2]), [(1, 1), (2, 1)]);
    }
}
