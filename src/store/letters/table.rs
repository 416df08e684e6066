//! Reading and writing letters' rows, with their queues' counters kept in step.

use std::collections::HashMap;

use bytes::Bytes;

use super::letter::{Letter, PENDING, RESOLVED};
use crate::api::{FailureReason, Phase};
use crate::event::Event;
use crate::store::db::{Driver, FromRow, Json, Row, params, record};
use crate::store::model::{Delivery, PayloadId, Progress, QueueId, footprint};
use crate::store::queue::rows::Content;
use crate::store::transaction::Transaction;
use crate::store::transaction::aside::{row_fault, set_aside};
use crate::store::transaction::payloads::{self, Hold, Payload};
use crate::store::{Result, StoreError};

/// From `SELECT id, state FROM letters`.
impl FromRow for Letter {
    fn from_row(row: &Row) -> Result<Self> {
        let Json(letter) = row.get("state")?;
        Ok(Self { stored_bytes: row.get::<Bytes>("state")?.len() as i64, ..letter })
    }
}

record! {
    /// What a letter adds to its queue's counters.
    struct Tally { queue: QueueId, phase: i64, shown: bool, payload: PayloadId, state_bytes: i64, event_bytes: i64 }
}

impl Tally {
    fn of(letter: &Letter) -> Self {
        let Letter { queue, shown, payload, stored_bytes, size, .. } = *letter;
        Self { queue, phase: letter.phase_column(), shown, payload, state_bytes: stored_bytes, event_bytes: size }
    }

    /// `sign` is -1 to count it out.
    fn count_in(&self, transaction: &mut Transaction, sign: i64) -> Result<()> {
        let (pending, resolved) = (self.phase == PENDING, self.phase == RESOLVED);
        transaction.has_news = true;
        transaction.holds.change(self.payload, if resolved { Hold::Spare } else { Hold::Kept }, sign);
        let queue = transaction.queue(self.queue)?;
        let counts = &mut queue.state.letters;
        counts.all += sign;
        counts.shown += sign * i64::from(self.shown);
        counts.shown_resolved += sign * i64::from(self.shown && resolved);
        counts.pending += sign * i64::from(pending);
        counts.waiting += sign * i64::from(pending && !self.shown);
        let bytes = footprint(self.state_bytes) + if self.payload == 0 { footprint(self.event_bytes) } else { 0 };
        if resolved {
            queue.resolved_bytes += sign * bytes;
        } else {
            queue.bytes += sign * bytes;
        }
        Ok(())
    }
}

/// Makes a letter of a delivery, whose row the caller then removes. The letter takes the delivery's id, so letters sort
/// in the order that their events came in.
pub fn add(
    transaction: &mut Transaction,
    delivery: &Delivery,
    progress: Progress,
    reason: FailureReason,
    message: &str,
) -> Result<()> {
    let Delivery { id, queue, payload, size, .. } = *delivery;
    let mut name = Letter::name_for(&transaction.queue(queue)?.name, &progress.id);
    if progress.resend.is_some() {
        // Its delivery id may have a letter already.
        name += &format!("-{id:x}");
    }
    let letter = Letter::pending(id, queue, name, progress, reason, transaction.now);
    if payload == 0 {
        transaction
            .db
            .execute("INSERT INTO letter_events SELECT id, event FROM deliveries WHERE id = $1", params![id])?;
    }
    put(transaction, INSERT, &Letter { message: message.to_owned(), payload, size, ..letter })
}

/// Adds a letter that comes from outside the store. `event` is empty if it is lost.
pub fn import(transaction: &mut Transaction, letter: Letter, event: Bytes) -> Result<()> {
    let size = event.len() as i64;
    transaction.db.execute("INSERT INTO letter_events VALUES ($1, $2)", params![letter.id, event])?;
    put(transaction, INSERT, &Letter { size, ..letter })
}

const INSERT: &str = "INSERT INTO letters VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)";
const UPDATE: &str = "UPDATE letters SET queue = $2, name = $3, phase = $4, shown = $5, dirty = $6, changed_at = $7,
                      state = $8, payload = $9 WHERE id = $1";

fn put(transaction: &mut Transaction, sql: &'static str, letter: &Letter) -> Result<()> {
    let state = serde_json::to_vec(letter)?;
    Tally { state_bytes: state.len() as i64, ..Tally::of(letter) }.count_in(transaction, 1)?;
    let Letter { id, queue, shown, changed_at, payload, .. } = *letter;
    let dirty = letter.written < letter.revision;
    transaction
        .db
        .execute(sql, params![id, queue, &letter.name, letter.phase_column(), shown, dirty, changed_at, state, payload])
}

/// Reads letters, in order, under the locks of their queues. One that cannot be read is set aside.
pub fn lock(transaction: &mut Transaction, ids: Vec<i64>) -> Result<Vec<Letter>> {
    if ids.is_empty() {
        return Ok(Vec::new());
    }
    let rows = loop {
        let rows = transaction
            .db
            .query("SELECT id, queue, state FROM letters WHERE id = ANY($1) ORDER BY id", params![ids.clone()])?;
        let locked = transaction.queues.len();
        transaction.lock(rows.iter().filter_map(|row| row.get("queue").ok()).collect())?;
        if transaction.queues.len() == locked {
            break rows;
        }
    };
    let mut letters = Vec::with_capacity(rows.len());
    for row in rows {
        match row_fault(Letter::from_row(&row))? {
            Ok(letter) => letters.push(letter),
            Err(cause) => set_letter_aside(transaction, row.get("id")?, &cause)?,
        }
    }
    Ok(letters)
}

/// Saves a change, which the FailedDelivery must then follow. `old` is the letter as it was read.
pub fn save(transaction: &mut Transaction, old: &Letter, mut new: Letter) -> Result<()> {
    new.revision += 1;
    if new.phase != old.phase {
        new.changed_at = transaction.now;
    }
    replace(transaction, old, &new)
}

/// A resolved letter that nobody can see has no further use, and is deleted.
pub fn replace(transaction: &mut Transaction, old: &Letter, new: &Letter) -> Result<()> {
    Tally::of(old).count_in(transaction, -1)?;
    if new.phase == Phase::Resolved && !new.shown {
        return delete_rows(transaction.db, vec![old.id]);
    }
    put(transaction, UPDATE, new)
}

/// Deletes letters without reading them. Their queues must be locked.
pub fn erase(transaction: &mut Transaction, ids: Vec<i64>) -> Result<()> {
    let sql = "SELECT queue, phase, shown, payload, length(state) AS state_bytes,
                   coalesce((SELECT length(event) FROM letter_events WHERE id = letters.id), 0) AS event_bytes
               FROM letters WHERE id = ANY($1)";
    for tally in transaction.db.select_readable::<Tally>(sql, params![ids.clone()])? {
        tally.count_in(transaction, -1)?;
    }
    delete_rows(transaction.db, ids)
}

fn delete_rows(db: &mut dyn Driver, ids: Vec<i64>) -> Result<()> {
    db.execute("DELETE FROM letter_events WHERE id = ANY($1)", params![ids.clone()])?;
    db.execute("DELETE FROM letters WHERE id = ANY($1)", params![ids])
}

pub fn set_letter_aside(transaction: &mut Transaction, id: i64, cause: &StoreError) -> Result<()> {
    let sql = "SELECT *, (SELECT event FROM letter_events WHERE id = $1) AS event FROM letters WHERE id = $1";
    let Some(row) = transaction.db.query(sql, params![id])?.pop() else { return Ok(()) };
    let (queue, now) = (row.get("queue").unwrap_or(0), transaction.now);
    transaction.lock(vec![queue])?;
    set_aside(transaction.db, "letters", &row, queue, cause, now)?;
    for payload in payloads::select(transaction.db, row.get("payload").into_iter().collect())? {
        set_aside(transaction.db, "payloads", &payload, queue, cause, now)?;
    }
    erase(transaction, vec![id])
}

pub struct LetterEvent {
    pub event: Event,
    pub content: Content,
}

/// The events of those letters that have one, by the letters' ids. An inner error is a damaged row.
pub fn events(db: &mut dyn Driver, letters: &[&Letter]) -> Result<HashMap<i64, Result<LetterEvent>>> {
    let (inline, shared): (Vec<&Letter>, Vec<&Letter>) =
        letters.iter().filter(|letter| letter.size > 0).partition(|letter| letter.payload == 0);
    let missing = || Err(StoreError::Unreadable("its event is missing".to_owned()));
    let mut events: HashMap<_, _> = inline.iter().chain(&shared).map(|letter| (letter.id, missing())).collect();
    let read_inline = |row: &Row| {
        let encoded: Bytes = row.get("event")?;
        Ok(LetterEvent { event: Event::from_encoded(encoded.clone())?, content: Content::Inline(encoded) })
    };
    let ids = Vec::from_iter(inline.iter().map(|letter| letter.id));
    for row in db.query("SELECT id, event FROM letter_events WHERE id = ANY($1)", params![ids])? {
        events.insert(row.get("id")?, row_fault(read_inline(&row))?);
    }
    for row in payloads::select(db, shared.iter().map(|letter| letter.payload).collect())? {
        let (id, event) = (row.get("id")?, row_fault(Payload::from_row(&row))?.map(|payload| payload.event));
        for letter in shared.iter().filter(|letter| letter.payload == id) {
            let content = Content::Payload { id, size: letter.size };
            events.insert(letter.id, event.clone().map(|event| LetterEvent { event, content }));
        }
    }
    Ok(events)
}
