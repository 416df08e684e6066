//! Instants as the store keeps them: microseconds since the Unix epoch.

use std::time::Duration;

use jiff::Timestamp;

/// An instant, or the time between two.
pub type Micros = i64;

pub const SECOND: Micros = 1_000_000;
pub const NEVER: Micros = Micros::MAX;
pub const DAY: Micros = 86_400 * SECOND;

pub fn now() -> i64 {
    Timestamp::now().as_microsecond()
}

pub fn micros(duration: Duration) -> i64 {
    i64::try_from(duration.as_micros()).unwrap_or(i64::MAX)
}

/// The time from `now` until `then`, or zero if it has passed.
pub fn until(then: i64, now: i64) -> Duration {
    Duration::from_micros(u64::try_from(then.saturating_sub(now)).unwrap_or(0))
}

/// RFC 3339 in UTC, to the millisecond.
pub fn format(micros: i64) -> String {
    format!("{:.3}", Timestamp::from_microsecond(micros).unwrap_or(Timestamp::UNIX_EPOCH))
}
