//! The states of one alert.
//!
//! What is found out about an object only starts and stops timers. They run out in [`Alert::tick`] alone, which is called
//! only while the object's state is known to be current. That is why nothing fires for what has healed unseen.

use serde::{Deserialize, Serialize};

use super::message::{Message, Operation};
use crate::clock::{Micros, NEVER};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Timing {
    pub hold_for: Micros,
    pub keep_firing_for: Micros,
    pub repeat_every: Option<Micros>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Finding {
    Holds,
    /// It held when its entry started, and that is not to be announced.
    HeldAlready,
    Clear,
    /// The object is deleted, or no longer watched.
    Gone,
}

/// The numbers are part of the store's format.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
pub enum Phase {
    /// As if it fired, with nobody told.
    Silent = 0,
    Pending = 1,
    Firing = 2,
}

/// Its serde form is part of the store's format.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
pub struct Alert {
    pub phase: Phase,
    pub since: Micros,
    clear_since: Option<Micros>,
    announced_at: Micros,
    repeat: i64,
}

/// What is left of an alert, and what it says.
type Next = (Option<Alert>, Option<Message>);

impl Timing {
    /// A timer that this finding starts runs out within so long.
    pub fn longest_wait_after(self, finding: Finding) -> Option<Micros> {
        match finding {
            Finding::Holds => Some(self.hold_for).filter(|wait| *wait > 0).or(self.repeat_every),
            Finding::Clear => Some(self.keep_firing_for).filter(|wait| *wait > 0),
            Finding::HeldAlready | Finding::Gone => None,
        }
    }
}

impl Alert {
    pub fn find(old: Option<Self>, finding: Finding, timing: Timing, now: Micros) -> Next {
        let new = |phase| Self { phase, since: now, clear_since: None, announced_at: 0, repeat: 0 };
        match (old, finding) {
            (None, Finding::Holds) if timing.hold_for == 0 => new(Phase::Pending).fire(now),
            (None, Finding::Holds) => (Some(new(Phase::Pending)), None),
            (None, Finding::HeldAlready) => (Some(new(Phase::Silent)), None),
            (None, Finding::Clear | Finding::Gone) => (None, None),
            (Some(old), Finding::Holds | Finding::HeldAlready) => (Some(Self { clear_since: None, ..old }), None),
            (Some(old), Finding::Clear) if old.phase != Phase::Pending && timing.keep_firing_for > 0 => {
                (Some(Self { clear_since: old.clear_since.or(Some(now)), ..old }), None)
            }
            (Some(old), Finding::Clear | Finding::Gone) => old.end(),
        }
    }

    pub fn tick(self, timing: Timing, now: Micros) -> Next {
        match self.phase {
            _ if self.ends_at(timing) <= now => self.end(),
            _ if self.speaks_at(timing) > now => (Some(self), None),
            Phase::Firing => Self { repeat: self.repeat + 1, ..self }.fire(now),
            Phase::Pending | Phase::Silent => self.fire(now),
        }
    }

    /// When `tick` has something to do.
    pub fn due(self, timing: Timing) -> Micros {
        self.ends_at(timing).min(self.speaks_at(timing))
    }

    fn ends_at(self, timing: Timing) -> Micros {
        self.clear_since.map_or(NEVER, |since| since.saturating_add(timing.keep_firing_for))
    }

    fn speaks_at(self, timing: Timing) -> Micros {
        match (self.phase, timing.repeat_every) {
            (Phase::Pending, _) => self.since.saturating_add(timing.hold_for),
            (Phase::Firing, Some(every)) => self.announced_at.saturating_add(every),
            _ => NEVER,
        }
    }

    fn fire(self, now: Micros) -> Next {
        (Some(Self { phase: Phase::Firing, announced_at: now, ..self }), Some(self.message(Operation::Firing)))
    }

    fn end(self) -> Next {
        (None, (self.phase == Phase::Firing).then(|| self.message(Operation::Resolved)))
    }

    fn message(self, operation: Operation) -> Message {
        Message { operation, since: self.since, repeat: self.repeat }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A character for each instant: `+` holds, `=` held already, `-` is clear, `x` is gone, `.` only passes, and in `z`
    /// no timer runs. Returns `F`, a reminder's number or `R` under each that sends something.
    fn play(hold_for: Micros, keep_firing_for: Micros, repeat_every: Option<Micros>, story: &str) -> String {
        let (timing, mut alert) = (Timing { hold_for, keep_firing_for, repeat_every }, None::<Alert>);
        let mut step = |(now, sign): (usize, char)| {
            let now = now as Micros;
            let next = match (sign, alert) {
                ('+', _) => Alert::find(alert, Finding::Holds, timing, now),
                ('=', _) => Alert::find(alert, Finding::HeldAlready, timing, now),
                ('-', _) => Alert::find(alert, Finding::Clear, timing, now),
                ('x', _) => Alert::find(alert, Finding::Gone, timing, now),
                ('.', Some(old)) => {
                    assert_eq!(old.due(timing) > now, old.tick(timing, now) == (alert, None));
                    old.tick(timing, now)
                }
                _ => (alert, None),
            };
            alert = next.0;
            match next.1 {
                Some(Message { operation: Operation::Resolved, .. }) => 'R',
                Some(Message { repeat: 0, .. }) => 'F',
                Some(Message { repeat, .. }) => char::from(b'0' + repeat as u8),
                None => '.',
            }
        };
        story.chars().enumerate().map(&mut step).collect()
    }

    #[test]
    fn it_fires_once_it_has_lasted_and_never_for_a_blip() {
        assert_eq!(play(0, 0, None, "++.-.+x"), "F..R.FR");
        assert_eq!(play(3, 0, None, "+.-.++....-"), ".......F..R");
        assert_eq!(play(3, 9, None, "+zzzzz-....+zzzz."), "................F");
    }

    #[test]
    fn flapping_is_one_alert_and_a_deletion_ends_it_at_once() {
        assert_eq!(play(0, 3, None, "+-.+-.+--..+-x"), "F.........RF.R");
    }

    #[test]
    fn reminders_count_up_and_are_not_made_up_for() {
        assert_eq!(play(1, 0, Some(2), "+....zzzzz..-+."), ".F.1......2.R.F");
    }

    #[test]
    fn what_held_already_is_silent_until_it_is_over() {
        assert_eq!(play(0, 2, Some(1), "=.-+.-..+"), "........F");
        assert_eq!(play(0, 0, None, "+=-"), "F.R");
    }
}
