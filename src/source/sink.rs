//! The way from the leader's sources into the store.

use std::sync::Arc;

use crate::metrics::Metrics;
use crate::store::{Store, Term};

/// What the leader's sources write through.
#[derive(Clone)]
pub struct Sink {
    pub store: Store,
    pub term: Term,
    pub metrics: Arc<Metrics>,
}
