//! How long a busy writer lets a group fill.
//!
//! A commit writes a dozen pages whatever is in it, so under load it pays to wait. The wait is in step with the last
//! group, whose answers and claims are what brings the next messages. A quiet store never waits.

use std::time::Duration;

use crate::store::arrivals::Count;

/// In posts and outcomes of the last group.
const BUSY: std::ops::RangeInclusive<usize> = 8..=64;
/// For each of those.
const LONGEST: Duration = Duration::from_micros(80);
const LONGEST_SILENCE: Duration = Duration::from_micros(25);
/// Waiting for more would leave the callers, or the receivers, with nothing to do during the commit.
const ENOUGH: Count = Count { posts: 38, outcomes: 64 };

/// What is still worth waiting for, and for how long. `silence` is the time since the last message.
pub fn patience(last: Count, gathered: Count, waited: Duration, silence: Duration) -> Option<(Count, Duration)> {
    let last = (last.posts + last.outcomes).min(*BUSY.end());
    let wanted = Count {
        posts: ENOUGH.posts.saturating_sub(gathered.posts),
        outcomes: ENOUGH.outcomes.saturating_sub(gathered.outcomes),
    };
    if !BUSY.contains(&last) || wanted.posts == 0 || wanted.outcomes == 0 {
        return None;
    }
    let left = (LONGEST * last as u32).checked_sub(waited)?.min((LONGEST_SILENCE * last as u32).checked_sub(silence)?);
    Some((wanted, left))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_busy_writer_waits_and_not_for_long() {
        let wait = |last, posts, waited, silence| {
            let (count, micros) = (|posts| Count { posts, outcomes: 0 }, Duration::from_micros);
            let patience = patience(count(last), count(posts), micros(waited), micros(silence));
            patience.map(|(wanted, limit)| (wanted.posts, limit.as_micros()))
        };
        assert_eq!(wait(7, 1, 0, 0), None);
        assert_eq!(wait(8, 1, 100, 50), Some((37, 150)));
        assert_eq!(wait(8, 1, 250, 250), None);
        assert_eq!(wait(64, 37, 5000, 0), Some((1, 120)));
        assert_eq!(wait(64, 38, 0, 0), None);
        assert_eq!(wait(4096, 1, 6000, 0), None);
    }
}
