//! Duplicates: which event ids have come in the last 24 hours.
//!
//! In SQLite a random id costs the write of a whole page. So under load the ids are appended to a log instead, held in
//! memory, and moved to the table later in sorted runs.

use std::collections::{BTreeMap, HashSet};

use bytes::Buf;
use sha2::{Digest, Sha256};

use super::driver::{Driver, ints, params};
use super::transaction::Transaction;
use super::{Result, Store};
use crate::clock::DAY;

const LOG_FROM_KEYS: usize = 6;
const MAX_RECENT_KEYS: usize = 65_536;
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

/// The keys of `seen_log` that may not be in `seen` yet. It is read back from the log after a start or a failed write.
#[derive(Default)]
pub struct Recent {
    loaded: bool,
    /// A digest and a time for each id.
    keys: BTreeMap<i64, (i64, i64)>,
    /// Keys are moved in the order of their ids, round and round, so that neighbours share a page's write.
    cursor: i64,
    /// The log's last row when this round began.
    round_began: i64,
    last_row: i64,
}

impl Recent {
    fn load(&mut self, driver: &mut dyn Driver) -> Result<()> {
        if !std::mem::replace(&mut self.loaded, true) && !driver.is_shared() {
            for row in driver.query("SELECT id, at, keys FROM seen_log ORDER BY id", params![])? {
                self.keys
                    .extend(row.blob(2).chunks_exact(16).map(|mut key| (key.get_i64(), (key.get_i64(), row.int(1)))));
                self.last_row = row.int(0);
            }
        }
        Ok(())
    }
}

fn upsert(driver: &mut dyn Driver, keys: impl IntoIterator<Item = (i64, (i64, i64))>) -> Result<()> {
    let sql = "INSERT INTO seen VALUES ROWS ON CONFLICT (id) DO UPDATE SET digest = excluded.digest, at = excluded.at
               WHERE excluded.at >= seen.at";
    driver.insert(sql, keys.into_iter().map(|(id, (digest, at))| params![id, digest, at]).collect())
}

/// Copies the keys of one store's log into another store's table.
pub fn copy_log(source: &mut dyn Driver, target: &mut dyn Driver) -> Result<()> {
    let mut recent = Recent::default();
    recent.load(source)?;
    upsert(target, recent.keys)
}

impl Transaction<'_> {
    /// Those of `keys` that have come before.
    pub fn seen(&mut self, keys: impl Iterator<Item = EventKey>, recent: &mut Recent) -> Result<HashSet<EventKey>> {
        let (ids, cutoff): (Vec<i64>, _) = (keys.map(|key| key.id).collect(), self.now - DAY);
        if ids.is_empty() {
            return Ok(HashSet::new());
        }
        recent.load(self.db)?;
        let buffered = |id: &i64| {
            recent.keys.get(id).filter(|(_, at)| *at > cutoff).map(|(digest, _)| EventKey { id: *id, digest: *digest })
        };
        let mut seen: HashSet<EventKey> = ids.iter().filter_map(buffered).collect();
        let rows = self.db.query("SELECT id, digest FROM seen WHERE id = ANY($1) AND at > $2", params![ids, cutoff])?;
        seen.extend(rows.iter().map(|row| EventKey { id: row.int(0), digest: row.int(1) }));
        Ok(seen)
    }

    pub fn remember(&mut self, keys: Vec<EventKey>, recent: &mut Recent) -> Result<()> {
        let keys: BTreeMap<i64, (i64, i64)> = keys.iter().map(|key| (key.id, (key.digest, self.now))).collect();
        if keys.len() < LOG_FROM_KEYS || self.db.is_shared() {
            return upsert(self.db, keys);
        }
        let packed: Vec<u8> =
            keys.iter().flat_map(|(id, (digest, _))| [id.to_be_bytes(), digest.to_be_bytes()]).flatten().collect();
        let (row, added) = (self.new_id()?, keys.len());
        self.db.execute("INSERT INTO seen_log VALUES ($1, $2, $3)", params![row, self.now, packed])?;
        recent.keys.extend(keys);
        recent.last_row = row;

        let due = recent.keys.len().saturating_sub(MAX_RECENT_KEYS).min(2 * added);
        let moved: Vec<_> = recent.keys.extract_if(recent.cursor.., |_, _| true).take(due).collect();
        recent.cursor = moved.last().map_or(recent.cursor, |(id, _)| *id);
        if moved.len() < due {
            // A round has ended, so all that was logged before it began has been moved.
            self.db.execute("DELETE FROM seen_log WHERE id <= $1", params![recent.round_began])?;
            (recent.cursor, recent.round_began) = (i64::MIN, recent.last_row);
        }
        upsert(self.db, moved)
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
