//! Emptying a queue that has no trigger: into dead letters, or into the queue of a restored trigger.

use super::letter::Letter;
use super::replay::{BYTES_AT_ONCE, Replaying};
use super::{adoption, table};
use crate::api::FailureReason;
use crate::clock::Micros;
use crate::store::db::{FromRow, Json, Row, params};
use crate::store::model::{Delivery, Outcome, Progress, QueueId, Term};
use crate::store::queue::load::set_delivery_aside;
use crate::store::queue::parcels;
use crate::store::queue::rows::{self, Content, NewRow};
use crate::store::sources::alerts::messages;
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

    /// Moves some of an adopted queue's deliveries to the back of `heir`, then its letters, and at last marks it as
    /// deleted. Returns whether there is more to do now.
    pub async fn hand_over(&self, term: Term, id: QueueId, heir: QueueId) -> Result<bool> {
        self.write(Some(term), move |transaction| hand_over(transaction, id, heir)).await
    }
}

struct Unsent {
    delivery: Delivery,
    progress: Progress,
    accepted_at: Micros,
}

fn hand_over(transaction: &mut Transaction, id: QueueId, heir: QueueId) -> Result<bool> {
    transaction.lock(vec![id, heir])?;
    transaction.has_news = true;
    if transaction.queue(id)?.state.adopted_at.is_none() {
        return Ok(false);
    }
    // Nobody sends from it, so a claim is one that was open when the store was copied.
    transaction.queue(id)?.claims.clear();
    parcels::unpack(transaction, [id])?;
    messages::release(transaction, id)?;
    let unsent = next_unclaimed(transaction, id)?;
    if unsent.is_empty() {
        let (now, more) = (transaction.now, adoption::move_letters(transaction, id, heir)?);
        let state = &mut transaction.queue(id)?.state;
        if !more {
            state.adopted_at = None;
            state.deleted_at = Some(now);
        }
        return Ok(more);
    }
    let gone = Vec::from_iter(unsent.iter().map(|unsent| unsent.delivery));
    let mut moved = Vec::with_capacity(unsent.len());
    for Unsent { delivery, progress, accepted_at } in unsent {
        let content = match delivery.payload {
            0 => {
                let event =
                    transaction.db.select_one("SELECT event FROM deliveries WHERE id = $1", params![delivery.id])?;
                Content::Inline(event.unwrap_or_default())
            }
            id => Content::Payload { id, size: delivery.size },
        };
        moved.push(NewRow { queue: heir, subject: delivery.subject, accepted_at, progress, content, event: None });
    }
    let letters = Vec::from_iter(moved.iter().map(|row| row.progress.letter));
    for (letter, row) in letters.into_iter().zip(rows::add(transaction, moved)?) {
        if let Some(old) = table::lock(transaction, Vec::from_iter(letter))?.pop() {
            table::replace(transaction, &old, &Letter { queue: heir, replay_row: Some(row), ..old.clone() })?;
        }
    }
    rows::remove(transaction, &gone)?;
    Ok(true)
}

fn bury(transaction: &mut Transaction, id: QueueId) -> Result<bool> {
    let now = transaction.now;
    transaction.queue(id)?.state.deleted_at.get_or_insert(now);
    parcels::unpack(transaction, [id])?;
    messages::release(transaction, id)?;
    let before = transaction.queue(id)?.state.pending;
    let unsent = next_unclaimed(transaction, id)?;
    let (reason, message) = (FailureReason::TriggerDeleted, "the trigger was deleted before this was delivered");
    let mut replaying = Replaying::lock(transaction, unsent.iter().map(|unsent| &unsent.progress))?;
    let mut gone = Vec::with_capacity(unsent.len());
    for Unsent { delivery, progress, .. } in unsent {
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

fn next_unclaimed(transaction: &mut Transaction, id: QueueId) -> Result<Vec<Unsent>> {
    let queue = transaction.queue(id)?;
    let values = params![id, queue.state.due_floor, ROWS_AT_ONCE + queue.claims.len() as i64];
    let sql = "SELECT id, queue, subject, payload, size, counted, progress, accepted_at FROM deliveries
               WHERE queue = $1 AND due >= $2 ORDER BY due, id LIMIT $3";
    let read = |row: &Row| {
        let Json(progress) = row.get("progress")?;
        Ok(Unsent { delivery: Delivery::from_row(row)?, progress, accepted_at: row.get("accepted_at")? })
    };
    let (mut unsent, mut bytes) = (Vec::new(), 0);
    for row in transaction.db.query(sql, values)? {
        let row_id = row.get("id")?;
        if bytes > BYTES_AT_ONCE || transaction.queue(id)?.is_claimed(row_id) {
            continue;
        }
        match row_fault(read(&row))? {
            Ok(next) => {
                bytes += if next.delivery.payload == 0 { next.delivery.size } else { 0 };
                unsent.push(next);
            }
            Err(cause) => set_delivery_aside(transaction, row_id, &cause)?,
        }
    }
    Ok(unsent)
}
