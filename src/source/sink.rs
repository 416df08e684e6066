//! The way from the leader's sources into the store.

use std::sync::Arc;

use crate::metrics::Metrics;
use crate::registry::Entry;
use crate::store::{Accepted, Batch, Checkpoints, NewEvent, Store, StoreError, Term};

/// What the leader's sources write through.
#[derive(Clone)]
pub struct Sink {
    pub store: Store,
    pub term: Term,
    pub metrics: Arc<Metrics>,
}

impl Sink {
    /// Queues events, and in the same transaction saves how far their source has got.
    pub(super) async fn commit(
        &self,
        entry: &Entry,
        events: Vec<NewEvent>,
        checkpoints: Checkpoints,
        squeeze: bool,
    ) -> Result<Accepted, StoreError> {
        let errors = events.iter().map(|event| event.filter_errors.len() as u64).sum();
        let (namespace, namespace_uid) = (entry.namespace.clone(), entry.namespace_uid.clone());
        let batch = Batch {
            namespace,
            namespace_uid,
            events,
            checkpoints: Some(checkpoints),
            term: Some(self.term),
            view: None,
            squeeze,
        };
        self.store.enqueue(batch).await.inspect(|_| entry.metrics.filter_errors.inc_by(errors))
    }
}
