//! Letting the writer sleep until enough has come for it, rather than be woken by each message.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Count {
    pub posts: usize,
    pub outcomes: usize,
}

#[derive(Default)]
pub struct Arrivals {
    state: Mutex<State>,
    enough: Condvar,
}

#[derive(Default)]
struct State {
    last: Option<Instant>,
    /// How many more of either kind the writer is waiting for, or 0.
    wanted: Count,
}

impl Arrivals {
    pub fn note_post(&self) {
        self.note(|wanted| &mut wanted.posts);
    }

    pub fn note_outcome(&self) {
        self.note(|wanted| &mut wanted.outcomes);
    }

    fn note(&self, kind: fn(&mut Count) -> &mut usize) {
        let mut state = self.state.lock();
        state.last = Some(Instant::now());
        let wanted = kind(&mut state.wanted);
        if *wanted == 1 {
            self.enough.notify_one();
        }
        *wanted = wanted.saturating_sub(1);
    }

    /// The time since the last one.
    pub fn silence(&self) -> Duration {
        self.state.lock().last.map_or(Duration::MAX, |last| last.elapsed())
    }

    /// Returns when so many more of either kind have come, or after `limit`.
    pub fn wait_for(&self, wanted: Count, limit: Duration) {
        let mut state = self.state.lock();
        state.wanted = wanted;
        self.enough.wait_for(&mut state, limit);
        state.wanted = Count::default();
    }
}
