//! Turning a deleted trigger's backlog into dead letters.

use super::replay::{BYTES_AT_ONCE, Replaying};
use super::table;
use crate::api::FailureReason;
use crate::store::db::{FromRow, Json, Row, params};
use crate::store::model::{Delivery, Outcome, Progress, QueueId, Term};
use crate::store::queue::load::set_delivery_aside;
use crate::store::queue::{parcels, rows};
use crate::store::transaction::Transaction;
use crate::store::transaction::aside::row_fault;
use crate::store::{Result, Store};

const ROWS_AT_ONCE: i64 = 200;

impl Store {
    /// Marks a queue's trigger as deleted, and turns some of its backlog into dead letters. Deliveries that are being
    /// sent are left until they are settled. Returns whether there is more to do now.
    pub async fn bury(&self, term: Term, id: QueueId) -> Result<bool> {
        self.write(Some(term), move |transaction| bury(transaction, id)).await
    }
}

fn bury(transaction: &mut Transaction, id: QueueId) -> Result<bool> {
    let now = transaction.now;
    transaction.queue(id)?.state.deleted_at.get_or_insert(now);
    parcels::unpack(transaction, [id])?;
    let before = transaction.queue(id)?.state.pending;
    let unsent = next_unclaimed(transaction, id)?;
    let (reason, message) = (FailureReason::TriggerDeleted, "the trigger was deleted before this was delivered");
    let mut replaying = Replaying::lock(transaction, unsent.iter().map(|(_, progress)| progress))?;
    let mut gone = Vec::with_capacity(unsent.len());
    for (delivery, progress) in unsent {
        if progress.letter.is_some() {
            replaying.settle(transaction, &delivery, &Outcome::GiveUp(reason, message.to_owned()), progress)?;
        } else if progress.test.is_none() {
            table::add(transaction, &delivery, progress, reason, message)?;
            transaction.queue(id)?.state.failed += 1;
        }
        gone.push(delivery);
    }
    rows::remove(transaction, &gone)?;
    transaction.has_news = true;
    Ok(transaction.queue(id)?.state.pending < before)
}

fn next_unclaimed(transaction: &mut Transaction, id: QueueId) -> Result<Vec<(Delivery, Progress)>> {
    let queue = transaction.queue(id)?;
    let values = params![id, queue.state.due_floor, ROWS_AT_ONCE + queue.claims.len() as i64];
    let sql = "SELECT id, queue, subject, payload, size, counted, progress FROM deliveries
               WHERE queue = $1 AND due >= $2 ORDER BY due, id LIMIT $3";
    let read = |row: &Row| Ok((Delivery::from_row(row)?, row.get::<Json<Progress>>("progress")?.0));
    let (mut unsent, mut bytes) = (Vec::new(), 0);
    for row in transaction.db.query(sql, values)? {
        let row_id = row.get("id")?;
        if bytes > BYTES_AT_ONCE || transaction.queue(id)?.is_claimed(row_id) {
            continue;
        }
        match row_fault(read(&row))? {
            Ok((delivery, progress)) => {
                bytes += if delivery.payload == 0 { delivery.size } else { 0 };
                unsent.push((delivery, progress));
            }
            Err(cause) => set_delivery_aside(transaction, row_id, &cause)?,
        }
    }
    Ok(unsent)
}
