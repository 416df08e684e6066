//! Answering questions about a trigger's log and queue. The HTTP API and DeliveryQueries both come here.

mod answers;
mod attempts;
mod delivery;
mod paging;
mod size;
mod waiting;

use serde_json::{Value, json};

pub use answers::*;
pub use paging::{MAX_LIMIT, QueryError};
pub use size::{MAX_ANSWER_BYTES, size_in_cluster};

use crate::api::{DeliveryQuerySpec, Question};
use crate::registry::Registry;
use crate::store::Store;
use crate::text::clip;

/// The namespace is the caller's, and nothing in `spec` can lead out of it. `max_bytes` bounds the answer.
pub async fn answer(
    registry: &Registry,
    store: &Store,
    namespace: &str,
    spec: &DeliveryQuerySpec,
    max_bytes: usize,
) -> Result<Value, QueryError> {
    let entry = || {
        let name = spec.trigger_name.as_deref().unwrap_or_default();
        let missing = || QueryError::NotFound(format!("namespace {namespace} has no trigger {:?}", clip(name, 64)));
        registry.by_name(namespace, name).ok_or_else(missing)
    };
    Ok(match spec.ask {
        Question::Attempts => json!(attempts::page(store, entry()?.queue, spec, max_bytes).await?),
        Question::Attempt => json!(attempts::one(store, entry()?.queue, spec, max_bytes).await?),
        Question::Deliveries => json!(waiting::page(store, &*entry()?, spec, max_bytes).await?),
        Question::Delivery => json!(delivery::find(store, &*entry()?, spec, max_bytes).await?),
        Question::Counts => json!(counts(registry, store, namespace, spec).await?),
    })
}

async fn counts(
    registry: &Registry,
    store: &Store,
    namespace: &str,
    spec: &DeliveryQuerySpec,
) -> Result<Counts, QueryError> {
    let names = spec.trigger_name.iter().chain(spec.trigger_names.iter().flatten());
    let entries = Vec::from_iter(names.filter_map(|name| registry.by_name(namespace, name)));
    let mut counts = Counts::default();
    if entries.is_empty() {
        return Ok(counts);
    }
    let mut by_queue = store.activity(entries.iter().map(|entry| entry.queue).collect()).await?;
    for entry in entries {
        let Some(mut activity) = by_queue.remove(&entry.queue) else { continue };
        if spec.brief == Some(true) {
            activity.hours.clear();
        }
        counts.triggers.insert(entry.name.clone(), activity);
    }
    Ok(counts)
}
