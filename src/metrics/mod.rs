//! Prometheus metrics. The only labels that vary are a trigger's namespace and name, and they go with the trigger.

mod counters;
mod scrape;

pub use counters::{Metrics, TriggerMetrics};
