//! Adding and removing deliveries, while keeping each subject's line in order.
//!
//! Of the rows that share a queue and a subject, only the first has a due time. The others are due `NEVER`, and each is
//! released when the one before it goes. So a claim never has to look at subjects.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use sha2::{Digest, Sha256};

use super::driver::{ints, params};
use super::queue::NEVER;
use super::transaction::{Added, Transaction};
use super::{Progress, QueueId, Result};
use crate::event::Event;

pub struct NewRow {
    pub queue: QueueId,
    pub subject: i64,
    pub progress: Progress,
    pub event: Arc<Event>,
    pub encoded: Bytes,
}

pub struct OldRow {
    pub id: i64,
    pub subject: i64,
    pub size: i64,
}

/// A subject's hash, or 0 if the event needs no order. Subjects that collide only wait for each other.
pub fn subject_key(event: &Event, ordered: bool) -> i64 {
    let hash =
        |subject: &String| Sha256::digest(subject).first_chunk().map_or(1, |bytes| i64::from_be_bytes(*bytes) | 1);
    event.subject.as_ref().filter(|_| ordered).map_or(0, hash)
}

impl Transaction<'_> {
    /// Adds rows at the back of their queues, which must be locked. A test event goes to the front. Returns the ids.
    pub fn add_rows(&mut self, rows: Vec<NewRow>) -> Result<Vec<i64>> {
        if rows.is_empty() {
            return Ok(Vec::new());
        }
        let mut occupied = self.occupied_subjects(&rows)?;
        let ids = self.db.reserve_ids(rows.len())?;
        let now = self.now;
        let mut values = Vec::with_capacity(rows.len());
        for (id, NewRow { queue: queue_id, subject, progress, event, encoded }) in ids.iter().copied().zip(rows) {
            let blocked = subject != 0 && !occupied.insert((queue_id, subject));
            let due = if blocked {
                NEVER
            } else if progress.test.is_some() {
                0
            } else {
                now
            };
            let size = encoded.len() as i64;
            let queue = self.queue(queue_id)?;
            queue.state.pending += 1;
            queue.bytes += size;
            queue.state.due_floor = queue.state.due_floor.min(due);
            values.push(params![id, queue_id, subject, due, now, false, size, serde_json::to_vec(&progress)?, encoded]);
            self.added.insert(id, Added { subject, progress, event });
        }
        self.db.insert("INSERT INTO deliveries VALUES ROWS", values)?;
        Ok(ids)
    }

    fn occupied_subjects(&mut self, rows: &[NewRow]) -> Result<HashSet<(QueueId, i64)>> {
        let mut by_queue = BTreeMap::<QueueId, Vec<i64>>::new();
        for row in rows.iter().filter(|row| row.subject != 0) {
            by_queue.entry(row.queue).or_default().push(row.subject);
        }
        let sql = "SELECT list.value FROM LIST($2) WHERE
                   (SELECT id FROM deliveries WHERE queue = $1 AND subject = list.value AND subject <> 0 ORDER BY id DESC LIMIT 1) > 0";
        let mut occupied = HashSet::new();
        for (queue, mut subjects) in by_queue {
            if self.queue(queue)?.state.pending > 0 {
                subjects.sort_unstable();
                subjects.dedup();
                occupied.extend(
                    ints(self.db.query(sql, params![queue, subjects])?).into_iter().map(|subject| (queue, subject)),
                );
            }
        }
        Ok(occupied)
    }

    /// Deletes rows of one queue, and releases the next row of each of their subjects.
    pub fn remove_rows(&mut self, queue_id: QueueId, rows: &[OldRow]) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let now = self.now;
        let queue = self.queue(queue_id)?;
        queue.state.pending -= rows.len() as i64;
        queue.bytes -= rows.iter().map(|row| row.size).sum::<i64>();
        let subjects: Vec<i64> = rows.iter().map(|row| row.subject).filter(|subject| *subject != 0).collect();
        let releases = !subjects.is_empty() && queue.state.pending > 0;
        if releases {
            queue.state.due_floor = queue.state.due_floor.min(now);
        }
        self.db.execute(
            "DELETE FROM deliveries WHERE id = ANY($1)",
            params![rows.iter().map(|row| row.id).collect::<Vec<_>>()],
        )?;
        if !releases {
            return Ok(());
        }
        let sql = "UPDATE deliveries SET due = $3, waited = 1 WHERE due = $4 AND id IN (
                       SELECT (SELECT min(id) FROM deliveries WHERE queue = $1 AND subject = list.value AND subject <> 0) FROM LIST($2))";
        self.db.execute(sql, params![queue_id, subjects, now, NEVER])
    }

    /// Makes a row due again. It keeps its place at the head of its subject.
    pub fn reschedule(&mut self, queue: QueueId, row: i64, due: i64, progress: &Progress) -> Result<()> {
        let state = &mut self.queue(queue)?.state;
        state.due_floor = state.due_floor.min(due);
        let sql = "UPDATE deliveries SET due = $2, waited = 1, progress = $3 WHERE id = $1";
        self.db.execute(sql, params![row, due, serde_json::to_vec(progress)?])
    }
}
