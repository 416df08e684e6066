//! The store's side of keeping FailedDeliveries in step with letters.

use super::letter::{Letter, PENDING, RESOLVED};
use super::{replay, table};
use crate::api::{FailedDelivery, FailureReason, Phase};
use crate::clock::{DAY, SECOND};
use crate::event::Event;
use crate::store::db::{Driver, FromRow, Value, params};
use crate::store::model::{Progress, Queue, QueueId, Term};
use crate::store::queue::Registration;
use crate::store::transaction::Transaction;
use crate::store::transaction::aside::row_fault;
use crate::store::{Result, Store, StoreError};

/// However short room is, a resolved object stays this long, so that whoever asked can read the outcome.
const OUTCOME_SHOWN_FOR: i64 = 3 * SECOND;

/// A FailedDelivery that was brought up to a letter's revision.
#[derive(Clone, Debug)]
pub struct Written {
    pub letter: i64,
    pub revision: i64,
    pub object_uid: String,
    pub object_version: u64,
}

impl Store {
    /// One that cannot be read is set aside.
    async fn select_letters(&self, sql: &'static str, values: Vec<Value>) -> Result<Vec<Letter>> {
        let (mut letters, mut damaged) = (Vec::new(), Vec::new());
        for row in self.read(move |db| db.query(sql, values)).await? {
            match row_fault(Letter::from_row(&row))? {
                Ok(letter) => letters.push(letter),
                Err(_) => damaged.push(row.get("id")?),
            }
        }
        if !damaged.is_empty() {
            self.write(None, move |transaction| table::lock(transaction, damaged).map(drop)).await?;
        }
        Ok(letters)
    }

    /// Letters with a FailedDelivery, in order from `after`: those whose object is behind, or the others.
    pub async fn shown_letters(&self, behind: bool, after: i64, limit: i64) -> Result<Vec<Letter>> {
        let sql = "SELECT id, state FROM letters WHERE shown = 1 AND dirty = $1 AND id > $2 ORDER BY id LIMIT $3";
        self.select_letters(sql, params![behind, after, limit]).await
    }

    /// The shown letters that should go first when a queue needs room: the resolved ones, or else pending ones.
    pub async fn letters_to_evict(&self, queue: QueueId, resolved: bool, limit: i64) -> Result<Vec<Letter>> {
        let sql = match resolved {
            true => "SELECT id, state FROM letters WHERE queue = $1 AND phase = $2 AND shown = 1 ORDER BY id LIMIT $3",
            false => {
                "SELECT id, state FROM letters WHERE queue = $1 AND phase = $2 AND shown = 1 ORDER BY id DESC LIMIT $3"
            }
        };
        let mut letters =
            self.select_letters(sql, params![queue, if resolved { RESOLVED } else { PENDING }, limit]).await?;
        if resolved {
            let now = self.now().await?;
            letters.retain(|letter| letter.written == letter.revision && now - letter.changed_at > OUTCOME_SHOWN_FOR);
        }
        Ok(letters)
    }

    /// Pending letters past the queue's retention, and resolved ones past 24 hours.
    pub async fn expired_letters(&self, queue: &Queue, now: i64, limit: i64) -> Result<Vec<Letter>> {
        let sql = "SELECT id, state FROM letters WHERE queue = $1 AND phase = $2 AND changed_at < $3 ORDER BY changed_at LIMIT $4";
        let mut expired = self
            .select_letters(sql, params![queue.id, PENDING, now - queue.state.dead_letters.retention, limit])
            .await?;
        expired.extend(self.select_letters(sql, params![queue.id, RESOLVED, now - DAY, limit]).await?);
        Ok(expired)
    }

    /// An adopted queue that still waits for its namespace belongs to whichever has the name.
    pub async fn letter_named(&self, namespace: &str, namespace_uid: &str, name: &str) -> Result<Option<Letter>> {
        let sql = "SELECT id, state FROM letters WHERE name = $3 AND EXISTS (SELECT id FROM queues
                   WHERE id = letters.queue AND (namespace_uid = $2 OR (namespace_uid = '' AND namespace = $1)))";
        Ok(self.select_letters(sql, params![namespace, namespace_uid, name]).await?.pop())
    }

    /// `None` if it is lost. If it cannot be read, the letter is set aside.
    pub async fn letter_event(&self, letter: &Letter) -> Result<Option<Event>> {
        let (id, letter) = (letter.id, letter.clone());
        let read = move |db: &mut dyn Driver| Ok(table::events(db, &[&letter])?.remove(&id));
        let found = self.read(read.clone()).await?;
        let Some(Err(_)) = found else { return Ok(found.transpose()?.map(|stored| stored.event)) };
        // It may only have been deleted meanwhile.
        self.write(None, move |transaction| {
            if !table::lock(transaction, vec![id])?.is_empty()
                && let Some(Err(cause)) = read(transaction.db)?
            {
                table::set_letter_aside(transaction, id, &cause)?;
            }
            Ok(None)
        })
        .await
    }

    /// Marks up to so many of each queue's oldest waiting letters as shown.
    pub async fn show_letters(&self, term: Term, room: Vec<(QueueId, i64)>) -> Result<()> {
        self.write(Some(term), move |transaction| {
            transaction.lock(room.iter().map(|(queue, _)| *queue).collect())?;
            let sql = "SELECT id FROM letters WHERE queue = $1 AND phase = 0 AND shown = 0 ORDER BY id LIMIT $2";
            let ids = transaction
                .db
                .select_each(sql, room.into_iter().map(|(queue, count)| params![queue, count]).collect())?;
            set_shown(transaction, ids.concat(), true)
        })
        .await
    }

    /// Sets whether letters are shown. Hiding a resolved one deletes it.
    pub async fn set_shown(&self, term: Term, ids: Vec<i64>, shown: bool) -> Result<()> {
        self.write(Some(term), move |transaction| set_shown(transaction, ids, shown)).await
    }

    pub async fn letters_written(&self, term: Term, written: Vec<Written>) -> Result<()> {
        self.write(Some(term), move |transaction| {
            for letter in table::lock(transaction, written.iter().map(|written| written.letter).collect())? {
                if let Some(done) = written.iter().find(|written| written.letter == letter.id) {
                    let (object_uid, object_version) = (Some(done.object_uid.clone()), done.object_version);
                    let new = Letter { written: done.revision, object_uid, object_version, ..letter.clone() };
                    table::replace(transaction, &letter, &new)?;
                }
            }
            Ok(())
        })
        .await
    }

    /// Takes the object with this UID for the letter's own, and has its status written again.
    pub async fn rewrite_object(&self, term: Term, id: i64, object_uid: Option<String>) -> Result<()> {
        self.write(Some(term), move |transaction| {
            let Some(letter) = table::lock(transaction, vec![id])?.pop() else { return Ok(()) };
            table::save(transaction, &letter, Letter { shown: true, object_uid, ..letter.clone() })
        })
        .await
    }

    /// The first pending letter after `after` that has no FailedDelivery.
    pub async fn waiting_letter(&self, queue: QueueId, after: i64) -> Result<Option<Letter>> {
        let sql = "SELECT id, state FROM letters WHERE queue = $1 AND phase = 0 AND shown = 0 AND id > $2 ORDER BY id LIMIT 1";
        Ok(self.select_letters(sql, params![queue, after]).await?.pop())
    }

    /// Discards and deletes letters.
    pub async fn delete_letters(&self, term: Term, ids: Vec<i64>) -> Result<()> {
        self.write(Some(term), move |transaction| delete(transaction, ids, |_| true)).await
    }

    /// The same, except that one which has changed since it was read is only hidden.
    pub async fn delete_unchanged_letters(&self, term: Term, as_read: Vec<Letter>) -> Result<()> {
        let ids = as_read.iter().map(|letter| letter.id).collect();
        let is_unchanged =
            move |now: &Letter| as_read.iter().any(|read| read.id == now.id && read.revision == now.revision);
        self.write(Some(term), move |transaction| delete(transaction, ids, is_unchanged)).await
    }

    /// Takes in a FailedDelivery that the store does not know, as after the store was lost. `queue` is that of the live
    /// trigger of its name, if there is one.
    pub async fn import_letter(
        &self,
        term: Term,
        namespace_uid: String,
        queue: Option<QueueId>,
        object: FailedDelivery,
        event: Option<Event>,
    ) -> Result<()> {
        self.write(Some(term), move |transaction| {
            let (spec, status, metadata) = (object.spec, object.status.unwrap_or_default(), object.metadata);
            let queue = match queue {
                Some(queue) => queue,
                None => queue_of_lost_trigger(
                    transaction,
                    metadata.namespace.unwrap_or_default(),
                    namespace_uid,
                    spec.trigger_name,
                )?,
            };
            let failed_at = status.failed_time.and_then(|time| time.parse::<jiff::Timestamp>().ok());
            let failed_at = failed_at.map_or(transaction.now, |time| time.as_microsecond().min(transaction.now));
            let attempts = status.attempt_count.unwrap_or(0).clamp(0, 1 << 40);
            let progress = Progress { id: spec.delivery_id, attempts, history: status.attempts, ..Progress::default() };
            let reason = status.reason.unwrap_or(FailureReason::RetriesExhausted);
            let mut letter = Letter::pending(
                transaction.db.new_id()?,
                queue,
                metadata.name.unwrap_or_default(),
                progress,
                reason,
                failed_at,
            );
            // A replay that was in hand went with the store. Forgetting its request makes it happen again.
            letter.requests = status.requests;
            letter.requests.retain(|_, request| request.outcome != crate::api::RequestOutcome::InProgress);
            (letter.message, letter.shown, letter.object_uid) =
                (status.message.unwrap_or_default(), true, metadata.uid);
            if status.phase == Some(Phase::Resolved) {
                (letter.phase, letter.resolution, letter.changed_at) =
                    (Phase::Resolved, status.resolution, transaction.now);
            }
            table::import(transaction, letter, event.map(|event| event.encode()).unwrap_or_default())
        })
        .await
    }
}

fn delete(transaction: &mut Transaction, ids: Vec<i64>, is_to_go: impl Fn(&Letter) -> bool) -> Result<()> {
    let letters = table::lock(transaction, ids)?;
    let mut hidden = Vec::from_iter(letters.iter().map(|old| Letter { shown: false, object_uid: None, ..old.clone() }));
    replay::discard(transaction, hidden.iter_mut().filter(|letter| is_to_go(letter)).collect())?;
    letters.iter().zip(hidden).try_for_each(|(old, new)| table::save(transaction, old, new))
}

pub fn set_shown(transaction: &mut Transaction, ids: Vec<i64>, shown: bool) -> Result<()> {
    for letter in table::lock(transaction, ids)? {
        table::save(transaction, &letter, Letter { shown, object_uid: None, ..letter.clone() })?;
    }
    Ok(())
}

/// A queue that stands for a deleted trigger of which the store knows nothing.
fn queue_of_lost_trigger(
    transaction: &mut Transaction,
    namespace: String,
    namespace_uid: String,
    name: String,
) -> Result<QueueId> {
    let uid = format!("lost/{namespace_uid}/{name}");
    let lost = Registration { uid, namespace, namespace_uid, name, generation: 0, dead_letters: Default::default() };
    let id = Registration::find_or_add(transaction, &[lost])?.pop().ok_or(StoreError::NoQueue)?;
    let now = transaction.now;
    transaction.queue(id)?.state.deleted_at.get_or_insert(now);
    Ok(id)
}
