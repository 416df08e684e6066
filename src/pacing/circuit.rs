//! The circuit breaker: after many failures in a row, one request at a time finds out when the receiver is back.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::{Micros, SECOND, micros};

const FIRST_GAP: Micros = SECOND;

/// A trigger's settings.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Breaker {
    pub failures: u32,
    pub max_wait: Duration,
}

/// A circuit that is open. Its serde form is part of the store's format.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
#[serde(default)]
pub struct Circuit {
    /// From the start of one probe to the start of the next, so that a probe which hangs does not delay the recovery.
    gap: Micros,
    next_probe: Micros,
}

impl Circuit {
    pub fn open(now: Micros) -> Self {
        Self { gap: FIRST_GAP, next_probe: now + FIRST_GAP }
    }

    pub fn probing_at(now: Micros) -> Self {
        Self { gap: FIRST_GAP / 2, next_probe: now }
    }

    pub fn next_probe(&self) -> Micros {
        self.next_probe
    }

    pub fn next_probe_mut(&mut self) -> &mut Micros {
        &mut self.next_probe
    }

    pub fn start_probe(&mut self, breaker: Breaker, now: Micros) {
        self.gap = self.gap.saturating_mul(2).min(micros(breaker.max_wait));
        self.next_probe = now.saturating_add(self.gap);
    }

    /// Shortens the gap in hand, if it is longer than the settings allow.
    pub fn obey(&mut self, breaker: Breaker) {
        let excess = (self.gap - micros(breaker.max_wait)).max(0);
        self.gap -= excess;
        self.next_probe -= excess;
    }
}
