//! When to look at each trigger again.

use std::collections::{BTreeSet, HashMap};
use std::time::Instant;

/// At most one timer for each id.
#[derive(Default)]
pub struct Timers {
    by_time: BTreeSet<(Instant, i64)>,
    by_id: HashMap<i64, Instant>,
}

impl Timers {
    pub fn set(&mut self, id: i64, at: Option<Instant>) {
        if let Some(old) = self.by_id.remove(&id) {
            self.by_time.remove(&(old, id));
        }
        if let Some(at) = at {
            self.by_id.insert(id, at);
            self.by_time.insert((at, id));
        }
    }

    pub fn first(&self) -> Option<Instant> {
        self.by_time.first().map(|(at, _)| *at)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<i64> {
        let (_, id) = *self.by_time.first().filter(|(at, _)| *at <= now)?;
        self.set(id, None);
        Some(id)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_new_time_replaces_the_old() {
        let (mut timers, start) = (Timers::default(), Instant::now());
        let after = |seconds| start + Duration::from_secs(seconds);
        for (id, at) in [(1, Some(after(1))), (2, Some(after(2))), (3, Some(after(1))), (1, Some(after(9))), (3, None)]
        {
            timers.set(id, at);
        }
        assert_eq!([timers.pop_due(after(5)), timers.pop_due(after(5))], [Some(2), None]);
        assert_eq!(timers.first(), Some(after(9)));
    }
}
