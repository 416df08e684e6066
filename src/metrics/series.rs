//! What counters and gauges have in common.

use prometheus::core::Collector;

pub const TRIGGER: [&str; 2] = ["namespace", "trigger"];

pub fn register<M: Collector + Clone + 'static>(registry: &prometheus::Registry, metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("the metric's name and labels are valid");
    registry.register(Box::new(metric.clone())).expect("the metric's name is new");
    metric
}
