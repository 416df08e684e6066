//! `GET /v1/namespaces/{namespace}/triggers/{name}/attempts`, and one attempt by its id.

use http::StatusCode;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use super::reply::{self, Refusal, Reply};
use crate::registry::Registry;
use crate::store::{AttemptQuery, AttemptRecord, Store};

const DEFAULT_LIMIT: usize = 50;
const MAX_LIMIT: usize = 200;
/// A narrowed page looks through at most this many attempts, and then tells the caller where to go on.
const MAX_SCANNED: usize = 1000;
/// A page can take several MiB while it is made.
static TURNS: Semaphore = Semaphore::const_new(2);

#[derive(Default, Deserialize, Serialize)]
pub struct AttemptPage {
    pub items: Vec<AttemptRecord>,
    /// Pass it as `?continue=` for older attempts.
    #[serde(rename = "continue", skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
}

pub async fn get(
    registry: &Registry,
    store: &Store,
    namespace: &str,
    name: &str,
    id: Option<&str>,
    query: &str,
) -> Result<Reply, Refusal> {
    let missing = |detail: String| Refusal::new(StatusCode::NOT_FOUND, detail);
    let entry = registry.by_name(namespace, name);
    let entry = entry
        .ok_or_else(|| missing(format!("namespace {namespace} has no trigger {:?}", crate::text::clip(name, 64))))?;
    if let Some(id) = id {
        let id: i64 = id.parse().map_err(|_| Refusal::new(StatusCode::BAD_REQUEST, "an attempt's id is a number"))?;
        let record = store
            .attempts(AttemptQuery { queue: entry.queue, before: id.saturating_add(1), limit: 1, only_failures: false })
            .await?
            .pop()
            .filter(|record| record.id == Some(id));
        return record
            .map(|record| reply::json(StatusCode::OK, &record))
            .ok_or_else(|| missing(format!("attempt {id} is not in the log")));
    }

    let (mut limit, mut before, mut failed, mut wanted_id) = (DEFAULT_LIMIT, i64::MAX, false, None);
    for (key, value) in url::form_urlencoded::parse(query.as_bytes()) {
        let bad = |expected: &str| Refusal::new(StatusCode::BAD_REQUEST, format!("{key} must be {expected}"));
        match &*key {
            "limit" => {
                limit = value
                    .parse::<usize>()
                    .ok()
                    .filter(|limit| *limit > 0)
                    .ok_or_else(|| bad("a number from 1"))?
                    .min(MAX_LIMIT)
            }
            "continue" if !value.is_empty() => {
                before = value.parse().map_err(|_| bad("the value that the last page gave"))?
            }
            "failed" => failed = value.parse().map_err(|_| bad("true or false"))?,
            "id" => wanted_id = Some(value.into_owned()),
            _ => {}
        }
    }
    let wanted = |AttemptRecord { summary, .. }: &AttemptRecord| {
        wanted_id.as_ref().is_none_or(|id| *id == summary.event_id || *id == summary.delivery_id)
    };
    let _turn = TURNS.acquire().await;
    let mut page = AttemptPage::default();
    let mut scanned = 0;
    loop {
        let query =
            AttemptQuery { queue: entry.queue, before, limit: limit.max(DEFAULT_LIMIT) + 1, only_failures: failed };
        let records = store.attempts(query).await?;
        if records.is_empty() {
            return Ok(reply::json(StatusCode::OK, &page));
        }
        for record in records {
            if page.items.len() == limit || scanned == MAX_SCANNED {
                page.next = Some(before.to_string());
                return Ok(reply::json(StatusCode::OK, &page));
            }
            (before, scanned) = (record.id.unwrap_or(0), scanned + 1);
            page.items.extend(Some(record).filter(wanted));
        }
    }
}
