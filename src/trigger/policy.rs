//! Retries, pace and limits, with the defaults applied.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Problem, Reason};
use crate::api::{self, OnClientError, Ordering, WebhookTriggerSpec};
use crate::pacing::{Breaker, Pace};

const DEFAULT_SCHEDULE: [u64; 8] = [1, 5, 30, 120, 600, 1800, 7200, 21_600];
const MAX_TIMEOUT: Duration = Duration::from_secs(120);
const DEFAULT_BREAKER: Breaker = Breaker { failures: 20, max_wait: Duration::from_secs(60) };
const PROBE_GAPS: RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(86_400);

#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    pub retries: Retries,
    pub on_client_error: OnClientError,
    pub pace: Pace,
    pub max_backlog: i64,
    pub dead_letters: DeadLetterPolicy,
    /// How long delivered events are kept, in microseconds. With 0 none is.
    pub history: i64,
    pub suspended: bool,
}

/// Its serde form is part of the store's format.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
pub struct DeadLetterPolicy {
    pub limit: i64,
    /// In microseconds.
    pub retention: i64,
}

impl Default for DeadLetterPolicy {
    fn default() -> Self {
        Self { limit: 500, retention: 30 * crate::clock::DAY }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Retries {
    Schedule(Vec<Duration>),
    Backoff { limit: usize, initial: Duration, factor: f64, max: Duration },
}

impl Retries {
    /// The wait before the next retry, when `spent` have been made.
    pub fn wait(&self, spent: usize) -> Option<Duration> {
        match self {
            Self::Schedule(waits) => waits.get(spent).copied(),
            Self::Backoff { limit, initial, factor, max } => (spent < *limit).then(|| {
                let growth = factor.powf(spent as f64).min(f64::MAX);
                Duration::try_from_secs_f64(initial.as_secs_f64() * growth).map_or(*max, |wait| wait.min(*max))
            }),
        }
    }
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            retries: Retries::Schedule(DEFAULT_SCHEDULE.map(Duration::from_secs).into()),
            on_client_error: OnClientError::DeadLetter,
            pace: Pace {
                max_in_flight: 32,
                interval: None,
                timeout: Duration::from_secs(10),
                ordered: true,
                breaker: None,
            },
            max_backlog: 1_000_000,
            dead_letters: DeadLetterPolicy::default(),
            history: 0,
            suspended: false,
        }
    }
}

impl Policy {
    /// The API server has checked the ranges. Values are clamped all the same, so that nothing here can panic.
    pub fn parse(spec: &WebhookTriggerSpec) -> Result<Self, Problem> {
        let parse = |field: &str, text: &String| {
            api::duration::parse(text).map_err(|cause| Problem::new(Reason::InvalidSpec, field, cause))
        };
        let optional = |field: &str, text: &Option<String>| text.as_ref().map(|text| parse(field, text)).transpose();
        let default = Self::default();
        let retry = spec.retry.clone().unwrap_or_default();
        let (delivery, letters) =
            (spec.delivery.clone().unwrap_or_default(), spec.dead_letter.clone().unwrap_or_default());
        let retries = match (retry.schedule, retry.backoff) {
            (Some(waits), _) => Retries::Schedule(
                waits.iter().map(|wait| parse("spec.retry.schedule", wait)).collect::<Result<_, _>>()?,
            ),
            (None, Some(backoff)) => Retries::Backoff {
                limit: backoff.limit.map_or(DEFAULT_SCHEDULE.len(), |limit| limit.max(0) as usize),
                initial: optional("spec.retry.backoff.initial", &backoff.initial)?.unwrap_or(Duration::from_secs(1)),
                factor: backoff.factor.unwrap_or(2.0).max(1.0),
                max: optional("spec.retry.backoff.max", &backoff.max)?.unwrap_or(Duration::from_secs(86_400)),
            },
            (None, None) => default.retries,
        };
        let mut breaker = None;
        if let Some(spec) = &delivery.circuit_breaker {
            let field = "spec.delivery.circuitBreaker.maxWait";
            let max_wait = optional(field, &spec.max_wait)?.unwrap_or(DEFAULT_BREAKER.max_wait);
            if !PROBE_GAPS.contains(&max_wait) {
                return Err(Problem::new(Reason::InvalidSpec, field, "must be from 100ms to 24h"));
            }
            let failures = spec.failures.map_or(DEFAULT_BREAKER.failures, |failures| failures.max(1) as u32);
            breaker = Some(Breaker { failures, max_wait });
        }
        Ok(Self {
            retries,
            on_client_error: retry.on_client_error.unwrap_or_default(),
            pace: Pace {
                max_in_flight: delivery
                    .max_in_flight
                    .map_or(default.pace.max_in_flight, |limit| limit.clamp(1, 1024) as usize),
                interval: delivery.rate_per_second.map(|rate| Duration::from_secs_f64(1.0 / rate.max(0.00001))),
                timeout: optional("spec.timeout", &spec.timeout)?.unwrap_or(default.pace.timeout).min(MAX_TIMEOUT),
                ordered: delivery.ordering.unwrap_or_default() == Ordering::Subject,
                breaker,
            },
            max_backlog: delivery.max_backlog.unwrap_or(default.max_backlog),
            dead_letters: DeadLetterPolicy {
                limit: letters.limit.map_or(default.dead_letters.limit, i64::from),
                retention: optional("spec.deadLetter.retention", &letters.retention)?
                    .map_or(default.dead_letters.retention, crate::clock::micros),
            },
            history: optional("spec.history.retention", &spec.history.clone().unwrap_or_default().retention)?
                .map_or(0, crate::clock::micros),
            suspended: spec.suspend.unwrap_or(false),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn backoff_grows_to_its_ceiling_and_ends() {
        let seconds = Duration::from_secs_f64;
        let retries = Retries::Backoff { limit: 10_000, initial: seconds(2.0), factor: 1.5, max: seconds(6.0) };
        let waits = [0, 1, 2, 3, 9999, 10_000].map(|spent| retries.wait(spent));
        assert_eq!(waits, [Some(2.0), Some(3.0), Some(4.5), Some(6.0), Some(6.0), None].map(|wait| wait.map(seconds)));
    }
}
