//! Below `/v1/namespaces/{namespace}/triggers/{name}`: `attempts`, one attempt by its id, and `deliveries`.

use http::StatusCode;
use tokio::sync::Semaphore;

use super::reply::{self, Refusal, Reply};
use crate::api::{AttemptResult, DeliveryQuerySpec, Question};
use crate::query::{self, MAX_LIMIT, QueryError};
use crate::registry::Registry;
use crate::store::Store;

const MAX_PAGE_BYTES: usize = 16 << 20;
/// A page can take several MiB while it is made.
static TURNS: Semaphore = Semaphore::const_new(2);

/// `rest` is the path after the trigger's name.
pub fn parse(trigger: &str, rest: &[&str], query: &str) -> Result<DeliveryQuerySpec, Refusal> {
    let mut spec = match rest {
        ["deliveries"] => DeliveryQuerySpec::about(trigger, Question::Deliveries),
        [_, id] => {
            let id = id.parse().map_err(|_| Refusal::new(StatusCode::BAD_REQUEST, "an attempt's id is a number"))?;
            return Ok(DeliveryQuerySpec { attempt: Some(id), ..DeliveryQuerySpec::about(trigger, Question::Attempt) });
        }
        _ => DeliveryQuerySpec::about(trigger, Question::Attempts),
    };
    for (key, value) in url::form_urlencoded::parse(query.as_bytes()) {
        let bad = |expected: &str| Refusal::new(StatusCode::BAD_REQUEST, format!("{key} must be {expected}"));
        let value = value.into_owned();
        match &*key {
            "limit" => {
                let limit = value.parse::<usize>().ok().filter(|limit| *limit > 0);
                spec.limit = Some(limit.ok_or_else(|| bad("a number from 1"))?.min(MAX_LIMIT) as i32);
            }
            "failed" => {
                let is_failed: bool = value.parse().map_err(|_| bad("true or false"))?;
                spec.result = is_failed.then_some(AttemptResult::Failed);
            }
            "continue" => spec.continue_ = Some(value),
            "id" => spec.id = Some(value),
            "type" => spec.event_type = Some(value),
            "since" => spec.since = Some(value),
            "until" => spec.until = Some(value),
            _ => {}
        }
    }
    Ok(spec)
}

pub async fn get(
    registry: &Registry,
    store: &Store,
    namespace: &str,
    spec: DeliveryQuerySpec,
) -> Result<Reply, Refusal> {
    let _turn = TURNS.acquire().await;
    store.flush_log().await;
    match query::answer(registry, store, namespace, &spec, MAX_PAGE_BYTES).await {
        Ok(answer) => Ok(reply::json(StatusCode::OK, &answer)),
        Err(QueryError::Malformed(cause)) => Err(Refusal::new(StatusCode::BAD_REQUEST, cause)),
        Err(QueryError::NotFound(cause)) => Err(Refusal::new(StatusCode::NOT_FOUND, cause)),
        Err(QueryError::Store(error)) => Err(error.into()),
    }
}
