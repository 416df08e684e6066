//! Dead letters. The store holds every one, with its event, and a FailedDelivery shows one to kubectl.

mod objects;
mod replay;

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use objects::Written;
pub use replay::LetterAction;

use super::driver::{Driver, Row, params};
use super::transaction::Transaction;
use super::{Progress, QueueId, Result};
use crate::api::{AttemptSummary, FailureReason, Phase, RequestStatus, Resolution};

/// Stored as JSON, beside copies of the fields that are searched by.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
pub struct Letter {
    pub id: i64,
    pub queue: QueueId,
    /// The FailedDelivery's name.
    pub name: String,
    pub delivery_id: String,
    /// The stored event's size. It is 0 if the event is lost: only its FailedDelivery was found, with a preview.
    pub size: i64,
    pub phase: Phase,
    pub resolution: Option<Resolution>,
    pub reason: FailureReason,
    pub message: String,
    pub failed_at: i64,
    /// When the phase last changed. Retention counts from here.
    pub changed_at: i64,
    pub attempts: i64,
    pub history: Vec<AttemptSummary>,
    pub requests: BTreeMap<String, RequestStatus>,
    /// Whether it counts against the caps on FailedDeliveries.
    pub shown: bool,
    /// Set once its FailedDelivery exists.
    pub object_uid: Option<String>,
    /// Rises with each change. The FailedDelivery is up to date when `written` has caught up.
    pub revision: i64,
    pub(super) written: i64,
    /// The delivery of the replay in hand.
    pub(super) replay_row: Option<i64>,
    /// Replays that were asked for while one was in hand.
    pub(super) replays_owed: i64,
    /// The bulk request that the replay in hand belongs to.
    pub(super) bulk: Option<i64>,
}

const PENDING: i64 = 0;
const REPLAYING: i64 = 1;
const RESOLVED: i64 = 2;

impl Letter {
    /// The name of a delivery's FailedDelivery. It is the same after a crash, so there is never a second copy.
    fn name_for(trigger: &str, delivery_id: &str) -> String {
        format!("{trigger}-{}", delivery_id.splitn(4, '-').last().unwrap_or_default().replace('-', ""))
    }

    fn pending(id: i64, queue: QueueId, name: String, progress: Progress, reason: FailureReason, now: i64) -> Self {
        Self {
            id,
            queue,
            name,
            delivery_id: progress.id,
            size: 0,
            phase: Phase::Pending,
            resolution: None,
            reason,
            message: String::new(),
            failed_at: now,
            changed_at: now,
            attempts: progress.attempts,
            history: progress.history,
            requests: BTreeMap::new(),
            shown: false,
            object_uid: None,
            revision: 1,
            written: 0,
            replay_row: None,
            replays_owed: 0,
            bulk: None,
        }
    }

    fn phase_column(&self) -> i64 {
        match self.phase {
            Phase::Pending => PENDING,
            Phase::ReplayQueued | Phase::Replaying => REPLAYING,
            Phase::Resolved => RESOLVED,
        }
    }
}

/// From rows whose first column is `letters.state`.
fn decode(rows: &[Row]) -> Result<Vec<Letter>> {
    rows.iter().map(|row| row.json(0)).collect()
}

fn encoded_event(driver: &mut dyn Driver, letter: i64) -> Result<Option<Bytes>> {
    let rows = driver.query("SELECT event FROM letter_events WHERE id = $1", params![letter])?;
    Ok(rows.first().map(|row| row.blob(0)).filter(|encoded| !encoded.is_empty()))
}

impl Transaction<'_> {
    /// The letter takes the delivery's id, so letters sort in the order that their events came in.
    pub fn add_letter(
        &mut self,
        queue: QueueId,
        row: i64,
        progress: Progress,
        event: Bytes,
        reason: FailureReason,
        message: &str,
    ) -> Result<()> {
        let name = Letter::name_for(&self.queue(queue)?.name, &progress.id);
        let letter =
            Letter { message: message.to_owned(), ..Letter::pending(row, queue, name, progress, reason, self.now) };
        self.insert_letter(letter, event)
    }

    fn insert_letter(&mut self, mut letter: Letter, event: Bytes) -> Result<()> {
        letter.size = event.len() as i64;
        self.db.execute("INSERT INTO letter_events VALUES ($1, $2)", params![letter.id, event])?;
        self.put_letter("INSERT INTO letters VALUES ($1, $2, $3, $4, $5, $6, $7, $8)", &letter)
    }

    /// Reads letters, in order, under the locks of their queues.
    pub fn letters(&mut self, ids: Vec<i64>) -> Result<Vec<Letter>> {
        loop {
            let letters = decode(
                &self.db.query("SELECT state FROM letters WHERE id = ANY($1) ORDER BY id", params![ids.clone()])?,
            )?;
            let locked = self.queues.len();
            self.lock(letters.iter().map(|letter| letter.queue).collect())?;
            if self.queues.len() == locked {
                return Ok(letters);
            }
        }
    }

    /// Saves a change, which the FailedDelivery must then follow.
    pub fn save_letter(&mut self, old: &Letter, mut new: Letter) -> Result<()> {
        new.revision += 1;
        if new.phase != old.phase {
            new.changed_at = self.now;
        }
        self.replace_letter(old, &new)
    }

    /// A resolved letter that nobody can see has no further use, and is deleted.
    fn replace_letter(&mut self, old: &Letter, new: &Letter) -> Result<()> {
        self.count_letter(old, -1)?;
        if new.phase == Phase::Resolved && !new.shown {
            self.db.execute("DELETE FROM letter_events WHERE id = $1", params![old.id])?;
            return self.db.execute("DELETE FROM letters WHERE id = $1", params![old.id]);
        }
        self.put_letter("UPDATE letters SET queue = $2, name = $3, phase = $4, shown = $5, dirty = $6, changed_at = $7, state = $8 WHERE id = $1", new)
    }

    fn put_letter(&mut self, sql: &'static str, letter: &Letter) -> Result<()> {
        self.count_letter(letter, 1)?;
        let (dirty, state) = (letter.written < letter.revision, serde_json::to_vec(letter)?);
        self.db.execute(
            sql,
            params![
                letter.id,
                letter.queue,
                &letter.name,
                letter.phase_column(),
                letter.shown,
                dirty,
                letter.changed_at,
                state
            ],
        )
    }

    fn count_letter(&mut self, letter: &Letter, sign: i64) -> Result<()> {
        self.has_news = true;
        let queue = self.queue(letter.queue)?;
        let (pending, resolved) = (letter.phase == Phase::Pending, letter.phase == Phase::Resolved);
        let counts = &mut queue.state.letters;
        counts.all += sign;
        counts.shown += sign * i64::from(letter.shown);
        counts.shown_resolved += sign * i64::from(letter.shown && resolved);
        counts.pending += sign * i64::from(pending);
        counts.waiting += sign * i64::from(pending && !letter.shown);
        // While a replay is queued, its delivery is what counts. Resolved letters are few, and hold up no new event.
        queue.bytes += sign * letter.size * i64::from(pending);
        Ok(())
    }
}
