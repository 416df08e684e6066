//! Duplicates: which event ids have come in the last 24 hours.
//!
//! In SQLite a random id costs the write of a whole page. So under load the ids are appended to a log instead, held in
//! memory, and moved to the table later in sorted runs.

use std::collections::{BTreeMap, HashSet};

use bytes::{Buf, BufMut, Bytes};

use crate::clock::{DAY, Micros};
use crate::store::Result;
use crate::store::db::{Driver, params, record};
use crate::store::model::EventKey;

const LOG_FROM_KEYS: usize = 6;
const MAX_RECENT_KEYS: usize = 65_536;
/// Each move also writes the pages at its two ends, and their parents.
const MOVED_AT_ONCE: usize = 256;
const PACKED_KEY_BYTES: usize = 16;

#[derive(Clone, Copy)]
struct Seen {
    digest: i64,
    at: Micros,
}

record! {
    struct LogRow { id: i64, at: Micros, keys: Bytes }
}

record! {
    struct SeenRow { id: i64, digest: i64 }
}

/// The keys of `seen_log` that may not be in `seen` yet. It is read back from the log after a start or a failed write.
#[derive(Default)]
pub struct Recent {
    loaded: bool,
    keys: BTreeMap<i64, Seen>,
    /// Keys are moved in the order of their ids, round and round, so that neighbours share a page's write.
    cursor: i64,
    /// The log's last row when this round began.
    round_began: i64,
    last_row: i64,
}

impl Recent {
    fn load(&mut self, db: &mut dyn Driver) -> Result<()> {
        if self.loaded || db.is_shared() {
            return Ok(());
        }
        for LogRow { id, at, keys } in db.select_readable("SELECT id, at, keys FROM seen_log ORDER BY id", params![])? {
            for mut key in keys.chunks_exact(PACKED_KEY_BYTES) {
                self.keys.insert(key.get_i64(), Seen { digest: key.get_i64(), at });
            }
            self.last_row = id;
        }
        self.loaded = true;
        Ok(())
    }

    /// Those of `keys` that have come before.
    pub fn find(
        &mut self,
        db: &mut dyn Driver,
        keys: impl Iterator<Item = EventKey>,
        now: Micros,
    ) -> Result<HashSet<EventKey>> {
        let ids: Vec<i64> = keys.map(|key| key.id).collect();
        let mut found = HashSet::new();
        if ids.is_empty() {
            return Ok(found);
        }
        self.load(db)?;
        let cutoff = now - DAY;
        for &id in &ids {
            if let Some(seen) = self.keys.get(&id).filter(|seen| seen.at > cutoff) {
                found.insert(EventKey { id, digest: seen.digest });
            }
        }
        let sql = "SELECT seen.id, digest FROM LIST($1) CROSS JOIN seen WHERE seen.id = list.value AND at > $2";
        for SeenRow { id, digest } in db.select_readable(sql, params![ids, cutoff])? {
            found.insert(EventKey { id, digest });
        }
        Ok(found)
    }

    pub fn remember(&mut self, db: &mut dyn Driver, keys: Vec<EventKey>, now: Micros) -> Result<()> {
        let keys: BTreeMap<i64, Seen> = keys.iter().map(|key| (key.id, Seen { digest: key.digest, at: now })).collect();
        if keys.len() < LOG_FROM_KEYS || db.is_shared() {
            return upsert(db, keys);
        }
        let mut packed = Vec::with_capacity(keys.len() * PACKED_KEY_BYTES);
        for (id, seen) in &keys {
            packed.put_i64(*id);
            packed.put_i64(seen.digest);
        }
        let (row, added) = (db.new_id()?, keys.len());
        db.execute("INSERT INTO seen_log VALUES ($1, $2, $3)", params![row, now, packed])?;
        self.keys.extend(keys);
        self.last_row = row;

        let due = match self.keys.len().saturating_sub(MAX_RECENT_KEYS) {
            0 => return Ok(()),
            excess => excess.min(2 * added).max(MOVED_AT_ONCE),
        };
        let moved: Vec<_> = self.keys.extract_if(self.cursor.., |_, _| true).take(due).collect();
        self.cursor = moved.last().map_or(self.cursor, |(id, _)| *id);
        if moved.len() < due {
            // A round has ended, so all that was logged before it began has been moved.
            db.execute("DELETE FROM seen_log WHERE id <= $1", params![self.round_began])?;
            self.cursor = i64::MIN;
            self.round_began = self.last_row;
        }
        upsert(db, moved)
    }
}

fn upsert(db: &mut dyn Driver, keys: impl IntoIterator<Item = (i64, Seen)>) -> Result<()> {
    let sql = "INSERT INTO seen VALUES ROWS ON CONFLICT (id) DO UPDATE SET digest = excluded.digest, at = excluded.at
               WHERE excluded.at >= seen.at";
    db.insert(sql, keys.into_iter().map(|(id, seen)| params![id, seen.digest, seen.at]).collect())
}

/// Copies the keys of one store's log into another store's table.
pub fn copy_log(source: &mut dyn Driver, target: &mut dyn Driver) -> Result<()> {
    let mut recent = Recent::default();
    recent.load(source)?;
    upsert(target, recent.keys)
}
