//! One trigger's counters. They get their labels only for a scrape, as labelled ones would take 2 KiB for each trigger.

use std::sync::atomic::{AtomicU64, Ordering};

use prometheus::{IntCounterVec, Opts, Registry};

use super::series::{TRIGGER, register};

#[derive(Default)]
pub struct Count(AtomicU64);

impl Count {
    pub fn inc(&self) {
        self.inc_by(1);
    }

    pub fn inc_by(&self, more: u64) {
        self.0.fetch_add(more, Ordering::Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

#[derive(Default)]
pub struct TriggerMetrics {
    pub(super) successes: Count,
    pub(super) failures: Count,
    pub(super) given_up: Count,
    pub(super) dropped: Count,
    pub filter_errors: Count,
}

/// A live trigger, as a scrape needs it.
pub struct Scraped<'a> {
    pub namespace: &'a str,
    pub name: &'a str,
    pub is_ready: bool,
    pub metrics: &'a TriggerMetrics,
}

pub(super) fn add_counters<'a>(registry: &Registry, triggers: impl Iterator<Item = &'a Scraped<'a>>) {
    let counter = |name, help, labels: &[&str]| register(registry, IntCounterVec::new(Opts::new(name, help), labels));
    let attempts = counter("hookyard_attempts_total", "Attempts to deliver.", &["namespace", "trigger", "result"]);
    let given_up =
        counter("hookyard_failed_deliveries_total", "Deliveries that were given up after an attempt.", &TRIGGER);
    let dropped = counter("hookyard_dropped_total", "Deliveries dropped because onClientError is Drop.", &TRIGGER);
    let filter_errors = counter("hookyard_filter_errors_total", "Events on which the filter failed.", &TRIGGER);
    for &Scraped { namespace, name, metrics, .. } in triggers {
        attempts.with_label_values(&[namespace, name, "success"]).inc_by(metrics.successes.get());
        attempts.with_label_values(&[namespace, name, "failure"]).inc_by(metrics.failures.get());
        given_up.with_label_values(&[namespace, name]).inc_by(metrics.given_up.get());
        dropped.with_label_values(&[namespace, name]).inc_by(metrics.dropped.get());
        filter_errors.with_label_values(&[namespace, name]).inc_by(metrics.filter_errors.get());
    }
}
