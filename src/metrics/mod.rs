//! Prometheus metrics. The only labels that vary are a trigger's namespace and name, and they go with the trigger.

mod counters;
mod scrape;
mod series;
mod trigger;

pub use counters::Metrics;
pub use trigger::{Scraped, TriggerMetrics};
