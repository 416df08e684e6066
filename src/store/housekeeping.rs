//! Clearing up after deleted triggers and namespaces. Each call does a bounded part, so that deliveries go on.

use super::driver::{ints, params};
use super::rows::OldRow;
use super::{Outcome, Progress, QueueId, Result, Store, Term};
use crate::api::FailureReason;

const ROWS_AT_ONCE: i64 = 200;
const BYTES_AT_ONCE: i64 = 8 << 20;

impl Store {
    /// Marks a queue's trigger as deleted, and turns some of its backlog into dead letters. Deliveries that are being
    /// sent are left until they are settled. Returns whether there is more to do now.
    pub async fn bury(&self, term: Term, id: QueueId) -> Result<bool> {
        self.write(Some(term), move |transaction| {
            let now = transaction.now;
            let queue = transaction.queue(id)?;
            queue.state.deleted_at.get_or_insert(now);
            let values = params![id, queue.state.due_floor, ROWS_AT_ONCE + queue.claims.len() as i64];
            let sql = "SELECT id, subject, size, progress FROM deliveries WHERE queue = $1 AND due >= $2 ORDER BY due, id LIMIT $3";
            let (reason, message) = (FailureReason::TriggerDeleted, "the trigger was deleted before this was delivered");
            let (mut gone, mut bytes) = (Vec::new(), 0);
            for row in transaction.db.query(sql, values)? {
                let (old, progress) = (OldRow { id: row.int(0), subject: row.int(1), size: row.int(2) }, row.json::<Progress>(3)?);
                if bytes > BYTES_AT_ONCE || transaction.queue(id)?.is_claimed(old.id) {
                    continue;
                }
                if let Some(letter) = progress.letter {
                    transaction.replay_attempted(letter, id, old.id, &Outcome::GiveUp(reason, message.to_owned()), progress)?;
                } else if progress.test.is_none() {
                    let event = transaction.db.query("SELECT event FROM deliveries WHERE id = $1", params![old.id])?;
                    transaction.add_letter(id, old.id, progress, event.first().map(|row| row.blob(0)).unwrap_or_default(), reason, message)?;
                    transaction.queue(id)?.state.failed += 1;
                }
                bytes += old.size;
                gone.push(old);
            }
            transaction.remove_rows(id, &gone)?;
            transaction.has_news = true;
            Ok(!gone.is_empty())
        })
        .await
    }

    /// Erases some of a queue's rows, and at last the queue. With `only_if_empty`, a queue that has deliveries or dead
    /// letters is left alone. Returns whether there is more to do.
    pub async fn erase(&self, term: Term, id: QueueId, only_if_empty: bool) -> Result<bool> {
        self.write(Some(term), move |transaction| {
            let now = transaction.now;
            let queue = transaction.queue(id)?;
            if only_if_empty && (queue.state.pending > 0 || queue.state.letters.all > 0) {
                return Ok(false);
            }
            queue.state.deleted_at.get_or_insert(now);
            let namespace = queue.namespace.clone();
            let db = &mut *transaction.db;
            let rows = ints(db.query("SELECT id FROM deliveries WHERE queue = $1 LIMIT $2", params![id, ROWS_AT_ONCE])?);
            let letters = ints(db.query("SELECT id FROM letters WHERE queue = $1 LIMIT $2", params![id, ROWS_AT_ONCE])?);
            let more = !rows.is_empty() || !letters.is_empty();
            db.execute("DELETE FROM deliveries WHERE id = ANY($1)", params![rows])?;
            db.execute("DELETE FROM letter_events WHERE id = ANY($1)", params![letters.clone()])?;
            db.execute("DELETE FROM letters WHERE id = ANY($1)", params![letters])?;
            if !more {
                db.execute("DELETE FROM attempts WHERE queue = $1", params![id])?;
                db.execute("DELETE FROM checkpoints WHERE queue = $1", params![id])?;
                db.execute("DELETE FROM queues WHERE id = $1", params![id])?;
                db.execute("DELETE FROM views WHERE namespace = $1 AND NOT EXISTS (SELECT id FROM queues WHERE namespace = $1)", params![namespace])?;
                transaction.queues.remove(&id);
            }
            Ok(more)
        })
        .await
    }

    /// Gives some free space back to the file system. Returns whether there is more.
    pub async fn reclaim(&self) -> Result<bool> {
        self.on_writer(|writer| writer.driver.reclaim()).await
    }

    /// Leaves a SQLite store whole in its main file, so that copying that file is a complete backup.
    pub async fn checkpoint(&self) -> Result<()> {
        self.on_writer(|writer| match writer.driver.is_shared() {
            true => Ok(()),
            false => writer.driver.query("PRAGMA wal_checkpoint(TRUNCATE)", params![]).map(drop),
        })
        .await
    }

    pub async fn size_in_bytes(&self) -> Result<i64> {
        self.read(|driver| driver.size_in_bytes()).await
    }
}
