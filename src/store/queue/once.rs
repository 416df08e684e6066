//! The keys of `oncePer`. They are read and written under their queue's lock, so replicas agree on which event was first.

use std::collections::{HashMap, HashSet};

use crate::clock::Micros;
use crate::store::db::params;
use crate::store::model::{Queue, QueueId, Target, Term};
use crate::store::transaction::Transaction;
use crate::store::{Result, Store};

/// What a key is counted as, with its entries in two indexes.
pub const KEY_BYTES: i64 = 128;
const KEYS_AT_ONCE: i64 = 1000;

pub type Key = (QueueId, [u8; 16]);

pub fn key_of(target: &Target) -> Option<Key> {
    target.once.map(|once| (target.queue, once.digest))
}

/// What one transaction knows of the keys of its events.
#[derive(Default)]
pub struct Keys {
    /// Those that have a row, and whether it is still within its window.
    stored: HashMap<Key, bool>,
    new: HashSet<Key>,
}

impl Keys {
    pub fn read<'a>(transaction: &mut Transaction, targets: impl Iterator<Item = &'a Target>) -> Result<Self> {
        let windows: HashMap<Key, Micros> =
            targets.filter_map(|target| Some((key_of(target)?, target.once?.window))).collect();
        let mut keys = Self::default();
        if windows.is_empty() {
            return Ok(keys);
        }
        let sql = "SELECT CAST(at AS BIGINT) FROM once_keys WHERE queue = $1 AND digest = $2";
        let calls = windows.keys().map(|(queue, digest)| params![*queue, digest.to_vec()]).collect();
        for ((key, window), rows) in windows.iter().zip(transaction.db.select_each::<Micros>(sql, calls)?) {
            if let Some(at) = rows.first() {
                keys.stored.insert(*key, transaction.now.saturating_sub(*at) < *window);
            }
        }
        Ok(keys)
    }

    pub fn is_taken(&self, key: &Key) -> bool {
        self.new.contains(key) || self.stored.get(key) == Some(&true)
    }

    pub fn take(&mut self, keys: impl IntoIterator<Item = Key>) {
        self.new.extend(keys);
    }

    pub fn write(self, transaction: &mut Transaction) -> Result<()> {
        let (now, mut rows) = (transaction.now, Vec::with_capacity(self.new.len()));
        for key @ (id, digest) in &self.new {
            let queue = transaction.queue(*id)?;
            queue.state.once.oldest_key.get_or_insert(now);
            if !self.stored.contains_key(key) {
                queue.bytes += KEY_BYTES;
            }
            rows.push(params![*id, digest.to_vec(), now]);
        }
        if rows.is_empty() {
            return Ok(());
        }
        let sql = "INSERT INTO once_keys VALUES ROWS ON CONFLICT (queue, digest) DO UPDATE SET at = excluded.at";
        transaction.db.insert(sql, rows)
    }
}

/// Deletes some of the keys that were taken by `until`. Returns whether there were any.
pub fn delete(transaction: &mut Transaction, id: QueueId, until: Micros) -> Result<bool> {
    transaction.lock(vec![id])?;
    let sql = "DELETE FROM once_keys WHERE queue = $1 AND digest IN (
                   SELECT digest FROM once_keys WHERE queue = $1 AND at <= $2 ORDER BY at LIMIT $3) RETURNING queue";
    let deleted = transaction.db.query(sql, params![id, until, KEYS_AT_ONCE])?.len() as i64;
    let sql = "SELECT CAST(at AS BIGINT) FROM once_keys WHERE queue = $1 ORDER BY once_keys.at LIMIT 1";
    let oldest = transaction.db.select_one(sql, params![id])?;
    let queue = transaction.queue(id)?;
    queue.bytes -= deleted * KEY_BYTES;
    queue.state.once.oldest_key = oldest;
    Ok(deleted > 0)
}

impl Store {
    /// Deletes some of a queue's keys that are older than `window`. Returns whether there may be more.
    pub async fn expire_once_keys(&self, term: Term, queue: &Queue, window: Micros) -> Result<bool> {
        if queue.state.once.oldest_key.is_none_or(|oldest| crate::clock::now().saturating_sub(oldest) < window) {
            return Ok(false);
        }
        let id = queue.id;
        self.write(Some(term), move |transaction| delete(transaction, id, transaction.now - window)).await
    }
}
