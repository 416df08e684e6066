//! The attempt log, bounded by count and by age for each trigger.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::driver::params;
use super::transaction::Transaction;
use super::{Queue, QueueId, Result, Store};
use crate::api::AttemptSummary;
use crate::clock::micros;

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
    pub headers: Vec<(http::HeaderName, String)>,
    pub body: String,
    pub body_truncated: bool,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct LoggedResponse {
    #[serde(with = "pairs")]
    pub headers: Vec<(http::HeaderName, String)>,
    pub body: String,
    pub body_truncated: bool,
}

/// Headers as a JSON object.
mod pairs {
    use http::HeaderName;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(pairs: &[(HeaderName, String)], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(pairs.iter().map(|(name, value)| (name.as_str(), value)))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<(HeaderName, String)>, D::Error> {
        let map = super::BTreeMap::<String, String>::deserialize(deserializer)?;
        map.into_iter().map(|(name, value)| Ok((name.parse().map_err(serde::de::Error::custom)?, value))).collect()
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
    pub fn log(&mut self, records: Vec<(QueueId, Bytes)>) -> Result<()> {
        let (now, limit) = (self.now, self.options.attempt_log_limit);
        let mut rows = Vec::with_capacity(records.len());
        for (queue, record) in records {
            let state = &mut self.queue(queue)?.state;
            state.log_top += 1;
            rows.push(params![queue, state.log_top, now, record]);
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
        let age = micros(self.options.attempt_log_age);
        self.read(move |driver| {
            let oldest = driver.now()? - age;
            let sql = "SELECT number, record FROM attempts WHERE queue = $1 AND number < $2 AND at > $3 ORDER BY number DESC LIMIT $4";
            let rows = driver.query(sql, params![queue, before, oldest, limit])?;
            rows.iter().map(|row| Ok(AttemptRecord { id: Some(row.int(0)), ..row.json(1)? })).collect()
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
