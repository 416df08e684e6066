//! A trigger's row: its identity, its counters, and its open claims.

use std::collections::BTreeMap;

use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};

use super::driver::{Driver, Row, Value, params};
use super::requests::Request;
use super::{Result, Store};
use crate::api::{FilterErrors, RequestStatus};

pub type QueueId = i64;

pub const NEVER: i64 = i64::MAX;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Queue {
    pub id: QueueId,
    /// The trigger's UID.
    pub uid: String,
    pub namespace: String,
    /// Empty from an adoption until the namespace is found in the new cluster.
    pub namespace_uid: String,
    pub name: String,
    /// The size of its waiting events and dead letters.
    pub bytes: i64,
    /// When a replica should next look for something to send.
    pub(super) wake_at: i64,
    pub state: QueueState,
    pub(super) claims: Vec<OpenClaim>,
}

/// Stored as JSON. Every field has a default, so that one can be added with no migration.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
#[serde(default)]
pub struct QueueState {
    /// The generation that `dead_letters` comes from.
    pub generation: i64,
    /// The last generation whose status the leader has written, or is about to.
    pub published: i64,
    /// Set while a source keeps the trigger from being Ready. Only the leader knows that, and no replica may send.
    pub held: bool,
    pub dead_letters: DeadLetterPolicy,
    pub deleted_at: Option<i64>,
    /// Set from an adoption until a trigger of this name appears.
    pub adopted_at: Option<i64>,

    pub pending: i64,
    pub succeeded: i64,
    pub failed: i64,
    pub dropped: i64,
    pub filter_errors: Option<FilterErrors>,
    pub last_success_at: Option<i64>,
    /// The result of the last attempt, if it failed.
    pub failure: Option<String>,
    pub letters: LetterCounts,
    pub(super) requests: BTreeMap<String, Request>,

    /// The log holds the attempts numbered above `log_floor`, up to `log_top`.
    pub log_top: i64,
    pub(super) log_floor: i64,
    /// No delivery is due earlier. Starting there spares PostgreSQL the index entries of deleted rows.
    pub(super) due_floor: i64,
    pub(super) paused_until: i64,
    /// When the last request was allowed to start, under a rate limit.
    pub(super) last_start: i64,
    /// A replica that has events to send and no claim, and until when the others leave it some room.
    pub(super) contender: Option<(u32, i64)>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq)]
#[serde(default)]
pub struct LetterCounts {
    pub all: i64,
    /// Those with a FailedDelivery.
    pub shown: i64,
    pub shown_resolved: i64,
    pub pending: i64,
    /// Those that are pending and have no FailedDelivery.
    pub waiting: i64,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
pub struct DeadLetterPolicy {
    pub limit: i64,
    /// In microseconds.
    pub retention: i64,
}

impl Default for DeadLetterPolicy {
    fn default() -> Self {
        Self { limit: 500, retention: 30 * crate::clock::DAY }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct OpenClaim {
    pub row: i64,
    pub owner: u32,
    pub until: i64,
}

impl QueueState {
    pub fn request_statuses(&self) -> BTreeMap<String, RequestStatus> {
        self.requests.iter().map(|(name, request)| (name.clone(), request.status.clone())).collect()
    }

    pub(super) fn count_filter_error(&mut self, message: &str, now: i64) {
        let count = self.filter_errors.as_ref().map_or(0, |errors| errors.count) + 1;
        self.filter_errors = Some(FilterErrors {
            count,
            last: crate::text::clip(message, 256).to_owned(),
            last_time: crate::clock::format(now),
        });
    }
}

impl Queue {
    /// From a row of `SELECT * FROM queues`.
    pub(super) fn from_row(row: &Row) -> Result<Self> {
        let claim =
            |mut packed: &[u8]| OpenClaim { row: packed.get_i64(), owner: packed.get_u32(), until: packed.get_i64() };
        Ok(Self {
            id: row.int(0),
            uid: row.text(1),
            namespace: row.text(2),
            namespace_uid: row.text(3),
            name: row.text(4),
            bytes: row.int(5),
            wake_at: row.int(6),
            state: row.json(7)?,
            claims: row.blob(8).chunks_exact(20).map(claim).collect(),
        })
    }

    /// Adds the row, unless the trigger has one.
    pub(super) fn insert(&self, driver: &mut dyn Driver) -> Result<()> {
        let mut row = params![self.id, &self.uid, &self.namespace, &self.namespace_uid, &self.name];
        row.extend(self.changing()?);
        driver.insert("INSERT INTO queues VALUES ROWS ON CONFLICT (uid) DO NOTHING", vec![row])
    }

    pub(super) fn save(&self, driver: &mut dyn Driver) -> Result<()> {
        let mut values = self.changing()?;
        values.push(self.id.into());
        driver.execute("UPDATE queues SET bytes = $1, wake_at = $2, state = $3, claims = $4 WHERE id = $5", values)
    }

    fn changing(&self) -> Result<Vec<Value>> {
        let mut claims = Vec::with_capacity(self.claims.len() * 20);
        for claim in &self.claims {
            claims.put_i64(claim.row);
            claims.put_u32(claim.owner);
            claims.put_i64(claim.until);
        }
        Ok(params![self.bytes, self.wake_at, serde_json::to_vec(&self.state)?, claims])
    }

    pub(super) fn is_claimed(&self, row: i64) -> bool {
        self.claims.iter().any(|claim| claim.row == row)
    }
}

impl Store {
    /// Every queue, those of deleted triggers included.
    pub async fn queues(&self) -> Result<Vec<Queue>> {
        self.read(|driver| {
            driver.query("SELECT * FROM queues ORDER BY id", params![])?.iter().map(Queue::from_row).collect()
        })
        .await
    }

    pub async fn queue(&self, id: QueueId) -> Result<Queue> {
        self.read(move |driver| {
            let rows = driver.query("SELECT * FROM queues WHERE id = $1", params![id])?;
            rows.first().ok_or(super::StoreError::NoQueue).and_then(Queue::from_row)
        })
        .await
    }

    /// For each of these queues that has a backlog, how long its oldest event has waited, in microseconds.
    pub async fn oldest_ages(&self, queues: Vec<QueueId>) -> Result<Vec<(QueueId, i64)>> {
        // Of the rows that never waited, the first by due time is the oldest. A blocked row is younger than its head.
        let sql = "SELECT list.value,
                       (SELECT accepted_at FROM deliveries WHERE queue = list.value ORDER BY due, id LIMIT 1),
                       (SELECT min(accepted_at) FROM deliveries WHERE queue = list.value AND waited = 1)
                   FROM LIST($1)";
        self.read(move |driver| {
            let now = driver.now()?;
            let age =
                |row: &Row| Some((row.int(0), now - row.optional_int(1).into_iter().chain(row.optional_int(2)).min()?));
            Ok(driver.query(sql, params![queues])?.iter().filter_map(age).collect())
        })
        .await
    }
}
