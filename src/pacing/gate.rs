//! How many of a trigger's requests may start: its limit on open ones, its rate, its pause, and each replica's part.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::{Micros, NEVER, SECOND, micros};

/// A rate limit makes up for this much delay, so that the time a commit takes does not lower the rate.
const RATE_SLACK: Micros = 10_000;
const CONTEND_FOR: Micros = 200_000;
/// Replicas read the clock before they get their turn, so it can seem to go back this far when it has not.
const CLOCK_SLACK: Micros = SECOND;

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

/// It has a clock of its own, which is the wall clock except that it never goes back. Its instants, and the due times
/// of the trigger's deliveries, are on that clock. Its serde form is part of the store's format.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
#[serde(default)]
pub struct Gate {
    paused_until: Micros,
    /// When the last request was allowed to start, under a rate limit.
    last_start: Micros,
    /// A replica that has events to send and no request open, and until when the others leave it some places.
    contender: Option<(Replica, Micros)>,
    /// How far the wall clock has been set back, in all.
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

    /// A pause is never shortened.
    pub fn pause(&mut self, length: Duration, now: Micros) {
        self.paused_until = self.paused_until.max(now.saturating_add(micros(length)));
    }

    /// What a replica that has something to send may start now.
    pub fn ask(&mut self, pace: &Pace, open: Open, replica: Replica, now: Micros) -> Allowance {
        let free = pace.max_in_flight.saturating_sub(open.in_all);
        let earliest = self.next_start(pace).max(self.paused_until);
        let allowance = match interval(pace) {
            _ if free == 0 => Allowance { requests: 0, grows_at: NEVER },
            _ if earliest > now => Allowance { requests: 0, grows_at: earliest },
            Some(interval) => {
                let missed = (now - earliest).min(RATE_SLACK) / interval;
                Allowance { requests: free.min(1 + missed as usize), grows_at: NEVER }
            }
            None => Allowance { requests: free, grows_at: NEVER },
        };
        self.share(allowance, pace, open, replica, now)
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

    /// Counts requests that start now against the rate.
    pub fn start(&mut self, pace: &Pace, requests: usize, now: Micros) {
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

#[cfg(test)]
mod tests {
    use super::*;

    const NOON: Micros = 1_800_000_000 * SECOND;
    const HOUR: Micros = 3600 * SECOND;
    const PLAIN: Pace = Pace { max_in_flight: 8, interval: None, timeout: Duration::from_secs(10), ordered: true };

    fn at_rate(per_second: u32) -> Pace {
        Pace { interval: Some(Duration::from_secs(1) / per_second), ..PLAIN }
    }

    /// Starts all that it may, at each of these wall times. Returns how many that is.
    fn send(gate: &mut Gate, pace: &Pace, times: impl IntoIterator<Item = Micros>) -> usize {
        let mut sent = 0;
        for wall in times {
            gate.follow_clock(wall);
            let requests = gate.ask(pace, Open::default(), 1, gate.time(wall)).requests;
            gate.start(pace, requests, gate.time(wall));
            gate.mark_time(wall);
            sent += requests;
        }
        sent
    }

    fn ten_seconds(from: Micros) -> impl Iterator<Item = Micros> {
        (from..from + 10 * SECOND).step_by(3000)
    }

    #[test]
    fn a_rate_holds_however_often_it_is_asked_and_saves_nothing_up() {
        assert_eq!(send(&mut Gate::default(), &at_rate(5), ten_seconds(NOON)), 51);
        assert_eq!(send(&mut Gate::default(), &at_rate(1000), ten_seconds(NOON)), 10_010);
        assert_eq!(send(&mut Gate::default(), &at_rate(5), [NOON, NOON + HOUR, NOON + HOUR]), 2);
    }

    #[test]
    fn a_pause_ends_at_its_time_and_is_not_shortened() {
        let mut gate = Gate::default();
        gate.pause(Duration::from_secs(30), NOON);
        gate.pause(Duration::from_secs(1), NOON);
        let end = NOON + 30 * SECOND;
        assert_eq!(gate.ask(&PLAIN, Open::default(), 1, end - 1), Allowance { requests: 0, grows_at: end });
        assert_eq!(gate.ask(&PLAIN, Open { in_all: 3, own: 3 }, 1, end).requests, 5);
    }

    #[test]
    fn a_clock_that_is_set_back_holds_up_neither_a_rate_nor_a_pause() {
        let mut gate = Gate::default();
        send(&mut gate, &at_rate(5), ten_seconds(NOON));
        assert_eq!(send(&mut gate, &at_rate(5), ten_seconds(NOON - HOUR)), 50);

        let wall = NOON - HOUR + 10 * SECOND;
        gate.pause(Duration::from_secs(30), gate.time(wall));
        gate.mark_time(wall);
        gate.follow_clock(wall - HOUR);
        let allowance = gate.ask(&PLAIN, Open::default(), 1, gate.time(wall - HOUR));
        assert_eq!(gate.wall_time(allowance.grows_at), wall - HOUR + 30 * SECOND);
    }

    #[test]
    fn a_replica_that_finds_no_place_is_left_some() {
        let mut gate = Gate::default();
        assert_eq!(gate.ask(&PLAIN, Open { in_all: 8, own: 0 }, 2, NOON).requests, 0);
        assert_eq!(gate.ask(&PLAIN, Open { in_all: 5, own: 5 }, 1, NOON).requests, 1);
        assert_eq!(gate.ask(&PLAIN, Open { in_all: 6, own: 0 }, 2, NOON).requests, 2);
        assert_eq!(gate.ask(&PLAIN, Open { in_all: 5, own: 3 }, 1, NOON).requests, 3);
    }
}
