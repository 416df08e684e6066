//! Starting again gently after a receiver has asked for a pause.
//!
//! Sending starts with one request, and widens as requests succeed. For a receiver that takes only a few at a time,
//! every pause would then begin with a wasted request. So such a pause is repeated unasked after as many successes,
//! and the receiver is tried for more only now and then.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::{Micros, SECOND, micros};

/// With no `Retry-After`, the pauses double from the first to the last.
const FIRST_PAUSE: Micros = SECOND;
const LAST_PAUSE: Micros = 60 * SECOND;
/// Beside a longer pause, or more successes, one wasted request does not matter.
const LONGEST_REST: Micros = 2 * SECOND;
const LARGEST_QUOTA: usize = 8;
const MOST_RESTS: u32 = 8;

/// Its serde form is part of the store's format.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
#[serde(default)]
pub struct Throttle {
    /// The length of the last pause.
    pause: Micros,
    /// Since the last pause or rest.
    successes: usize,
    /// How many the receiver took between the last two pauses.
    quota: usize,
    /// How many rests were planned at the last pause, and how many of them are left.
    rests: u32,
    rests_left: u32,
}

impl Throttle {
    /// Returns the length of the pause.
    pub fn begin_pause(&mut self, asked: Option<Duration>) -> Micros {
        let grown = if self.successes == 0 { self.pause.saturating_mul(2) } else { 0 };
        let pause = asked.map_or(grown.clamp(FIRST_PAUSE, LAST_PAUSE), micros);
        let is_worth_resting = (1..=LARGEST_QUOTA).contains(&self.successes) && pause <= LONGEST_REST;
        let rests = if is_worth_resting { (self.rests * 2).clamp(2, MOST_RESTS) } else { 0 };
        *self = Self { pause, successes: 0, quota: self.successes, rests, rests_left: rests };
        pause
    }

    /// Returns the length of the rest, if it is time for one.
    pub fn count_success(&mut self) -> Option<Micros> {
        self.successes += 1;
        if self.rests_left == 0 || self.successes < self.quota {
            return None;
        }
        self.rests_left -= 1;
        self.successes = 0;
        Some(self.pause)
    }

    /// How many requests may be open.
    pub fn width(&self) -> usize {
        let width = 1 + self.successes / 2;
        if self.rests_left > 0 { width.min(self.quota.saturating_sub(self.successes).max(1)) } else { width }
    }

    pub fn is_over(&self, max_in_flight: usize) -> bool {
        self.successes > LARGEST_QUOTA && self.width() >= max_in_flight
    }
}
