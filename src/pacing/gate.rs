//! How many of a trigger's requests may start: its limit on open ones, its rate, what the receiver's answers call for,
//! and each replica's part.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::circuit::{Breaker, Circuit};
use super::throttle::Throttle;
use crate::clock::{Micros, NEVER, SECOND, micros};

/// A rate limit makes up for this much delay, so that the time a commit takes does not lower the rate.
const RATE_SLACK: Micros = 10_000;
const CONTEND_FOR: Micros = 200_000;
/// Replicas read the clock before they get their turn, so it can seem to go back this far when it has not.
const CLOCK_SLACK: Micros = SECOND;
/// This long after a pause, sending is as if there had been none.
const FORGET_PAUSE_AFTER: Micros = 600 * SECOND;
const MAX_CLOCK_LEAD: Micros = NEVER / 4;

/// A random number that names one process.
pub type Replica = u32;

/// How fast a trigger may send.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pace {
    pub max_in_flight: usize,
    /// The least time between the starts of two requests.
    pub interval: Option<Duration>,
    pub timeout: Duration,
    pub ordered: bool,
    pub breaker: Option<Breaker>,
}

/// What an attempt says about the receiver.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Signal {
    Success,
    Failure,
    /// With the pause that it asks for.
    Throttled(Option<Duration>),
}

/// What holds a trigger up, on the wall clock.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Holds {
    pub paused_until: Option<Micros>,
    /// Set while the circuit is open.
    pub next_probe: Option<Micros>,
}

/// A trigger's open requests.
#[derive(Clone, Copy, Debug, Default)]
pub struct Open {
    pub in_all: usize,
    /// Those of the replica that asks.
    pub own: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Allowance {
    pub requests: usize,
    /// When time alone will allow more.
    pub grows_at: Micros,
}

/// It has a clock of its own, which is the wall clock except that it never goes back and can skip ahead. Its instants,
/// and the due times of the trigger's deliveries, are on that clock. Its serde form is part of the store's format.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
#[serde(default)]
pub struct Gate {
    /// By the receiver's wish.
    paused_until: Micros,
    /// By our own.
    resting_until: Micros,
    #[serde(skip_serializing_if = "Option::is_none")]
    throttle: Option<Throttle>,
    failures_in_row: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    circuit: Option<Circuit>,
    /// When the last request was allowed to start, under a rate limit.
    last_start: Micros,
    /// A replica that has events to send and no request open, and until when the others leave it some places.
    contender: Option<(Replica, Micros)>,
    /// How far the wall clock has been set back and this one has skipped, in all.
    clock_lead: Micros,
    /// The latest time that this clock is known to have shown.
    clock_shown: Micros,
}

impl Gate {
    /// Takes note of a wall clock that has been set back. Call it before anything else.
    pub fn follow_clock(&mut self, wall: Micros) {
        let lost = self.clock_shown.max(self.last_start).saturating_sub(self.time(wall));
        if lost > CLOCK_SLACK {
            self.clock_lead = self.clock_lead.saturating_add(lost);
        }
    }

    /// Remembers the time, so that the clock will not go back behind it.
    pub fn mark_time(&mut self, wall: Micros) {
        self.clock_shown = self.clock_shown.max(self.time(wall));
    }

    pub fn time(&self, wall: Micros) -> Micros {
        wall.saturating_add(self.clock_lead)
    }

    pub fn wall_time(&self, time: Micros) -> Micros {
        if time == NEVER { NEVER } else { time.saturating_sub(self.clock_lead) }
    }

    /// Moves the clock on to `time`, which makes every delivery due that is by then. A rate, a pause and a circuit
    /// keep their wall times. Returns how far it has moved.
    pub fn skip_to(&mut self, time: Micros, wall: Micros) -> Micros {
        let skipped = time.saturating_sub(self.time(wall)).min(MAX_CLOCK_LEAD.saturating_sub(self.clock_lead)).max(0);
        let probe = self.circuit.as_mut().map(Circuit::next_probe_mut);
        let instants = [&mut self.clock_lead, &mut self.paused_until, &mut self.resting_until, &mut self.last_start];
        for instant in instants.into_iter().chain(probe) {
            *instant = instant.saturating_add(skipped);
        }
        skipped
    }

    /// Takes note of settings that have changed, and of time that has passed. Call it before `ask`.
    pub fn follow_settings(&mut self, pace: &Pace, now: Micros) {
        let is_old = now.saturating_sub(self.paused_until) > FORGET_PAUSE_AFTER;
        self.throttle.take_if(|throttle| is_old || throttle.is_over(pace.max_in_flight));
        match (&mut self.circuit, pace.breaker) {
            (Some(circuit), Some(breaker)) => circuit.obey(breaker),
            _ => self.circuit = None,
        }
    }

    pub fn rest(&mut self, length: Duration, now: Micros) {
        self.resting_until = self.resting_until.max(now.saturating_add(micros(length)));
    }

    /// Takes note of an attempt's end. Returns whether that has closed the circuit.
    pub fn hear(&mut self, signal: Signal, breaker: Option<Breaker>, now: Micros) -> bool {
        // Then the request was open when the pause began, or is a test.
        let is_paused = now < self.paused_until;
        match signal {
            Signal::Success => {
                if !is_paused && let Some(rest) = self.throttle.as_mut().and_then(Throttle::count_success) {
                    self.resting_until = now + rest;
                }
                self.failures_in_row = 0;
                return self.circuit.take().is_some();
            }
            Signal::Throttled(asked) if is_paused => {
                self.paused_until = self.paused_until.max(now.saturating_add(asked.map_or(0, micros)));
                return false;
            }
            Signal::Throttled(asked) => {
                self.paused_until = now.saturating_add(self.throttle.get_or_insert_default().begin_pause(asked));
            }
            Signal::Failure => {}
        }
        self.failures_in_row = self.failures_in_row.saturating_add(1);
        if self.circuit.is_none() && breaker.is_some_and(|breaker| self.failures_in_row >= breaker.failures) {
            self.circuit = Some(Circuit::open(now));
        }
        false
    }

    /// Ends a pause, and has an open circuit probed at once. Sending still starts with one request.
    pub fn end_waits(&mut self, now: Micros) {
        self.paused_until = self.paused_until.min(now);
        self.resting_until = 0;
        if self.throttle.is_some() {
            self.throttle = Some(Throttle::default());
        }
        if self.circuit.is_some() {
            self.circuit = Some(Circuit::probing_at(now));
        }
    }

    /// For a new destination.
    pub fn forget_receiver(&mut self) {
        let Self { last_start, contender, clock_lead, clock_shown, .. } = *self;
        *self = Self { last_start, contender, clock_lead, clock_shown, ..Self::default() };
    }

    pub fn is_probing(&self) -> bool {
        self.circuit.is_some()
    }

    pub fn holds(&self, wall: Micros) -> Holds {
        let mut gate = self.clone();
        gate.follow_clock(wall);
        Holds {
            paused_until: Some(gate.wall_time(gate.paused_until)).filter(|until| *until > wall),
            next_probe: gate
                .circuit
                .as_ref()
                .map(|circuit| gate.wall_time(circuit.next_probe().max(gate.paused_until))),
        }
    }

    /// What a replica that has something to send may start now.
    pub fn ask(&mut self, pace: &Pace, open: Open, replica: Replica, now: Micros) -> Allowance {
        let (width, next_probe) = match (&self.circuit, &self.throttle) {
            (Some(circuit), _) => (1, circuit.next_probe()),
            (None, Some(throttle)) => (throttle.width().min(pace.max_in_flight), 0),
            (None, None) => (pace.max_in_flight, 0),
        };
        let pace = &Pace { max_in_flight: width, ..*pace };
        let allowance = self.allow(pace, open, self.paused_until.max(self.resting_until).max(next_probe), now);
        self.share(allowance, pace, open, replica, now)
    }

    /// The same for a test event, which passes a pause and an open circuit.
    pub fn ask_for_test(&self, pace: &Pace, open: Open, now: Micros) -> Allowance {
        self.allow(pace, open, 0, now)
    }

    fn allow(&self, pace: &Pace, open: Open, not_before: Micros, now: Micros) -> Allowance {
        let free = pace.max_in_flight.saturating_sub(open.in_all);
        let earliest = self.next_start(pace).max(not_before);
        match interval(pace) {
            _ if free == 0 => Allowance { requests: 0, grows_at: NEVER },
            _ if earliest > now => Allowance { requests: 0, grows_at: earliest },
            Some(interval) => {
                let missed = (now - earliest).min(RATE_SLACK) / interval;
                Allowance { requests: free.min(1 + missed as usize), grows_at: NEVER }
            }
            None => Allowance { requests: free, grows_at: NEVER },
        }
    }

    /// A replica refills its places as its requests end, so under steady load the first one would keep them all.
    /// Another that finds none says so, and for a moment a quarter of them is left to it.
    fn share(&mut self, allowance: Allowance, pace: &Pace, open: Open, replica: Replica, now: Micros) -> Allowance {
        match self.contender.filter(|(_, until)| *until > now) {
            Some((other, until)) if other != replica && open.own > 0 => {
                let requests = allowance.requests.saturating_sub(pace.max_in_flight / 4);
                return Allowance { requests, grows_at: allowance.grows_at.min(until) };
            }
            None if open.own == 0 && open.in_all >= pace.max_in_flight => {
                self.contender = Some((replica, now + CONTEND_FOR));
            }
            Some((other, _)) if other != replica || allowance.requests == 0 => {}
            _ => self.contender = None,
        }
        allowance
    }

    /// Counts requests that start now against the rate, and as a probe.
    pub fn start(&mut self, pace: &Pace, requests: usize, now: Micros) {
        if let (Some(circuit), Some(breaker)) = (&mut self.circuit, pace.breaker)
            && requests > 0
            && circuit.next_probe() <= now
        {
            circuit.start_probe(breaker, now);
        }
        if let Some(interval) = interval(pace)
            && requests > 0
        {
            let first = self.next_start(pace).max(now - RATE_SLACK);
            self.last_start = first + interval * (requests as i64 - 1);
        }
    }

    /// The earliest start that the rate allows.
    pub fn next_start(&self, pace: &Pace) -> Micros {
        interval(pace).map_or(0, |interval| self.last_start.saturating_add(interval))
    }
}

fn interval(pace: &Pace) -> Option<Micros> {
    pace.interval.map(|interval| micros(interval).max(1))
}
