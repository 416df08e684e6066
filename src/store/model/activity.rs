//! How many of a trigger's attempts succeeded and failed, over the last hour and day.

use serde::{Deserialize, Serialize};

use crate::clock::{Micros, SECOND};

const MINUTE: i64 = 60;
const HOUR: i64 = 3600;

/// The attempts of one minute or hour.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq)]
pub struct Tally {
    /// In Unix seconds.
    pub start: i64,
    pub succeeded: i64,
    pub failed: i64,
}

/// Oldest first. Those with no attempt are left out.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
#[serde(default)]
pub struct Activity {
    pub minutes: Vec<Tally>,
    pub hours: Vec<Tally>,
}

impl Tally {
    /// An empty one for the minute of `now`.
    pub fn minute_of(now: Micros) -> Self {
        Self { start: now / SECOND / MINUTE * MINUTE, ..Self::default() }
    }

    pub fn total(self) -> i64 {
        self.succeeded + self.failed
    }
}

impl Activity {
    /// Adds a minute, and forgets what is not in the last 60 minutes and 24 hours.
    pub fn add(&mut self, minute: Tally, now: Micros) {
        for (tallies, length, kept) in [(&mut self.minutes, MINUTE, 60), (&mut self.hours, HOUR, 24)] {
            let (start, latest) = (minute.start / length * length, now / SECOND / length * length);
            match tallies.binary_search_by_key(&start, |tally| tally.start) {
                Ok(at) => {
                    tallies[at].succeeded += minute.succeeded;
                    tallies[at].failed += minute.failed;
                }
                Err(at) => tallies.insert(at, Tally { start, ..minute }),
            }
            tallies.retain(|tally| tally.total() > 0 && tally.start > latest - kept * length && tally.start <= latest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn minutes_add_up_to_hours_and_both_age_out() {
        let mut activity = Activity::default();
        for minute in 0..3000 {
            let now = minute * MINUTE * SECOND;
            activity.add(Tally { succeeded: 2, failed: 1, ..Tally::minute_of(now) }, now);
        }
        assert_eq!([activity.minutes.len(), activity.hours.len()], [60, 24]);
        assert_eq!(activity.hours[0], Tally { start: 26 * HOUR, succeeded: 120, failed: 60 });
        activity.add(Tally::default(), 72 * HOUR * SECOND);
        assert_eq!([activity.minutes.len(), activity.hours.len()], [0, 1]);
    }
}
