//! How long a busy writer lets a group fill.
//!
//! A commit writes a dozen pages whatever is in it, so under load it pays to wait. The wait is in step with the last
//! group, whose answers and claims are what brings the next messages. A quiet store never waits.

use std::time::Duration;

/// The writer sleeps this long between two looks, so that senders need not wake it.
pub const STEP: Duration = Duration::from_micros(100);
/// In posts and outcomes of the last group.
const BUSY: std::ops::RangeInclusive<usize> = 8..=64;
/// For each of those.
const LONGEST: Duration = Duration::from_micros(80);
const LONGEST_SILENCE: Duration = Duration::from_micros(25);
/// Waiting for more would leave the callers, or the receivers, with nothing to do during the commit.
const ENOUGH_POSTS: usize = 30;
const ENOUGH_OUTCOMES: usize = 60;

#[derive(Clone, Copy, Default)]
pub struct Size {
    pub posts: usize,
    pub outcomes: usize,
}

/// `silence` is the time since the last message.
pub fn should_wait(last: Size, gathered: Size, waited: Duration, silence: Duration) -> bool {
    let last = (last.posts + last.outcomes).min(*BUSY.end());
    BUSY.contains(&last)
        && gathered.posts < ENOUGH_POSTS
        && gathered.outcomes < ENOUGH_OUTCOMES
        && waited < LONGEST * last as u32
        && silence < LONGEST_SILENCE * last as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_busy_writer_waits_and_not_for_long() {
        let waits = |last, posts, waited, silence| {
            let size = |posts| Size { posts, outcomes: 0 };
            should_wait(size(last), size(posts), Duration::from_micros(waited), Duration::from_micros(silence))
        };
        assert!(!waits(7, 1, 0, 0));
        assert!(waits(8, 1, 100, 100));
        assert!(!waits(8, 1, 250, 250));
        assert!(waits(64, 29, 4000, 250));
        assert!(!waits(64, ENOUGH_POSTS, 0, 0));
        assert!(!waits(4096, 1, 6000, 0));
    }
}
