//! Deliveries that are acknowledged and have no rows yet.
//!
//! One batch can make 200,000 deliveries, and must be stored whole. Writing a row for each would hold up every other
//! post for seconds. So each trigger's part is packed into one parcel, and later transactions unpack a few at a time.
//! While a trigger has parcels, its new deliveries are packed too, which keeps them in order.

use bytes::{Buf, BufMut, Bytes};

use super::rows::{self, Content, NewRow};
use crate::clock::Micros;
use crate::store::db::{FromRow, Row, params, record};
use crate::store::model::{PayloadId, Progress, QueueId};
use crate::store::transaction::Transaction;
use crate::store::transaction::aside::{row_fault, set_aside};
use crate::store::transaction::payloads::Hold;
use crate::store::{Result, StoreError};

/// About how many rows one transaction should add.
pub const ROWS_AT_ONCE: usize = 2000;
/// What a delivery is counted as before it has its row, apart from its event.
pub const ENTRY_COUNTED_BYTES: i64 = 160;
const PACKED_ENTRY_BYTES: usize = 21;
const ENTRIES_PER_PARCEL: usize = 1000;
const PARCELS_AT_ONCE: i64 = 64;
const QUEUES_AT_ONCE: usize = 64;

#[derive(Clone, Copy)]
pub struct Entry {
    pub payload: PayloadId,
    pub size: u32,
    pub subject: i64,
    pub unfiltered: bool,
}

record! {
    struct Label { id: i64, count: i64 }
}

record! {
    struct Parcel { queue: QueueId, accepted_at: Micros, count: i64, entries: Bytes }
}

/// Adds deliveries at the back of their queues, which must be locked.
pub fn pack(transaction: &mut Transaction, by_queue: impl IntoIterator<Item = (QueueId, Vec<Entry>)>) -> Result<()> {
    let mut parcels = Vec::new();
    for (id, entries) in by_queue {
        for entries in entries.chunks(ENTRIES_PER_PARCEL) {
            let mut packed = Vec::with_capacity(entries.len() * PACKED_ENTRY_BYTES);
            for entry in entries {
                packed.put_i64(entry.payload);
                packed.put_u32(entry.size);
                packed.put_i64(entry.subject);
                packed.put_u8(entry.unfiltered.into());
                transaction.holds.change(entry.payload, Hold::Kept, 1);
            }
            let count = entries.len() as i64;
            count_in(transaction, id, count, 1)?;
            parcels.push(params![id, transaction.now, count, packed]);
        }
    }
    let ids = transaction.db.reserve_ids(parcels.len())?;
    for (parcel, id) in parcels.iter_mut().zip(ids) {
        parcel.insert(0, id.into());
    }
    transaction.db.insert("INSERT INTO parcels VALUES ROWS", parcels)
}

/// `sign` is -1 to count a parcel out.
fn count_in(transaction: &mut Transaction, queue: QueueId, entries: i64, sign: i64) -> Result<()> {
    let queue = transaction.queue(queue)?;
    queue.state.parcels += sign;
    queue.state.pending += sign * entries;
    queue.bytes += sign * entries * ENTRY_COUNTED_BYTES;
    Ok(())
}

/// Gives rows to the first deliveries in the parcels of these locked queues. The queues with the fewest rows go first.
pub fn unpack(transaction: &mut Transaction, queues: impl IntoIterator<Item = QueueId>) -> Result<()> {
    let mut packed: Vec<QueueId> = queues.into_iter().filter(|id| transaction.queues[id].state.parcels > 0).collect();
    packed.sort_by_key(|id| transaction.queues[id].state.pending);
    packed.truncate(QUEUES_AT_ONCE);
    let sql = "SELECT id, CAST(count AS BIGINT) AS count FROM parcels WHERE queue = $1 ORDER BY id LIMIT $2";
    let labels =
        transaction.db.select_each::<Label>(sql, packed.iter().map(|id| params![*id, PARCELS_AT_ONCE]).collect())?;
    let (mut chosen, mut count) = (Vec::new(), 0);
    for (queue, labels) in packed.into_iter().zip(labels) {
        if labels.is_empty() {
            transaction.queue(queue)?.state.parcels = 0;
        }
        for label in labels {
            if count < ROWS_AT_ONCE as i64 {
                chosen.push(label.id);
                count += label.count.max(1);
            }
        }
    }
    if chosen.is_empty() {
        return Ok(());
    }
    let mut new_rows = Vec::new();
    let sql = "SELECT * FROM parcels WHERE id = ANY($1) ORDER BY id";
    for row in transaction.db.query(sql, params![chosen.clone()])? {
        let queue = row.get("queue")?;
        count_in(transaction, queue, row.get("count").unwrap_or(0), -1)?;
        match row_fault(open(&row))? {
            Ok(opened) => new_rows.extend(opened),
            Err(cause) => set_aside(transaction.db, "parcels", &row, queue, &cause, transaction.now)?,
        }
    }
    // Each row takes its own hold in the place of its entry's.
    for row in &new_rows {
        if let Content::Payload { id, .. } = row.content {
            transaction.holds.change(id, Hold::Kept, -1);
        }
    }
    transaction.db.execute("DELETE FROM parcels WHERE id = ANY($1)", params![chosen])?;
    rows::add(transaction, new_rows).map(drop)
}

fn open(row: &Row) -> Result<Vec<NewRow>> {
    let Parcel { queue, accepted_at, count, entries } = Parcel::from_row(row)?;
    if entries.len() as i64 != count.saturating_mul(PACKED_ENTRY_BYTES as i64) {
        return Err(StoreError::Unreadable("entries has the wrong length".to_owned()));
    }
    let new_row = |mut packed: &[u8]| {
        let content = Content::Payload { id: packed.get_i64(), size: packed.get_u32().into() };
        let subject = packed.get_i64();
        let progress = Progress { unfiltered: packed.get_u8() != 0, ..Progress::new() };
        NewRow { queue, subject, accepted_at, progress, content, event: None }
    };
    Ok(entries.chunks_exact(PACKED_ENTRY_BYTES).map(new_row).collect())
}
