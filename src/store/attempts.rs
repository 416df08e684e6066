//! The attempt log, bounded by count and by age for each trigger.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::driver::{ints, params};
use super::transaction::Transaction;
use super::{Queue, QueueId, Result, Store};
use crate::api::AttemptSummary;
use crate::clock::micros;

/// A typical record is just over half of a SQLite page, and would take a whole one. So there the records of one commit
/// share rows of up to this size. PostgreSQL would cut such a row into chunks again.
const PACK_BYTES: usize = 64 << 10;

/// One attempt, with secrets already masked. This is also the HTTP API's form.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
pub struct AttemptRecord {
    /// Its number in the trigger's log, which the store gives it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<i64>,
    #[serde(flatten)]
    pub summary: AttemptSummary,
    /// Absent if the request could not be rendered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request: Option<LoggedRequest>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub response: Option<LoggedResponse>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct LoggedRequest {
    pub method: String,
    pub url: String,
    #[serde(with = "pairs")]
    pub headers: Vec<(http::HeaderName, Bytes)>,
    pub body: String,
    pub body_truncated: bool,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct LoggedResponse {
    #[serde(with = "pairs")]
    pub headers: Vec<(http::HeaderName, Bytes)>,
    pub body: String,
    pub body_truncated: bool,
}

/// Headers as a JSON object.
mod pairs {
    use bytes::Bytes;
    use http::HeaderName;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(pairs: &[(HeaderName, Bytes)], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(pairs.iter().map(|(name, value)| (name.as_str(), String::from_utf8_lossy(value))))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<(HeaderName, Bytes)>, D::Error> {
        let map = super::BTreeMap::<String, String>::deserialize(deserializer)?;
        map.into_iter()
            .map(|(name, value)| Ok((name.parse().map_err(serde::de::Error::custom)?, value.into())))
            .collect()
    }
}

impl AttemptRecord {
    pub(super) fn encode(&self) -> Bytes {
        let mut bytes = Vec::with_capacity(2048 + self.request.as_ref().map_or(0, |request| request.body.len()));
        serde_json::to_writer(&mut bytes, self).expect("strings can be written to memory");
        bytes.into()
    }
}

impl Transaction<'_> {
    pub fn log(&mut self, mut records: Vec<(QueueId, Bytes)>) -> Result<()> {
        let (now, limit) = (self.now, self.options.attempt_log_limit);
        let pack_bytes = if self.db.is_shared() { 0 } else { PACK_BYTES };
        let mut rows = Vec::new();
        records.sort_by_key(|(queue, _)| *queue);
        for own in records.chunk_by(|a, b| a.0 == b.0) {
            let mut rest = own;
            while let [(queue, _), ..] = rest {
                let mut bytes = 0;
                let fitting = rest.iter().take_while(|(_, record)| {
                    bytes += record.len();
                    bytes <= pack_bytes
                });
                let (pack, after) = rest.split_at(fitting.count().max(1));
                let state = &mut self.queue(*queue)?.state;
                state.log_top += pack.len() as i64;
                rows.push(params![
                    *queue,
                    state.log_top,
                    now,
                    Vec::from_iter(pack.iter().map(|(_, record)| &record[..])).join(&b'\n')
                ]);
                rest = after;
            }
        }
        self.db.insert("INSERT INTO attempts VALUES ROWS", rows)?;
        for Queue { id, state, .. } in
            self.queues.values_mut().filter(|queue| queue.state.log_top - queue.state.log_floor > limit)
        {
            let floor = std::mem::replace(&mut state.log_floor, state.log_top - limit);
            self.db.execute(
                "DELETE FROM attempts WHERE queue = $1 AND number > $2 AND number <= $3",
                params![*id, floor, state.log_floor],
            )?;
        }
        Ok(())
    }
}

impl Store {
    /// Up to `limit` attempts whose ids are below `before`, newest first.
    pub async fn attempts(&self, queue: QueueId, before: i64, limit: i64) -> Result<Vec<AttemptRecord>> {
        let (age, kept) = (micros(self.options.attempt_log_age), self.options.attempt_log_limit);
        self.read(move |driver| {
            let oldest = driver.now()? - age;
            let top = ints(driver.query("SELECT max(number) FROM attempts WHERE queue = $1", params![queue])?).pop().unwrap_or(0);
            let last = top.min(before.saturating_sub(1)).max(0);
            let wanted = (last - limit).max(top - kept) + 1..=last;
            // The row that holds the last one wanted is the first that is numbered no lower.
            let sql = "SELECT number, record FROM attempts WHERE queue = $1 AND number >= $2 AND at > $4
                       AND number <= (SELECT min(number) FROM attempts WHERE queue = $1 AND number >= $3) ORDER BY number DESC";
            let mut records = Vec::new();
            for row in driver.query(sql, params![queue, *wanted.start(), last, oldest])? {
                let pack = row.blob(1);
                for (id, line) in (0..=row.int(0)).rev().zip(pack.rsplit(|byte| *byte == b'\n')).filter(|(id, _)| wanted.contains(id)) {
                    records.push(AttemptRecord { id: Some(id), ..serde_json::from_slice(line)? });
                }
            }
            Ok(records)
        })
        .await
    }

    /// Deletes the attempts that are too old from a queue's log.
    pub async fn expire_attempts(&self, queue: &Queue) -> Result<()> {
        let (id, age) = (queue.id, micros(self.options.attempt_log_age));
        let sql = "SELECT at FROM attempts WHERE queue = $1 ORDER BY number LIMIT 1";
        let any = self.read(move |driver| {
            Ok(driver.query(sql, params![id])?.first().map(|row| row.int(0)).zip(Some(driver.now()?)))
        });
        if any.await?.is_some_and(|(oldest, now)| oldest <= now - age) {
            let sql = "DELETE FROM attempts WHERE queue = $1 AND at <= $2";
            self.write(None, move |transaction| {
                transaction.queue(id)?;
                transaction.db.execute(sql, params![id, transaction.now - age])
            })
            .await?;
        }
        Ok(())
    }
}
