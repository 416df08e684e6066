//! Making the log give way: to age, and to whatever needs its room.

use super::table::{self, Sized};
use crate::clock::micros;
use crate::store::db::{Value, params};
use crate::store::model::{Queue, QueueId, footprint};
use crate::store::transaction::Transaction;
use crate::store::transaction::usage::Namespace;
use crate::store::{Result, Store, history};

const QUEUES_AT_ONCE: i64 = 16;
const ROWS_PER_QUEUE: i64 = 128;

/// Frees about so many bytes from the largest logs of a namespace, or of all, or from a history if that is larger. It
/// does a bounded part. Returns whether anything went.
pub fn make_way(transaction: &mut Transaction, namespace: Option<&Namespace>, bytes: i64) -> Result<bool> {
    let largest: Vec<QueueId> = match namespace {
        Some(Namespace { name, uid }) => {
            let sql = "SELECT id FROM queues WHERE namespace_uid = $1 AND namespace = $2 AND log_bytes > 0
                       ORDER BY log_bytes DESC LIMIT $3";
            transaction.db.select(sql, params![uid, name, QUEUES_AT_ONCE])?
        }
        None => {
            let sql = "SELECT id FROM queues WHERE log_bytes > 0 ORDER BY log_bytes DESC LIMIT $1";
            transaction.db.select(sql, params![QUEUES_AT_ONCE])?
        }
    };
    transaction.lock(largest.clone())?;
    let queues = || largest.iter().filter_map(|id| transaction.queues.get(id));
    let log_bytes = queues().map(|queue| queue.log_bytes - queue.state.history.row_bytes).max().unwrap_or(0);
    let histories =
        queues().map(|Queue { id, state, .. }| (state.history.row_bytes + state.history.payload_bytes, *id));
    let (history_bytes, with_history) = histories.max().unwrap_or_default();
    let from_history = |transaction: &mut Transaction| {
        if with_history == 0 {
            return Ok(false);
        }
        history::table::remove(transaction, with_history, i64::MAX, bytes)
    };
    if history_bytes > log_bytes && from_history(transaction)? {
        return Ok(true);
    }
    if from_logs(transaction, &largest, bytes)? { Ok(true) } else { from_history(transaction) }
}

/// The oldest successes go first, and failures only when these logs have nothing else.
fn from_logs(transaction: &mut Transaction, largest: &[QueueId], bytes: i64) -> Result<bool> {
    let sql = "SELECT queue, number, failed, payload, length(record) AS bytes FROM attempts
               WHERE queue = $1 AND failed <> $2 ORDER BY number LIMIT $3";
    // The first pass leaves out failures, and the second nothing.
    for left_out in [table::FAILURE, -1] {
        let calls = largest.iter().map(|queue| params![*queue, left_out, ROWS_PER_QUEUE]).collect();
        let mut calls_to_remove = Vec::new();
        let mut freed = 0;
        for Sized { queue, number, bytes: length, .. } in in_order(transaction, sql, calls)? {
            if freed >= bytes {
                break;
            }
            freed += footprint(length);
            calls_to_remove.push(params![queue, number]);
        }
        let sql = "DELETE FROM attempts WHERE queue = $1 AND number = $2
                   RETURNING queue, number, failed, payload, length(record) AS bytes";
        if table::remove(transaction, sql, calls_to_remove)? > 0 {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The rows in the order that they should go: at each step, the oldest of the log that is then the largest.
fn in_order(transaction: &mut Transaction, sql: &'static str, calls: Vec<Vec<Value>>) -> Result<Vec<Sized>> {
    let mut ranked = Vec::new();
    for rows in transaction.db.select_each::<Sized>(sql, calls)? {
        let queue = rows.first().and_then(|row| transaction.queues.get(&row.queue));
        let mut left = queue.map_or(0, |queue| queue.log_bytes - queue.state.history.row_bytes);
        for row in rows {
            let bytes = footprint(row.bytes);
            ranked.push((std::cmp::Reverse(left), row));
            left -= bytes;
        }
    }
    ranked.sort_by_key(|(rank, _)| *rank);
    Ok(ranked.into_iter().map(|(_, row)| row).collect())
}

/// Removes some of a locked queue's attempts, those up to `until`. Returns whether there may be more.
pub fn remove_until(transaction: &mut Transaction, queue: QueueId, until: i64) -> Result<bool> {
    let sql = "DELETE FROM attempts WHERE queue = $1 AND number IN (
                   SELECT number FROM attempts WHERE queue = $1 AND at <= $2 ORDER BY number LIMIT 500)
               RETURNING queue, number, failed, payload, length(record) AS bytes";
    Ok(table::remove(transaction, sql, vec![params![queue, until]])? > 0)
}

impl Store {
    /// Deletes the attempts that are too old from a queue's log.
    pub async fn expire_attempts(&self, queue: &Queue) -> Result<()> {
        if queue.log_bytes == 0 {
            return Ok(());
        }
        let (id, cutoff) = (queue.id, self.now().await? - micros(self.options().attempt_log_age));
        let sql = "SELECT at FROM attempts WHERE queue = $1 ORDER BY number LIMIT 1";
        let oldest: Option<i64> = self.read(move |db| db.select_one(sql, params![id])).await?;
        let mut more = oldest.is_some_and(|oldest| oldest <= cutoff);
        while more {
            let removing = self.write(None, move |transaction| {
                transaction.queue(id)?;
                remove_until(transaction, id, cutoff)
            });
            more = removing.await?;
        }
        Ok(())
    }
}
