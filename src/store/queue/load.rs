//! Reading claimed deliveries with their events, and setting aside those that cannot be read.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use super::rows;
use crate::clock::Micros;
use crate::event::Event;
use crate::store::db::{Driver, FromRow, Json, Row, params};
use crate::store::model::{Delivery, PayloadId, Progress, RowId};
use crate::store::transaction::Transaction;
use crate::store::transaction::aside::{row_fault, set_aside};
use crate::store::transaction::payloads::{self, Payload};
use crate::store::{Result, StoreError};

pub struct Loaded {
    pub delivery: Delivery,
    pub accepted_at: Micros,
    pub progress: Progress,
    pub event: Arc<Event>,
    pub sharers: usize,
}

/// The payloads that open requests hold, with their numbers of sharers. No second copy of these is made.
#[derive(Default)]
pub struct InMemory(HashMap<PayloadId, (Weak<Event>, usize)>);

type Events = HashMap<PayloadId, (Arc<Event>, usize)>;

impl InMemory {
    pub fn tidy(&mut self) {
        self.0.retain(|_, (event, _)| event.strong_count() > 0);
    }

    /// Those that can be read.
    fn get(&mut self, transaction: &mut Transaction, ids: impl Iterator<Item = PayloadId>) -> Result<Events> {
        let (mut events, mut absent) = (Events::new(), Vec::new());
        for id in ids.filter(|id| *id != 0) {
            match self.0.get(&id).and_then(|(event, sharers)| Some((event.upgrade()?, *sharers))) {
                Some(found) => drop(events.insert(id, found)),
                None => absent.push(id),
            }
        }
        for row in payloads::select(transaction.db, absent)? {
            if let Ok(Payload { event, sharers }) = row_fault(Payload::from_row(&row))? {
                let (id, event) = (row.get("id")?, Arc::new(event));
                self.0.insert(id, (Arc::downgrade(&event), sharers));
                events.insert(id, (event, sharers));
            }
        }
        Ok(events)
    }
}

/// A row that cannot be read is set aside, and is missing from the answer.
pub fn load(
    transaction: &mut Transaction,
    ids: Vec<RowId>,
    in_memory: &mut InMemory,
) -> Result<HashMap<RowId, Loaded>> {
    let (mut loaded, mut stored) = (HashMap::with_capacity(ids.len()), Vec::new());
    for id in ids {
        let Some(added) = transaction.added.remove(&id) else {
            stored.push(id);
            continue;
        };
        let (delivery, progress, event, sharers) = (added.delivery, added.progress, added.event, added.sharers);
        if delivery.payload != 0 {
            in_memory.0.insert(delivery.payload, (Arc::downgrade(&event), sharers));
        }
        loaded.insert(id, Loaded { delivery, accepted_at: transaction.now, progress, event, sharers });
    }
    if stored.is_empty() {
        return Ok(loaded);
    }
    let sql = "SELECT deliveries.* FROM LIST($1) CROSS JOIN deliveries WHERE deliveries.id = list.value";
    let stored = transaction.db.query(sql, params![stored])?;
    let events = in_memory.get(transaction, stored.iter().filter_map(|row| row.get("payload").ok()))?;
    for row in stored {
        match row_fault(read(&row, &events))? {
            Ok(read) => drop(loaded.insert(read.delivery.id, read)),
            Err(cause) => set_delivery_aside(transaction, row.get("id")?, &cause)?,
        }
    }
    Ok(loaded)
}

fn read(row: &Row, events: &Events) -> Result<Loaded> {
    let delivery = Delivery::from_row(row)?;
    let Json(progress) = row.get("progress")?;
    let (event, sharers) = match delivery.payload {
        0 => (Arc::new(Event::from_encoded(row.get("event")?)?), 1),
        payload => {
            events.get(&payload).cloned().ok_or_else(|| StoreError::Unreadable("its payload is damaged".to_owned()))?
        }
    };
    Ok(Loaded { delivery, accepted_at: row.get("accepted_at")?, progress, event, sharers })
}

/// The event of a row that has the columns `payload` and `event`. It is `None` if the payload has just gone.
pub fn event_of(db: &mut dyn Driver, row: &Row) -> Result<Option<Event>> {
    match row.get("payload")? {
        0 => Ok(Some(Event::from_encoded(row.get("event")?)?)),
        id => payloads::select(db, vec![id])?.first().map(|row| Ok(Payload::from_row(row)?.event)).transpose(),
    }
}

/// Takes a row out of its queue, which must be locked, and keeps it with its payload.
pub fn set_delivery_aside(transaction: &mut Transaction, id: RowId, cause: &StoreError) -> Result<()> {
    let now = transaction.now;
    let Some(row) = transaction.db.query("SELECT * FROM deliveries WHERE id = $1", params![id])?.pop() else {
        return Ok(());
    };
    let number = |column| row.get(column).unwrap_or(0);
    let salvaged = Delivery {
        id,
        queue: row.get("queue")?,
        subject: number("subject"),
        payload: number("payload"),
        size: number("size"),
        counted: number("counted"),
    };
    let delivery = Delivery::from_row(&row).unwrap_or(salvaged);
    set_aside(transaction.db, "deliveries", &row, delivery.queue, cause, now)?;
    for payload in payloads::select(transaction.db, vec![delivery.payload])? {
        set_aside(transaction.db, "payloads", &payload, delivery.queue, cause, now)?;
    }
    transaction.set_aside.push(delivery);
    rows::remove(transaction, &[delivery])
}
