//! The store's side of keeping FailedDeliveries in step with letters.

use super::{Letter, PENDING, RESOLVED, decode, encoded_event};
use crate::api::{FailedDelivery, FailureReason, Phase};
use crate::clock::{DAY, SECOND};
use crate::event::Event;
use crate::store::driver::{Value, ints, params};
use crate::store::transaction::Transaction;
use crate::store::{Progress, Queue, QueueId, Registration, Result, Store, Term};

/// However short room is, a resolved object stays this long, so that whoever asked can read the outcome.
const OUTCOME_SHOWN_FOR: i64 = 3 * SECOND;

/// A FailedDelivery that was brought up to a letter's revision.
#[derive(Clone, Debug)]
pub struct Written {
    pub letter: i64,
    pub revision: i64,
    pub object_uid: String,
}

impl Store {
    async fn select_letters(&self, sql: &'static str, values: Vec<Value>) -> Result<Vec<Letter>> {
        self.read(move |driver| decode(&driver.query(sql, values)?)).await
    }

    /// Letters with a FailedDelivery, in order from `after`: those whose object is behind, or the others.
    pub async fn shown_letters(&self, behind: bool, after: i64, limit: i64) -> Result<Vec<Letter>> {
        let sql = "SELECT state FROM letters WHERE shown = 1 AND dirty = $1 AND id > $2 ORDER BY id LIMIT $3";
        self.select_letters(sql, params![behind, after, limit]).await
    }

    /// The shown letters that should go first when a queue needs room: the resolved ones, or else pending ones.
    pub async fn letters_to_evict(&self, queue: QueueId, resolved: bool, limit: i64) -> Result<Vec<Letter>> {
        let sql = match resolved {
            true => "SELECT state FROM letters WHERE queue = $1 AND phase = $2 AND shown = 1 ORDER BY id LIMIT $3",
            false => {
                "SELECT state FROM letters WHERE queue = $1 AND phase = $2 AND shown = 1 ORDER BY id DESC LIMIT $3"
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
        let sql = "SELECT state FROM letters WHERE queue = $1 AND phase = $2 AND changed_at < $3 ORDER BY changed_at LIMIT $4";
        let mut expired = self
            .select_letters(sql, params![queue.id, PENDING, now - queue.state.dead_letters.retention, limit])
            .await?;
        expired.extend(self.select_letters(sql, params![queue.id, RESOLVED, now - DAY, limit]).await?);
        Ok(expired)
    }

    pub async fn letter_named(&self, namespace_uid: &str, name: &str) -> Result<Option<Letter>> {
        let sql = "SELECT state FROM letters WHERE name = $2 AND (SELECT namespace_uid FROM queues WHERE id = letters.queue) = $1";
        Ok(self.select_letters(sql, params![namespace_uid, name]).await?.pop())
    }

    pub async fn letter_event(&self, letter: i64) -> Result<Option<Event>> {
        self.read(move |driver| Ok(encoded_event(driver, letter)?.map(Event::from_encoded).transpose()?)).await
    }

    /// Marks up to so many of each queue's oldest waiting letters as shown.
    pub async fn show_letters(&self, term: Term, room: Vec<(QueueId, i64)>) -> Result<()> {
        self.write(Some(term), move |transaction| {
            transaction.lock(room.iter().map(|(queue, _)| *queue).collect())?;
            for (queue, count) in room {
                let sql = "SELECT state FROM letters WHERE queue = $1 AND phase = 0 AND shown = 0 ORDER BY id LIMIT $2";
                for letter in decode(&transaction.db.query(sql, params![queue, count])?)? {
                    transaction.save_letter(&letter, Letter { shown: true, object_uid: None, ..letter.clone() })?;
                }
            }
            Ok(())
        })
        .await
    }

    /// Sets whether letters are shown. Hiding a resolved one deletes it.
    pub async fn set_shown(&self, term: Term, ids: Vec<i64>, shown: bool) -> Result<()> {
        self.write(Some(term), move |transaction| transaction.set_shown(ids, shown)).await
    }

    pub async fn letters_written(&self, term: Term, written: Vec<Written>) -> Result<()> {
        self.write(Some(term), move |transaction| {
            for letter in transaction.letters(written.iter().map(|written| written.letter).collect())? {
                if let Some(Written { revision, object_uid, .. }) =
                    written.iter().find(|written| written.letter == letter.id)
                {
                    transaction.replace_letter(
                        &letter,
                        &Letter { written: *revision, object_uid: Some(object_uid.clone()), ..letter.clone() },
                    )?;
                }
            }
            Ok(())
        })
        .await
    }

    /// Discards and deletes letters. With `unless_changed`, one that has changed since it was read stays.
    pub async fn delete_letters(&self, term: Term, letters: Vec<Letter>, unless_changed: bool) -> Result<()> {
        self.write(Some(term), move |transaction| {
            for old in transaction.letters(letters.iter().map(|letter| letter.id).collect())? {
                let mut new = Letter { shown: false, object_uid: None, ..old.clone() };
                if !unless_changed || letters.iter().any(|read| read.id == old.id && read.revision == old.revision) {
                    transaction.discard(&mut new)?;
                }
                transaction.save_letter(&old, new)?;
            }
            Ok(())
        })
        .await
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
                None => transaction.queue_of_lost_trigger(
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
                transaction.new_id()?,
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
            transaction.insert_letter(letter, event.map(|event| event.encode()).unwrap_or_default())
        })
        .await
    }
}

impl Transaction<'_> {
    fn set_shown(&mut self, ids: Vec<i64>, shown: bool) -> Result<()> {
        self.letters(ids)?
            .iter()
            .try_for_each(|letter| self.save_letter(letter, Letter { shown, object_uid: None, ..letter.clone() }))
    }

    pub fn hide_all_letters(&mut self) -> Result<()> {
        let shown = ints(self.db.query("SELECT id FROM letters WHERE shown = 1", params![])?);
        shown.chunks(500).try_for_each(|ids| self.set_shown(ids.to_vec(), false))
    }

    /// A queue that stands for a deleted trigger of which the store knows nothing.
    fn queue_of_lost_trigger(&mut self, namespace: String, namespace_uid: String, name: String) -> Result<QueueId> {
        let uid = format!("lost/{namespace_uid}/{name}");
        let id = self.find_or_add(&Registration {
            uid,
            namespace,
            namespace_uid,
            name,
            generation: 0,
            dead_letters: Default::default(),
        })?;
        let now = self.now;
        self.queue(id)?.state.deleted_at.get_or_insert(now);
        Ok(id)
    }
}
