//! Adding and removing deliveries, while keeping each subject's line in order.
//!
//! Of the rows that share a queue and a subject, only the first has a due time. The others are due `NEVER`, and each is
//! released when the one before it goes. So a claim never has to look at subjects.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use sha2::{Digest, Sha256};

use crate::clock::{DAY, Micros, NEVER};
use crate::event::Event;
use crate::store::Result;
use crate::store::db::{FromRow, Row, params};
use crate::store::model::{Delivery, PayloadId, Progress, QueueId, RowId, footprint};
use crate::store::transaction::payloads::Hold;
use crate::store::transaction::{Added, Transaction};

/// The due time of a test event, and of nothing else.
pub const TEST_DUE: Micros = 0;
/// A retry that waits longer than this is not hurried, so that the queue's clock cannot run out.
const LONGEST_SKIP: Micros = 366 * DAY;

/// Where a delivery's event is.
#[derive(Clone)]
pub enum Content {
    /// From `Event::encode`.
    Inline(Bytes),
    Payload {
        id: PayloadId,
        size: i64,
    },
}

pub struct NewRow {
    pub queue: QueueId,
    pub subject: i64,
    pub accepted_at: Micros,
    pub progress: Progress,
    pub content: Content,
    /// The event and its number of sharers, if they are at hand.
    pub event: Option<(Arc<Event>, usize)>,
}

/// From `SELECT id, queue, subject, payload, size, counted FROM deliveries`.
impl FromRow for Delivery {
    fn from_row(row: &Row) -> Result<Self> {
        let size = row.get("size")?;
        Ok(Self {
            id: row.get("id")?,
            queue: row.get("queue")?,
            subject: row.get("subject")?,
            payload: row.get("payload")?,
            size,
            counted: Some(row.get("counted")?).filter(|counted| *counted != 0).unwrap_or(size),
        })
    }
}

/// A subject's hash, or 0 if the event has none. Subjects that collide only wait for each other.
pub fn subject_key(event: &Event) -> i64 {
    let hash =
        |subject: &String| Sha256::digest(subject).first_chunk().map_or(1, |bytes| i64::from_be_bytes(*bytes) | 1);
    event.subject.as_ref().map_or(0, hash)
}

/// Adds rows at the back of their queues, which must be locked. A test event goes to the front. Returns the ids.
pub fn add(transaction: &mut Transaction, rows: Vec<NewRow>) -> Result<Vec<RowId>> {
    let mut occupied = occupied_subjects(transaction, &rows)?;
    let ids = transaction.db.reserve_ids(rows.len())?;
    let mut values = Vec::with_capacity(rows.len());
    for (&id, NewRow { queue, subject, accepted_at, progress, content, event }) in ids.iter().zip(rows) {
        let due = if subject != 0 && !occupied.insert((queue, subject)) {
            NEVER
        } else if progress.test.is_some() {
            TEST_DUE
        } else {
            transaction.time_of(queue)?
        };
        let (payload, size, inline) = match content {
            Content::Inline(encoded) => (0, encoded.len() as i64, encoded),
            Content::Payload { id, size } => (id, size, Bytes::new()),
        };
        let encoded_progress = serde_json::to_vec(&progress)?;
        let counted = footprint((encoded_progress.len() + inline.len()) as i64);
        let own = transaction.queue(queue)?;
        own.state.pending += 1;
        own.bytes += counted;
        own.state.due_floor = own.state.due_floor.min(due);
        transaction.holds.change(payload, Hold::Kept, 1);
        values.push(params![
            id,
            queue,
            subject,
            due,
            accepted_at,
            false,
            size,
            encoded_progress,
            inline,
            payload,
            counted
        ]);
        if let Some((event, sharers)) = event {
            let delivery = Delivery { id, queue, subject, payload, size, counted };
            transaction.added.insert(id, Added { delivery, progress, event, sharers });
        }
    }
    transaction.db.insert("INSERT INTO deliveries VALUES ROWS", values)?;
    Ok(ids)
}

fn occupied_subjects(transaction: &mut Transaction, rows: &[NewRow]) -> Result<HashSet<(QueueId, i64)>> {
    let mut by_queue = BTreeMap::<QueueId, BTreeSet<i64>>::new();
    for row in rows.iter().filter(|row| row.subject != 0) {
        if transaction.queue(row.queue)?.state.pending > 0 {
            by_queue.entry(row.queue).or_default().insert(row.subject);
        }
    }
    let sql = "SELECT list.value FROM LIST($2) WHERE
               (SELECT id FROM deliveries WHERE queue = $1 AND subject = list.value AND subject <> 0 ORDER BY id DESC LIMIT 1) > 0";
    let calls = by_queue.iter().map(|(queue, subjects)| params![*queue, Vec::from_iter(subjects.iter().copied())]);
    let mut occupied = HashSet::new();
    for (queue, subjects) in by_queue.keys().zip(transaction.db.select_each::<i64>(sql, calls.collect())?) {
        occupied.extend(subjects.into_iter().map(|subject| (*queue, subject)));
    }
    Ok(occupied)
}

/// Deletes rows, and releases the next row of each of their subjects.
pub fn remove(transaction: &mut Transaction, rows: &[Delivery]) -> Result<()> {
    if rows.is_empty() {
        return Ok(());
    }
    let mut subjects = BTreeMap::<QueueId, Vec<i64>>::new();
    for row in rows {
        let queue = transaction.queue(row.queue)?;
        queue.state.pending -= 1;
        queue.bytes -= row.counted;
        transaction.holds.change(row.payload, Hold::Kept, -1);
        if row.subject != 0 {
            subjects.entry(row.queue).or_default().push(row.subject);
        }
    }
    let ids = Vec::from_iter(rows.iter().map(|row| row.id));
    transaction.db.execute("DELETE FROM deliveries WHERE id = ANY($1)", params![ids])?;
    let sql = "UPDATE deliveries SET due = $3, waited = 1 WHERE due = $4 AND id IN (
                   SELECT (SELECT min(id) FROM deliveries WHERE queue = $1 AND subject = list.value AND subject <> 0) FROM LIST($2))";
    for (queue, subjects) in subjects {
        let now = transaction.time_of(queue)?;
        let state = &mut transaction.queue(queue)?.state;
        if state.pending > 0 {
            state.due_floor = state.due_floor.min(now);
            transaction.db.execute(sql, params![queue, subjects, now, NEVER])?;
        }
    }
    Ok(())
}

/// Makes every waiting retry of a queue due. However many there are, it changes no row: the queue's clock skips ahead.
pub fn make_retries_due(transaction: &mut Transaction, id: QueueId) -> Result<()> {
    let (wall, now) = (transaction.now, transaction.time_of(id)?);
    let sql = "SELECT due FROM deliveries WHERE queue = $1 AND due > $2 AND due < $3 ORDER BY due DESC LIMIT 1";
    let latest = transaction.db.select_readable::<Micros>(sql, params![id, now, now + LONGEST_SKIP])?.pop();
    let queue = transaction.queue(id)?;
    let skipped = queue.state.gate.skip_to(latest.unwrap_or(now), wall);
    for claim in &mut queue.claims {
        claim.until += skipped;
    }
    Ok(())
}

/// Makes a row due again after `delay`, and no sooner than it was. It keeps its place at the head of its subject.
pub fn reschedule(transaction: &mut Transaction, row: &Delivery, delay: Micros, progress: &Progress) -> Result<()> {
    let due = transaction.time_of(row.queue)?.saturating_add(delay).min(NEVER - 1);
    let progress = serde_json::to_vec(progress)?;
    let counted = footprint(progress.len() as i64 + if row.payload == 0 { row.size } else { 0 });
    let queue = transaction.queue(row.queue)?;
    queue.bytes += counted - row.counted;
    queue.state.due_floor = queue.state.due_floor.min(due);
    let sql = "UPDATE deliveries SET due = CASE WHEN due > $2 AND due < $5 THEN due ELSE $2 END, waited = 1,
               progress = $3, counted = $4 WHERE id = $1";
    transaction.db.execute(sql, params![row.id, due, progress, counted, NEVER])
}
