//! Adding and removing the history's rows, with their queues' counters kept in step.

use sha2::{Digest, Sha256};

use crate::clock::Micros;
use crate::event::Event;
use crate::store::db::{params, record};
use crate::store::model::{HistoryCounts, PayloadId, Queue, QueueId, RowId, Settlement, Term, footprint};
use crate::store::queue::load::event_of;
use crate::store::transaction::Transaction;
use crate::store::transaction::payloads::Hold;
use crate::store::{Result, Store};

const ROWS_AT_ONCE: i64 = 2000;
const BYTES_AT_ONCE: i64 = 32 << 20;
/// The delivery's id, and the indexes beyond the one that any row is counted with.
const EXTRA_BYTES: i64 = 192;

record! {
    /// A row as it is counted.
    struct Sized { id: RowId, queue: QueueId, at: Micros, payload: PayloadId, size: i64 }
}

impl Sized {
    /// `sign` is -1 to count it out.
    fn count_in(&self, transaction: &mut Transaction, sign: i64) -> Result<()> {
        let (inline, shared) = if self.payload == 0 { (self.size, 0) } else { (0, self.size) };
        transaction.holds.change(self.payload, Hold::Spare, sign);
        let queue = transaction.queue(self.queue)?;
        let history = &mut queue.state.history;
        queue.log_bytes += sign * (footprint(inline) + EXTRA_BYTES);
        history.row_bytes += sign * (footprint(inline) + EXTRA_BYTES);
        history.payload_bytes += sign * shared;
        history.oldest = Some(history.oldest.unwrap_or(self.at).min(self.at));
        Ok(())
    }
}

pub fn digest(event_id: &str) -> i64 {
    Sha256::digest(event_id).first_chunk().map_or(0, |bytes| i64::from_be_bytes(*bytes))
}

/// Copies deliveries whose rows are about to go. One that is there already keeps its place and its time.
pub fn keep(transaction: &mut Transaction, delivered: &[&Settlement]) -> Result<()> {
    if delivered.is_empty() {
        return Ok(());
    }
    let sql = "INSERT INTO history SELECT id, queue, CAST($2 AS BIGINT), CAST($3 AS TEXT), CAST($4 AS BIGINT),
                   CAST($5 AS BIGINT), payload, size, event FROM deliveries WHERE id = $1
               ON CONFLICT (queue, delivery) DO UPDATE SET attempts = excluded.attempts
               RETURNING id, queue, at, payload, size";
    let call = |Settlement { delivery, progress, attempt, .. }: &&Settlement| {
        let event_id = attempt.as_ref().map_or("", |record| &record.summary.event_id);
        params![delivery.id, transaction.now, &progress.id, digest(event_id), progress.attempts + 1]
    };
    let calls = delivered.iter().map(call).collect();
    for (settlement, rows) in delivered.iter().zip(transaction.db.select_each::<Sized>(sql, calls)?) {
        if let Some(new) = rows.iter().find(|row| row.id == settlement.delivery.id) {
            new.count_in(transaction, 1)?;
        }
    }
    Ok(())
}

/// Removes a locked queue's oldest events, of those delivered by `until`, up to about so many bytes. It does a bounded
/// part. Returns whether any went.
pub fn remove(transaction: &mut Transaction, queue: QueueId, until: Micros, bytes: i64) -> Result<bool> {
    if transaction.queue(queue)?.state.history.oldest.is_none() {
        return Ok(false);
    }
    let sql = "SELECT id, queue, at, payload, size FROM history WHERE queue = $1 ORDER BY at, id LIMIT $2";
    let rows = transaction.db.select_readable::<Sized>(sql, params![queue, ROWS_AT_ONCE + 1])?;
    let (mut gone, mut freed) = (Vec::new(), 0);
    for row in rows.iter().take(ROWS_AT_ONCE as usize) {
        if row.at > until || freed >= bytes.min(BYTES_AT_ONCE) {
            break;
        }
        row.count_in(transaction, -1)?;
        freed += footprint(row.size) + EXTRA_BYTES;
        gone.push(row.id);
    }
    let history = &mut transaction.queue(queue)?.state.history;
    match rows.get(gone.len()) {
        Some(first) => history.oldest = Some(first.at),
        None => *history = HistoryCounts::default(),
    }
    let any = !gone.is_empty();
    transaction.db.execute("DELETE FROM history WHERE id = ANY($1)", params![gone])?;
    Ok(any)
}

impl Store {
    /// Deletes some of the events that are older than `retention`. Returns whether there may be more.
    pub async fn expire_history(&self, term: Term, queue: &Queue, retention: Micros) -> Result<bool> {
        let (id, cutoff) = (queue.id, if retention == 0 { Micros::MAX } else { self.now().await? - retention });
        if queue.state.history.oldest.is_none_or(|oldest| oldest > cutoff) {
            return Ok(false);
        }
        self.write(Some(term), move |transaction| remove(transaction, id, cutoff, i64::MAX)).await
    }

    pub async fn event_in_history(&self, queue: QueueId, delivery_id: &str) -> Result<Option<Event>> {
        let values = params![queue, delivery_id];
        self.read(move |db| {
            let row = db.query("SELECT payload, event FROM history WHERE queue = $1 AND delivery = $2", values)?.pop();
            row.map_or(Ok(None), |row| event_of(db, &row))
        })
        .await
    }
}
