//! A delivery on its way out, and what became of it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::sparse::is_default;
use super::{AttemptRecord, MAX_LOGGED_BODY_BYTES, QueueId};
use crate::api::{AttemptSummary, FailureReason};
use crate::clock::Micros;
use crate::event::Event;
use crate::pacing::{Breaker, Place, Signal};

const HISTORY: usize = 5;
const EXCERPT_BYTES: usize = 512;

pub type RowId = i64;
/// 0 stands for none.
pub type PayloadId = i64;

/// What a delivery carries from one attempt to the next. Stored as JSON.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
pub struct Progress {
    pub id: String,
    /// Attempts so far, over all replays.
    #[serde(default, skip_serializing_if = "is_default")]
    pub attempts: i64,
    /// Retries spent since it was queued or replayed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub retries: usize,
    /// Throttled attempts since then that have cost none.
    #[serde(default, skip_serializing_if = "is_default")]
    pub throttled: usize,
    #[serde(default, skip_serializing_if = "is_default")]
    pub unfiltered: bool,
    /// For a test event, the request that it answers.
    #[serde(default, skip_serializing_if = "is_default")]
    pub test: Option<i64>,
    /// For a replay, the dead letter.
    #[serde(default, skip_serializing_if = "is_default")]
    pub letter: Option<i64>,
    /// For an event from the history, the request that sends it again.
    #[serde(default, skip_serializing_if = "is_default")]
    pub resend: Option<i64>,
    /// The last failed attempts.
    #[serde(default, skip_serializing_if = "is_default")]
    pub history: Vec<AttemptSummary>,
}

impl Progress {
    pub(in crate::store) fn new() -> Self {
        Self { id: uuid::Uuid::new_v4().to_string(), ..Self::default() }
    }
}

/// What the store must know of a delivery's row to change or remove it.
#[derive(Clone, Copy, Debug)]
pub struct Delivery {
    pub id: RowId,
    pub queue: QueueId,
    /// Its subject's hash, or 0 if it needs no order.
    pub subject: i64,
    pub payload: PayloadId,
    /// The event's bytes, wherever they are.
    pub size: i64,
    /// The row's part of its queue's bytes.
    pub counted: i64,
}

/// A delivery that this process must attempt and then settle.
#[derive(Debug)]
pub struct Claim {
    pub queue: QueueId,
    pub event: Arc<Event>,
    pub progress: Progress,
    pub accepted_at: Micros,
    /// The longest that the attempt may take.
    pub timeout: Duration,
    /// After this the claim could run out during the attempt, and it must be released instead.
    pub start_by: Option<Instant>,
    pub place: Place,
    /// Whether it goes before its time, to probe an open circuit.
    pub is_early: bool,
    /// When its trigger last delivered an event, on any replica.
    pub last_success_at: Option<Micros>,
    pub(in crate::store) delivery: Delivery,
    /// How many deliveries the event was stored for.
    pub(in crate::store) sharers: usize,
    pub(in crate::store) breaker: Option<Breaker>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Delivered,
    Retry(Duration),
    /// It is tried again as soon as the gate and its own due time allow, and no retry is spent.
    Spared,
    GiveUp(FailureReason, String),
    /// Refused by the receiver, under `onClientError: Drop`.
    Dropped,
    /// The filter ran late, and said no or failed.
    Filtered(Option<String>),
    /// Nothing was tried, and nothing is spent.
    Released,
}

impl Outcome {
    /// The least time until the next attempt, if there is to be one.
    pub fn delay(&self) -> Option<Duration> {
        match self {
            Self::Retry(delay) => Some(*delay),
            Self::Spared => Some(Duration::ZERO),
            _ => None,
        }
    }
}

/// It holds neither the event nor the claim's place in memory.
#[derive(Debug)]
pub struct Settlement {
    pub(in crate::store) delivery: Delivery,
    pub(in crate::store) progress: Progress,
    pub(in crate::store) outcome: Outcome,
    pub(in crate::store) attempt: Option<Arc<AttemptRecord>>,
    /// Whether the log should point to the payload for the request's body, and make no copy.
    pub(in crate::store) shares_body: bool,
    /// Whether the event goes into the history, if it was delivered.
    pub has_history: bool,
    pub(in crate::store) signal: Option<Signal>,
    pub(in crate::store) breaker: Option<Breaker>,
}

impl Settlement {
    pub fn unattempted(claim: Claim, outcome: Outcome) -> Self {
        Self {
            delivery: claim.delivery,
            progress: claim.progress,
            outcome,
            attempt: None,
            shares_body: false,
            has_history: false,
            signal: None,
            breaker: claim.breaker,
        }
    }

    /// `signal` is `None` if the attempt says nothing about the trigger's receiver.
    pub fn attempted(claim: Claim, outcome: Outcome, mut record: AttemptRecord, signal: Option<Signal>) -> Self {
        record.row = outcome.delay().map(|_| claim.delivery.id);
        let data = &claim.event.data;
        let logged = &data[..data.len().min(MAX_LOGGED_BODY_BYTES)];
        // Pointing keeps the whole event, so it pays only if the copies together would be larger.
        let shares_body = claim.sharers > 1
            && claim.sharers * logged.len() > data.len()
            && record.request.as_ref().is_some_and(|request| request.body == String::from_utf8_lossy(logged));
        Self { attempt: Some(Arc::new(record)), shares_body, signal, ..Self::unattempted(claim, outcome) }
    }

    /// The delivery's progress with this attempt counted, and not in its history.
    pub(in crate::store) fn counted_progress(&self) -> Progress {
        let mut progress = self.progress.clone();
        if self.attempt.is_some() {
            progress.attempts += 1;
            match (&self.outcome, self.signal) {
                (Outcome::Spared, Some(Signal::Throttled(_))) => progress.throttled += 1,
                (Outcome::Spared, _) => {}
                _ => progress.retries += 1,
            }
            progress.unfiltered = false;
        }
        progress
    }

    /// The same with the attempt in the history too.
    pub(in crate::store) fn full_progress(&self) -> Progress {
        let mut progress = self.counted_progress();
        if let Some(record) = &self.attempt {
            let page =
                record.response.as_ref().filter(|response| !response.body.is_empty() && !record.summary.succeeded());
            let response_excerpt = page.map(|response| crate::text::clip(&response.body, EXCERPT_BYTES).to_owned());
            progress.history.push(AttemptSummary { response_excerpt, ..record.summary.clone() });
            progress.history.drain(..progress.history.len().saturating_sub(HISTORY));
        }
        progress
    }
}
