//! Reading and writing the table `queues`.

use bytes::{Buf, BufMut, Bytes};

use super::aside::set_aside;
use crate::clock::{Micros, NEVER};
use crate::store::db::{Driver, FromRow, Json, Row, params, record};
use crate::store::model::{AlertCounts, HistoryCounts, LetterCounts, OnceCounts, OpenClaim, Queue, QueueState};
use crate::store::{Result, StoreError};

const PACKED_CLAIM_BYTES: usize = 20;

/// From `SELECT * FROM queues`.
impl FromRow for Queue {
    fn from_row(row: &Row) -> Result<Self> {
        let Json(state) = row.get("state")?;
        let claim =
            |mut packed: &[u8]| OpenClaim { row: packed.get_i64(), owner: packed.get_u32(), until: packed.get_i64() };
        Ok(Self {
            bytes: row.get("bytes")?,
            log_bytes: row.get("log_bytes")?,
            resolved_bytes: row.get("resolved_bytes")?,
            wake_at: row.get("wake_at")?,
            revision: row.get("revision")?,
            state,
            claims: row.get::<Bytes>("open_claims")?.chunks_exact(PACKED_CLAIM_BYTES).map(claim).collect(),
            ..identity(row)?
        })
    }
}

fn identity(row: &Row) -> Result<Queue> {
    Ok(Queue {
        id: row.get("id")?,
        uid: row.get("uid")?,
        namespace: row.get("namespace")?,
        namespace_uid: row.get("namespace_uid")?,
        name: row.get("name")?,
        ..Queue::default()
    })
}

/// Adds a new queue's row, unless its trigger has one.
pub fn insert(db: &mut dyn Driver, queue: &Queue) -> Result<()> {
    let sql = "INSERT INTO queues (id, uid, namespace, namespace_uid, name, bytes, wake_at, state, open_claims)
               VALUES ($1, $2, $3, $4, $5, 0, $6, $7, $8) ON CONFLICT (uid) DO NOTHING";
    let Queue { id, uid, namespace, namespace_uid, name, wake_at, state, .. } = queue;
    db.execute(
        sql,
        params![*id, uid, namespace, namespace_uid, name, *wake_at, serde_json::to_vec(state)?, Bytes::new()],
    )
}

/// Writes all but the queue's identity.
pub fn save(db: &mut dyn Driver, queue: &Queue) -> Result<()> {
    let mut claims = Vec::with_capacity(queue.claims.len() * PACKED_CLAIM_BYTES);
    for claim in &queue.claims {
        claims.put_i64(claim.row);
        claims.put_u32(claim.owner);
        claims.put_i64(claim.until);
    }
    let Queue { id, bytes, log_bytes, resolved_bytes, wake_at, revision, .. } = *queue;
    let sql =
        "UPDATE queues SET bytes = $2, log_bytes = $3, resolved_bytes = $4, wake_at = $5, revision = $6, state = $7,
               open_claims = $8 WHERE id = $1";
    let state = serde_json::to_vec(&queue.state)?;
    db.execute(sql, params![id, bytes, log_bytes, resolved_bytes, wake_at, revision + 1, state, claims])
}

record! {
    struct Recount {
        deliveries: i64,
        parcels: i64,
        in_parcels: i64,
        log_top: i64,
        log_failures: i64,
        latest_due: Micros,
        oldest_key: Option<Micros>,
        oldest_in_history: Option<Micros>,
        history_bytes: i64,
        alerts: i64,
        pending_alerts: i64,
        firing_alerts: i64,
        alert_messages: i64,
        letters: i64,
        shown: i64,
        shown_resolved: i64,
        pending: i64,
        waiting: i64,
    }
}

/// Sets aside a locked row that cannot be read, and makes a new one from the queue's other rows. What is lost is its
/// totals, its pause, its claims and its clock, so its retries are all due.
pub fn mend(db: &mut dyn Driver, row: &Row, cause: &StoreError, now: Micros) -> Result<Queue> {
    let queue = identity(row)?;
    set_aside(db, "queues", row, queue.id, cause, now)?;
    let sql = "SELECT (SELECT count(*) FROM deliveries WHERE queue = $1) AS deliveries,
                   (SELECT count(*) FROM parcels WHERE queue = $1) AS parcels,
                   (SELECT CAST(coalesce(sum(count), 0) AS BIGINT) FROM parcels WHERE queue = $1) AS in_parcels,
                   (SELECT coalesce(max(number), 0) FROM attempts WHERE queue = $1) AS log_top,
                   (SELECT count(*) FROM attempts WHERE queue = $1 AND failed = 1) AS log_failures,
                   (SELECT coalesce(max(due), 0) FROM deliveries WHERE queue = $1 AND due < $2) AS latest_due,
                   (SELECT min(at) FROM once_keys WHERE queue = $1) AS oldest_key,
                   (SELECT min(at) FROM history WHERE queue = $1) AS oldest_in_history,
                   (SELECT CAST(coalesce(sum(size), 0) AS BIGINT) FROM history WHERE queue = $1) AS history_bytes,
                   (SELECT count(*) FROM alerts WHERE queue = $1) AS alerts,
                   (SELECT count(*) FROM alerts WHERE queue = $1 AND alerts.phase = 1) AS pending_alerts,
                   (SELECT count(*) FROM alerts WHERE queue = $1 AND alerts.phase = 2) AS firing_alerts,
                   (SELECT count(*) FROM alert_messages WHERE queue = $1) AS alert_messages,
                   count(*) AS letters,
                   count(*) FILTER (WHERE shown = 1) AS shown,
                   count(*) FILTER (WHERE shown = 1 AND phase = 2) AS shown_resolved,
                   count(*) FILTER (WHERE phase = 0) AS pending,
                   count(*) FILTER (WHERE shown = 0 AND phase = 0) AS waiting
               FROM letters WHERE queue = $1";
    let found: Recount = db.select_one(sql, params![queue.id, NEVER])?.ok_or(StoreError::NoQueue)?;
    let Recount { parcels, log_top, log_failures, shown, shown_resolved, pending, waiting, .. } = found;
    let mut state = QueueState {
        pending: found.deliveries + found.in_parcels,
        letters: LetterCounts { all: found.letters, shown, shown_resolved, pending, waiting },
        once: OnceCounts { suppressed: 0, oldest_key: found.oldest_key },
        alerts: AlertCounts {
            all: found.alerts,
            pending: found.pending_alerts,
            firing: found.firing_alerts,
            messages: found.alert_messages,
            changes: 0,
        },
        // The sizes only decide what gives way first, so a rough one will do.
        history: HistoryCounts { row_bytes: found.history_bytes, payload_bytes: 0, oldest: found.oldest_in_history },
        parcels,
        log_top,
        log_failures,
        ..QueueState::default()
    };
    state.gate.skip_to(found.latest_due, now);
    let number = |column| row.get(column).unwrap_or(0);
    let queue = Queue {
        bytes: number("bytes"),
        log_bytes: number("log_bytes"),
        resolved_bytes: number("resolved_bytes"),
        revision: number("revision"),
        state,
        ..queue
    };
    save(db, &queue)?;
    Ok(Queue { revision: queue.revision + 1, ..queue })
}
