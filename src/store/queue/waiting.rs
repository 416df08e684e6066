//! Reading waiting deliveries for people, in the order in which they are due.

use bytes::Bytes;

use super::load::event_of;
use crate::clock::Micros;
use crate::event::Event;
use crate::store::db::{FromRow, Json, Row, params};
use crate::store::model::{Progress, Queue, QueueId, RowId};
use crate::store::transaction::aside::row_fault;
use crate::store::{Result, Store};

/// A place in that order.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Turn {
    /// On the queue's clock.
    pub due: Micros,
    pub row: RowId,
}

#[derive(Debug)]
pub struct Waiting {
    pub turn: Turn,
    pub accepted_at: Micros,
    pub progress: Progress,
    /// It has no data.
    pub attributes: Event,
}

impl FromRow for Waiting {
    fn from_row(row: &Row) -> Result<Self> {
        let Json(progress) = row.get("progress")?;
        Ok(Self {
            turn: Turn { due: row.get("due")?, row: row.get("id")? },
            accepted_at: row.get("accepted_at")?,
            progress,
            attributes: Event { data: Bytes::new(), ..Event::from_encoded(row.get("head")?)? },
        })
    }
}

impl Waiting {
    pub fn is_being_sent(&self, queue: &Queue) -> bool {
        queue.is_claimed(self.turn.row)
    }

    /// On the wall clock. It is `NEVER` behind another of its subject.
    pub fn due(&self, queue: &Queue) -> Micros {
        queue.state.gate.wall_time(self.turn.due)
    }
}

impl Store {
    /// Those that cannot be read are passed over.
    pub async fn waiting_after(&self, queue: &Queue, after: Turn, limit: i64) -> Result<Vec<Waiting>> {
        // Two ranges, since a million rows can be due at one time, and each must be found by the index alone.
        let sql = "SELECT id, due, accepted_at, progress,
                       coalesce((SELECT attributes FROM payloads WHERE id = payload), event) AS head
                   FROM deliveries WHERE id IN (
                       SELECT id FROM (
                           SELECT * FROM (SELECT due, id FROM deliveries
                               WHERE queue = $1 AND due = $2 AND id > $3 ORDER BY due, id LIMIT $5) AS same
                           UNION ALL SELECT * FROM (SELECT due, id FROM deliveries
                               WHERE queue = $1 AND due > $4 ORDER BY due, id LIMIT $5) AS later
                       ) AS two ORDER BY due, id LIMIT $5
                   ) ORDER BY due, id";
        let passed = after.due.max(queue.state.due_floor.saturating_sub(1));
        let values = params![queue.id, after.due, after.row, passed, limit];
        self.read(move |db| db.select_readable(sql, values)).await
    }

    /// The delivery in this row, with its event.
    pub async fn waiting_in(&self, queue: QueueId, row: RowId) -> Result<Option<(Waiting, Event)>> {
        let sql = "SELECT id, due, accepted_at, progress, payload, event,
                       coalesce((SELECT attributes FROM payloads WHERE id = payload), event) AS head
                   FROM deliveries WHERE id = $2 AND queue = $1";
        self.read(move |db| {
            let Some(row) = db.query(sql, params![queue, row])?.pop() else { return Ok(None) };
            Ok(row_fault(Waiting::from_row(&row))?.ok().zip(row_fault(event_of(db, &row))?.ok().flatten()))
        })
        .await
    }
}
