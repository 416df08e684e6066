//! Pages of the attempt log, and single attempts.

use super::answers::Page;
use super::paging::{Facts, Pager, QueryError, READ_AT_ONCE, bad_continue};
use super::size::shrink;
use crate::api::{AttemptResult, AttemptSummary, DeliveryQuerySpec};
use crate::store::{AttemptQuery, AttemptRecord, QueueId, Store};

pub async fn page(
    store: &Store,
    queue: QueueId,
    spec: &DeliveryQuerySpec,
    max_bytes: usize,
) -> Result<Page<AttemptRecord>, QueryError> {
    let mut pager = Pager::new(spec, max_bytes)?;
    let mut before = match spec.continue_.as_deref() {
        None | Some("") => i64::MAX,
        Some(token) => token.parse().map_err(|_| bad_continue())?,
    };
    let only_failures = spec.result == Some(AttemptResult::Failed);
    while !pager.is_tired() {
        let records = store.attempts(AttemptQuery { queue, before, limit: READ_AT_ONCE, only_failures }).await?;
        if records.is_empty() {
            return Ok(pager.finish(None));
        }
        for mut record in records {
            let id = record.id.unwrap_or(0);
            if pager.wants(&facts(&record.summary)) {
                if spec.brief == Some(true) {
                    (record.request, record.response) = (None, None);
                }
                shrink(&mut record, max_bytes);
                if !pager.add(record) {
                    return Ok(pager.finish(Some(before.to_string())));
                }
            }
            before = id;
        }
    }
    Ok(pager.finish(Some(before.to_string())))
}

fn facts(summary: &AttemptSummary) -> Facts<'_> {
    Facts {
        event_id: &summary.event_id,
        delivery_id: &summary.delivery_id,
        event_type: &summary.event_type,
        result: if summary.succeeded() { AttemptResult::Succeeded } else { AttemptResult::Failed },
        time: summary.time.parse::<jiff::Timestamp>().map_or(0, |time| time.as_microsecond()),
    }
}

pub async fn one(
    store: &Store,
    queue: QueueId,
    spec: &DeliveryQuerySpec,
    max_bytes: usize,
) -> Result<AttemptRecord, QueryError> {
    let id = spec.attempt.ok_or_else(|| QueryError::Malformed("attempt is required".to_owned()))?;
    let query = AttemptQuery { queue, before: id.saturating_add(1), limit: 1, only_failures: false };
    let found = store.attempts(query).await?.pop().filter(|record| record.id == Some(id));
    let mut record = found.ok_or_else(|| QueryError::NotFound(format!("attempt {id} is not in the log")))?;
    shrink(&mut record, max_bytes);
    Ok(record)
}
