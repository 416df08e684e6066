//! The gauges that are read from the store at each scrape.

use std::collections::HashMap;
use std::time::Duration;

use prometheus::{GaugeVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder};

use super::counters::Metrics;
use super::series::{TRIGGER, register};
use super::trigger::{Scraped, add_counters};
use crate::clock::SECOND;
use crate::store::{Gauges, Queue, QueueId, Store};

const PATIENCE: Duration = Duration::from_secs(5);

impl Metrics {
    /// The text format. `triggers` are the live ones.
    pub async fn scrape(&self, store: Option<&Store>, triggers: HashMap<QueueId, Scraped<'_>>) -> String {
        let read = async { store?.gauges().await.ok() };
        let gauges = tokio::time::timeout(PATIENCE, read).await.ok().flatten();
        let vitals = store.map(Store::vitals).unwrap_or_default();

        let now = Registry::new();
        add_counters(&now, triggers.values());
        let is_up = gauges.is_some() && !vitals.writes_fail && !vitals.out_of_space;
        single(&now, "hookyard_store_up", "1 if the store answered this scrape and takes events.", is_up.into());
        single(
            &now,
            "hookyard_store_full",
            "1 while events are refused for want of space.",
            vitals.out_of_space.into(),
        );
        if let Some(volume) = vitals.volume {
            single(
                &now,
                "hookyard_store_capacity_bytes",
                "The volume's size, or --max-store-bytes if less is left of that.",
                volume.capacity,
            );
            single(&now, "hookyard_store_free_bytes", "What is left of the capacity.", volume.free);
        }
        if let Some((store, gauges)) = store.zip(gauges) {
            single(
                &now,
                "hookyard_namespace_limit_bytes",
                "--max-namespace-bytes.",
                store.options().max_namespace_bytes,
            );
            add_totals(&now, &gauges, &triggers);
            add_triggers(&now, &gauges, &triggers);
        }
        let mut text = String::new();
        for families in [self.gather(), now.gather()] {
            let _ = TextEncoder::new().encode_utf8(&families, &mut text);
        }
        text
    }
}

fn single(registry: &Registry, name: &str, help: &str, value: i64) {
    register(registry, IntGauge::new(name, help)).set(value);
}

fn add_totals(registry: &Registry, gauges: &Gauges, triggers: &HashMap<QueueId, Scraped<'_>>) {
    let deleted = gauges.queues.iter().filter(|queue| !triggers.contains_key(&queue.id));
    let orphaned = deleted.map(|queue| queue.state.letters.pending).sum();
    single(registry, "hookyard_store_size_bytes", "The store's size on disk.", gauges.size_in_bytes);
    single(registry, "hookyard_orphaned_dead_letters", "Pending dead letters of deleted triggers.", orphaned);
    single(
        registry,
        "hookyard_unreadable_rows",
        "Rows that could not be read, and are kept in the table set_aside.",
        gauges.set_aside,
    );

    let held =
        gauges.queues.iter().filter(|queue| queue.state.stranded_at.is_some() || queue.state.adopted_at.is_some());
    single(
        registry,
        "hookyard_held_events",
        "Waiting events and dead letters whose namespace is gone or replaced, or that wait for a trigger after an adoption.",
        held.map(|queue| queue.state.pending + queue.state.letters.pending).sum(),
    );

    let help = "What a namespace has in the store: kept until it is delivered or resolved, or spare, which gives way.";
    let bytes =
        register(registry, IntGaugeVec::new(Opts::new("hookyard_namespace_bytes", help), &["namespace", "part"]));
    for (namespace, usage) in &gauges.usage {
        bytes.with_label_values(&[namespace, "kept"]).set(usage.kept);
        bytes.with_label_values(&[namespace, "spare"]).set(usage.spare);
    }
}

fn add_triggers(registry: &Registry, gauges: &Gauges, triggers: &HashMap<QueueId, Scraped<'_>>) {
    let each = |name, help, value: &dyn Fn(&Queue) -> f64| {
        let series = register(registry, GaugeVec::new(Opts::new(name, help), &TRIGGER));
        for queue in gauges.queues.iter().filter(|queue| triggers.contains_key(&queue.id)) {
            series.with_label_values(&[&queue.namespace, &queue.name]).set(value(queue));
        }
    };
    each("hookyard_backlog", "Deliveries that wait or are being sent.", &|queue| queue.state.pending as f64);
    each("hookyard_dead_letters", "Pending dead letters, those that wait in the store included.", &|queue| {
        queue.state.letters.pending as f64
    });
    let now = crate::clock::now();
    each("hookyard_trigger_paused", "1 while the receiver has asked for a pause.", &|queue| {
        f64::from(queue.state.holds(now).paused_until.is_some())
    });
    each("hookyard_circuit_open", "1 while the circuit breaker lets one request go at a time.", &|queue| {
        f64::from(queue.state.holds(now).next_probe.is_some())
    });
    let alerts = Opts::new("hookyard_alerts", "Objects whose alert is pending or fires.");
    let alerts = register(registry, IntGaugeVec::new(alerts, &[TRIGGER[0], TRIGGER[1], "state"]));
    for queue in gauges.queues.iter().filter(|queue| triggers.contains_key(&queue.id) && queue.state.alerts.changes > 0)
    {
        for (state, count) in [("pending", queue.state.alerts.pending), ("firing", queue.state.alerts.firing)] {
            alerts.with_label_values(&[&queue.namespace, &queue.name, state]).set(count);
        }
    }
    each("hookyard_trigger_ready", "1 if the trigger is Ready.", &|queue| f64::from(triggers[&queue.id].is_ready));
    each("hookyard_oldest_pending_age_seconds", "How long the oldest event of the backlog has waited.", &|queue| {
        gauges.ages.get(&queue.id).map_or(0.0, |age| *age as f64 / SECOND as f64)
    });
}
