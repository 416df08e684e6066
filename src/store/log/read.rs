//! Reading the log.

use bytes::Bytes;

use super::table::FAILURE;
use crate::api::AttemptSummary;
use crate::clock::micros;
use crate::store::db::{Driver, params, record};
use crate::store::model::{AttemptRecord, MAX_LOGGED_BODY_BYTES, QueueId};
use crate::store::{Options, Result, Store};

/// Attempts whose ids are below `before`, newest first.
#[derive(Clone, Copy, Debug)]
pub struct AttemptQuery {
    pub queue: QueueId,
    pub before: i64,
    pub limit: usize,
    pub only_failures: bool,
}

record! {
    /// A row may have several attempts as lines of JSON, and `number` is that of the last.
    struct Stored { number: i64, failed: i64, record: Bytes, body: Option<Bytes> }
}

impl Store {
    /// In a flood, up to a second's are left out unless `flush_log` comes first.
    pub async fn attempts(&self, query: AttemptQuery) -> Result<Vec<AttemptRecord>> {
        let options = self.0.options.clone();
        self.read(move |db| read(db, &options, query)).await
    }

    pub async fn recent_attempts(&self, queue: QueueId, limit: usize) -> Result<Vec<AttemptSummary>> {
        let query = AttemptQuery { queue, before: i64::MAX, limit, only_failures: false };
        Ok(self.attempts(query).await?.into_iter().map(|record| record.summary).collect())
    }
}

fn read(db: &mut dyn Driver, options: &Options, query: AttemptQuery) -> Result<Vec<AttemptRecord>> {
    let AttemptQuery { queue, before, limit, only_failures } = query;
    let oldest = db.now()? - micros(options.attempt_log_age);
    // The row that holds the last one wanted may be the first that is numbered higher.
    let sql = "SELECT coalesce((SELECT min(number) FROM attempts WHERE queue = $1 AND number >= $2), $2)";
    let mut last_row = db.number(sql, params![queue, before.saturating_sub(1)])?;
    let top = db.number("SELECT coalesce(max(number), 0) FROM attempts WHERE queue = $1", params![queue])?;
    let sql = "SELECT number, failed, record, (SELECT substr(data, 1, CAST($6 AS INT)) FROM payloads WHERE id = payload) AS body
               FROM attempts WHERE queue = $1 AND number <= $2 AND at > $3 AND failed >= $4 ORDER BY number DESC LIMIT $5";
    let mut records = Vec::new();
    while records.len() < limit {
        let wanted = (limit - records.len() + 1).min(64) as i64;
        let values = params![queue, last_row, oldest, only_failures, wanted, MAX_LOGGED_BODY_BYTES as i64];
        let rows = db.select_readable::<Stored>(sql, values)?;
        let Some(last) = rows.last() else { break };
        last_row = last.number - 1;
        for row in rows {
            for (id, line) in (0..=row.number).rev().zip(row.record.rsplit(|byte| *byte == b'\n')) {
                let is_kept = row.failed == FAILURE || id > top - options.attempt_log_limit;
                if id < before && is_kept && records.len() < limit {
                    records.extend(
                        parse(id, line, row.body.as_deref())
                            .filter(|record| !only_failures || !record.summary.succeeded()),
                    );
                }
            }
        }
    }
    Ok(records)
}

fn parse(id: i64, line: &[u8], body: Option<&[u8]>) -> Option<AttemptRecord> {
    let Ok(mut record) = serde_json::from_slice::<AttemptRecord>(line) else {
        crate::warn_calmly!(id, "an attempt in the log cannot be read, and is passed over");
        return None;
    };
    record.id = Some(id);
    if let (Some(request), Some(body)) = (&mut record.request, body) {
        request.body = String::from_utf8_lossy(body).into_owned();
    }
    Some(record)
}
