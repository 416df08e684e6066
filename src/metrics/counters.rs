//! What this replica counts as it goes.

use std::time::Duration;

use prometheus::proto::MetricFamily;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts};

use super::series::register;
use super::trigger::TriggerMetrics;
use crate::clock;
use crate::store::{Claim, Outcome};

const REFUSALS: [&str; 9] = ["400", "401", "403", "404", "408", "413", "415", "429", "503"];

pub struct Metrics {
    registry: prometheus::Registry,
    refused: IntCounterVec,
    attempt_duration: Histogram,
    delivery_delay: Histogram,
    pub posted: IntCounter,
    pub duplicates: IntCounter,
    pub watched: IntCounter,
    pub scheduled: IntCounter,
    pub watch_restarts: IntCounter,
    pub relists: IntCounter,
    pub leader: IntGauge,
    pub failures: Failures,
}

/// Failed tries of the operator's own tasks, each of which is made again.
pub struct Failures {
    pub load: IntCounter,
    pub reconcile: IntCounter,
    pub dead_letters: IntCounter,
    pub clear_up: IntCounter,
}

impl Default for Metrics {
    fn default() -> Self {
        let registry = prometheus::Registry::new();
        let counter =
            |name, help, labels: &[&str]| register(&registry, IntCounterVec::new(Opts::new(name, help), labels));
        let histogram = |name, help, buckets: &[f64]| {
            register(&registry, Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets.into())))
        };
        let events = counter("hookyard_events_total", "Events taken in.", &["source", "result"]);
        let restarts = counter(
            "hookyard_watch_restarts_total",
            "Watches of triggers' kinds that broke, or had to list again.",
            &["reason"],
        );
        let refused =
            counter("hookyard_refused_requests_total", "API requests that were refused, by HTTP status.", &["code"]);
        REFUSALS.iter().for_each(|code| drop(refused.with_label_values(&[code])));
        let failures = counter("hookyard_task_failures_total", "Failed tries of the operator's own tasks.", &["task"]);
        Self {
            failures: Failures {
                load: failures.with_label_values(&["load"]),
                reconcile: failures.with_label_values(&["reconcile"]),
                dead_letters: failures.with_label_values(&["dead-letters"]),
                clear_up: failures.with_label_values(&["clear-up"]),
            },
            posted: events.with_label_values(&["posted", "accepted"]),
            duplicates: events.with_label_values(&["posted", "duplicate"]),
            watched: events.with_label_values(&["watched", "accepted"]),
            scheduled: events.with_label_values(&["scheduled", "accepted"]),
            watch_restarts: restarts.with_label_values(&["broken"]),
            relists: restarts.with_label_values(&["relist"]),
            attempt_duration: histogram(
                "hookyard_attempt_duration_seconds",
                "How long attempts take.",
                &[0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0, 120.0],
            ),
            delivery_delay: histogram(
                "hookyard_delivery_delay_seconds",
                "The time from taking an event in to its delivery.",
                &[0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 5.0, 30.0, 300.0, 3600.0, 21_600.0],
            ),
            leader: register(
                &registry,
                IntGauge::new("hookyard_leader", "1 if this replica watches, schedules and writes status."),
            ),
            refused,
            registry,
        }
    }
}

impl Metrics {
    pub fn count_refusal(&self, status: http::StatusCode) {
        self.refused.with_label_values(&[status.as_str()]).inc();
    }

    pub fn count_attempt(&self, trigger: &TriggerMetrics, claim: &Claim, outcome: &Outcome, took: Duration) {
        self.attempt_duration.observe(took.as_secs_f64());
        if *outcome == Outcome::Delivered { &trigger.successes } else { &trigger.failures }.inc();
        match outcome {
            Outcome::Delivered => {
                self.delivery_delay.observe(clock::until(clock::now(), claim.accepted_at).as_secs_f64())
            }
            _ if claim.progress.test.is_some() => {}
            Outcome::GiveUp(..) => trigger.given_up.inc(),
            Outcome::Dropped if claim.progress.letter.is_none() => trigger.dropped.inc(),
            _ => {}
        }
    }

    pub(super) fn gather(&self) -> Vec<MetricFamily> {
        self.registry.gather()
    }
}
