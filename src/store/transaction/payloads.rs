//! Events that are stored once, for all the deliveries, dead letters and log entries of a namespace that need them.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::usage::Usage;
use crate::event::Event;
use crate::store::Result;
use crate::store::db::{Driver, FromRow, Json, Row, params, record};
use crate::store::model::{PayloadId, footprint};

/// An event with one trigger stays in its row up to this size. Reading past it to the row's other columns is cheap.
pub const MAX_INLINE_BYTES: usize = 32 << 10;

/// Why a row holds a payload. It decides how the payload is counted: see [`Usage`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hold {
    Kept,
    Spare,
}

/// The holds that a transaction takes and lets go.
#[derive(Default)]
pub struct Holds(BTreeMap<PayloadId, Counts>);

#[derive(Clone, Copy, Default, PartialEq)]
struct Counts {
    kept: i64,
    spare: i64,
}

impl Counts {
    fn usage(self, bytes: i64) -> Usage {
        match self {
            Self { kept: 1.., .. } => Usage { kept: bytes, spare: 0 },
            Self { spare: 1.., .. } => Usage { kept: 0, spare: bytes },
            _ => Usage::default(),
        }
    }
}

record! {
    struct Held { id: PayloadId, namespace: String, counted: i64, kept: i64, spare: i64 }
}

impl Holds {
    /// `count` is negative to let go. Payload 0 is none.
    pub fn change(&mut self, payload: PayloadId, hold: Hold, count: i64) {
        if payload != 0 {
            let counts = self.0.entry(payload).or_default();
            match hold {
                Hold::Kept => counts.kept += count,
                Hold::Spare => counts.spare += count,
            }
        }
    }

    /// Writes the changes, and deletes the payloads that nothing holds. Returns the change to each namespace's account.
    ///
    /// It comes last in a transaction and goes in the order of ids and names, so that replicas cannot deadlock.
    pub fn write(self, db: &mut dyn Driver) -> Result<BTreeMap<String, Usage>> {
        let sql = "UPDATE holds SET kept = kept + $2, spare = spare + $3 WHERE id = $1 RETURNING id, namespace, counted, kept, spare";
        let changed = self.0.iter().filter(|(_, change)| **change != Counts::default());
        let calls = changed.map(|(id, change)| params![*id, change.kept, change.spare]).collect();
        let (mut accounts, mut unheld) = (BTreeMap::<String, Usage>::new(), Vec::new());
        for Held { id, namespace, counted, kept, spare } in db.select_each(sql, calls)?.into_iter().flatten() {
            let before = Counts { kept: kept - self.0[&id].kept, spare: spare - self.0[&id].spare };
            *accounts.entry(namespace).or_default() +=
                Counts { kept, spare }.usage(counted).since(before.usage(counted));
            if kept <= 0 && spare <= 0 {
                unheld.push(id);
            }
        }
        if !unheld.is_empty() {
            db.execute("DELETE FROM holds WHERE id = ANY($1)", params![unheld.clone()])?;
            db.execute("DELETE FROM payloads WHERE id = ANY($1)", params![unheld])?;
        }
        accounts.retain(|_, change| *change != Usage::default());
        let sql = "INSERT INTO accounts VALUES ($1, $2, $3)
                   ON CONFLICT (namespace) DO UPDATE SET kept = accounts.kept + $2, spare = accounts.spare + $3";
        for (namespace, change) in &accounts {
            db.execute(sql, params![namespace, change.kept, change.spare])?;
        }
        Ok(accounts)
    }
}

pub struct NewPayload<'a> {
    pub id: PayloadId,
    pub namespace: &'a str,
    /// From `Event::encode_attributes`.
    pub attributes: Bytes,
    pub data: Bytes,
    pub sharers: usize,
}

/// Each must be given a hold in the same transaction.
pub fn insert(db: &mut dyn Driver, payloads: Vec<NewPayload>) -> Result<()> {
    let hold = |payload: &NewPayload| {
        let counted = footprint((payload.attributes.len() + payload.data.len()) as i64) + footprint(0);
        params![payload.id, payload.namespace, counted, payload.sharers as i64, 0, 0]
    };
    db.insert("INSERT INTO holds VALUES ROWS", payloads.iter().map(hold).collect())?;
    let rows = payloads.into_iter().map(|payload| params![payload.id, payload.attributes, payload.data]);
    db.insert("INSERT INTO payloads VALUES ROWS", rows.collect())
}

pub struct Payload {
    pub event: Event,
    pub sharers: usize,
}

impl FromRow for Payload {
    fn from_row(row: &Row) -> Result<Self> {
        let Json(attributes) = row.get("attributes")?;
        let sharers = row.get::<Option<i64>>("sharers")?.unwrap_or(1).max(1) as usize;
        Ok(Self { event: Event { data: row.get("data")?, ..attributes }, sharers })
    }
}

/// The rows of those that are there, each of which can be read as a [`Payload`].
pub fn select(db: &mut dyn Driver, ids: Vec<PayloadId>) -> Result<Vec<Row>> {
    if ids.is_empty() {
        return Ok(Vec::new());
    }
    let sql = "SELECT id, attributes, data, (SELECT sharers FROM holds WHERE id = payloads.id) AS sharers
               FROM payloads WHERE id = ANY($1)";
    db.query(sql, params![ids])
}
