//! The delivery loop: every claim that the store hands out becomes a task, and ends as one settlement.
//!
//! There is no queue here. The store claims no more than each trigger may have open, so one trigger cannot get in
//! another's way.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::attempt::{Attempted, attempt};
use super::outbound::Outbound;
use super::sender::Sender;
use super::senders::Senders;
use crate::filter::Variables;
use crate::metrics::Metrics;
use crate::pacing::Signal;
use crate::registry::{Entry, Registry};
use crate::store::{Claim, Claims, Outcome, Settlement, Store};
use crate::trigger::FilterState;

/// Longer than the store's writer can wait for an unreachable database.
const STALLED_AFTER: Duration = Duration::from_secs(60);
/// Claims that were made before the store could know of a pause are put back for so long. Only the store knows of its end.
const LONGEST_OWN_PAUSE: Duration = Duration::from_millis(500);

/// When the loop last heard from the store. The store sends a sign of life every second.
pub struct Pulse(Mutex<Instant>);

impl Default for Pulse {
    fn default() -> Self {
        Self(Mutex::new(Instant::now()))
    }
}

impl Pulse {
    pub fn is_stalled(&self, now: Instant) -> bool {
        now.saturating_duration_since(*self.0.lock()) > STALLED_AFTER
    }
}

pub struct Dispatcher {
    pub store: Store,
    pub registry: Arc<Registry>,
    pub metrics: Arc<Metrics>,
    pub outbound: Arc<Outbound>,
    pub pulse: Arc<Pulse>,
}

impl Dispatcher {
    /// Runs until the store has wound down.
    pub async fn run(self, mut claims: Claims) {
        let mut senders = Senders::new(self.outbound.clone());
        let dispatcher = Arc::new(self);
        while let Some(group) = claims.recv().await {
            let now = Instant::now();
            *dispatcher.pulse.0.lock() = now;
            if group.is_empty() {
                senders.sweep(now);
            }
            for claim in group {
                let entry = dispatcher.registry.by_queue(claim.queue);
                let Some((prepared, entry)) = entry.and_then(|entry| Some((entry.sendable()?, entry))) else {
                    dispatcher.store.settle(Settlement::unattempted(claim, Outcome::Released));
                    continue;
                };
                let sender = senders.get(claim.queue, prepared, now);
                let dispatcher = dispatcher.clone();
                let deliver = async move { dispatcher.store.settle(dispatcher.deliver(&entry, &sender, claim).await) };
                crate::tasks::spawn_vital("delivery", deliver).detach();
            }
        }
    }

    async fn deliver(&self, entry: &Entry, sender: &Sender, mut claim: Claim) -> Settlement {
        let now = Instant::now();
        let paused = claim.progress.test.is_none() && entry.paused_until.lock().is_some_and(|until| until > now);
        if paused || claim.start_by.is_some_and(|latest| now > latest) {
            return Settlement::unattempted(claim, Outcome::Released);
        }

        if let (true, FilterState::Compiled(filter)) = (claim.progress.unfiltered, &sender.prepared.trigger.filter) {
            let verdict = filter.matches(&Variables::new(&claim.event));
            if verdict != Ok(true) {
                entry.metrics.filter_errors.inc_by(verdict.is_err().into());
                return Settlement::unattempted(claim, Outcome::Filtered(verdict.err()));
            }
        }

        let Some(Attempted { outcome, record, mut signal, took }) = attempt(sender, &mut claim).await else {
            return Settlement::unattempted(claim, Outcome::Released);
        };
        // A former destination has no say in the pace of the new one.
        if signal != Some(Signal::Success)
            && entry.sendable().is_some_and(|now| now.destination != sender.prepared.destination)
        {
            signal = None;
        }
        if let Some(Signal::Throttled(pause)) = signal {
            let mut until = entry.paused_until.lock();
            *until = (*until).max(Some(Instant::now() + pause.unwrap_or(Duration::MAX).min(LONGEST_OWN_PAUSE)));
        }
        self.metrics.count_attempt(&entry.metrics, &claim, &outcome, took);
        tracing::debug!(
            namespace = entry.namespace,
            trigger = entry.name,
            delivery = claim.progress.id,
            result = record.summary.result(),
            "attempt"
        );
        let mut settlement = Settlement::attempted(claim, outcome, record, signal);
        settlement.has_history = sender.prepared.trigger.policy.history > 0;
        settlement
    }
}
