//! Duplicates: which event ids have come in the last 24 hours.

use std::collections::HashSet;

use sha2::{Digest, Sha256};

use super::driver::{ints, params};
use super::transaction::Transaction;
use super::{Result, Store};
use crate::clock::DAY;

const SWEEP_ROWS: i64 = 2000;

/// 112 bits of hash, and the id's last two bytes. Ids that count upward thus share a page of the table, and the store
/// keeps no id itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct EventKey {
    id: i64,
    digest: i64,
}

impl EventKey {
    /// `scope` is the UID within which ids must be unique.
    pub fn new(scope: &str, source: &str, id: &str) -> Self {
        let (stem, tail) = id.as_bytes().split_at(id.len().saturating_sub(2));
        let mut hasher = Sha256::new();
        for part in [scope.as_bytes(), source.as_bytes(), stem] {
            hasher.update((part.len() as u64).to_be_bytes());
            hasher.update(part);
        }
        hasher.update([tail.len() as u8]);
        let hash = hasher.finalize();
        let fold = |bytes: &[u8]| bytes.iter().fold(0_i64, |number, byte| number << 8 | i64::from(*byte));
        Self { id: fold(&hash[..6]) << 16 | fold(tail), digest: fold(&hash[8..16]) }
    }
}

impl Transaction<'_> {
    /// Those of `keys` that have come before.
    pub fn seen(&mut self, keys: impl Iterator<Item = EventKey>) -> Result<HashSet<EventKey>> {
        let ids: Vec<i64> = keys.map(|key| key.id).collect();
        if ids.is_empty() {
            return Ok(HashSet::new());
        }
        let rows = self
            .db
            .query("SELECT id, digest FROM seen WHERE id = ANY($1) AND at > $2", params![ids, self.now - DAY])?;
        Ok(rows.iter().map(|row| EventKey { id: row.int(0), digest: row.int(1) }).collect())
    }

    pub fn remember(&mut self, mut keys: Vec<EventKey>) -> Result<()> {
        keys.sort_unstable();
        keys.dedup_by_key(|key| key.id);
        let sql =
            "INSERT INTO seen VALUES ROWS ON CONFLICT (id) DO UPDATE SET digest = excluded.digest, at = excluded.at";
        self.db.insert(sql, keys.iter().map(|key| params![key.id, key.digest, self.now]).collect())
    }
}

impl Store {
    /// Forgets the expired ids among the next few from `from`. Returns where to go on, until the table's end. An index
    /// by time would save this walk, but cost every event a second write.
    pub async fn sweep_seen(&self, from: i64) -> Result<Option<i64>> {
        let (next, expired, cutoff) = self
            .read(move |driver| {
                let cutoff = driver.now()? - DAY;
                let rows = driver
                    .query("SELECT id, at FROM seen WHERE id >= $1 ORDER BY id LIMIT $2", params![from, SWEEP_ROWS])?;
                let next = rows.get(SWEEP_ROWS as usize - 1).and_then(|row| row.int(0).checked_add(1));
                Ok((next, ints(rows.into_iter().filter(|row| row.int(1) <= cutoff).collect()), cutoff))
            })
            .await?;
        if !expired.is_empty() {
            let sql = "DELETE FROM seen WHERE id = ANY($1) AND at <= $2";
            self.write(None, move |transaction| transaction.db.execute(sql, params![expired, cutoff])).await?;
        }
        Ok(next)
    }
}
