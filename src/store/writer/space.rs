//! Stopping intake while there is still room to drain.

use crate::store::db::{Driver, Volume};
use crate::store::transaction::usage;
use crate::store::{Result, StoreError};

/// A tenth of the volume is left for draining, up to this much.
const MAX_RESERVE: i64 = 256 << 20;
/// The log gives way when no more than a fiftieth is left for new events, up to this much.
const MAX_MARGIN: i64 = 32 << 20;

/// When a write has failed, how much is missing is not known. The log then gives this much at a time.
const FREED_AT_ONCE: i64 = 1 << 20;

/// How much more may be taken in.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Headroom {
    volume: Volume,
    bytes: i64,
}

impl Headroom {
    fn on(volume: Volume) -> Self {
        Self { volume, bytes: volume.free - (volume.capacity / 10).min(MAX_RESERVE) }
    }

    /// Draining may go past a limit, so it needs no reserve.
    fn under(limit: i64, used: i64) -> Self {
        Self { volume: Volume { capacity: limit, free: (limit - used).max(0) }, bytes: limit - used }
    }

    fn wanted_from_log(self) -> i64 {
        ((self.volume.capacity / 50).min(MAX_MARGIN) - self.bytes).max(0)
    }
}

pub struct Space {
    limit: Option<i64>,
    headroom: Option<Headroom>,
    grown_since_measured: i64,
    /// A write has failed for want of space, and the reserve has not been had again since.
    ran_out: bool,
}

impl Space {
    /// `limit` is on what all namespaces keep.
    pub fn new(limit: Option<i64>) -> Self {
        Self { limit, headroom: None, grown_since_measured: 0, ran_out: false }
    }

    pub fn is_out(&self) -> bool {
        self.ran_out || self.headroom.is_some_and(|headroom| headroom.bytes <= 0)
    }

    pub fn volume(&self) -> Option<Volume> {
        self.headroom.map(|headroom| headroom.volume)
    }

    /// How many bytes the log should give up.
    pub fn wanted_from_log(&self) -> i64 {
        if self.ran_out { FREED_AT_ONCE } else { self.headroom.map_or(0, Headroom::wanted_from_log) }
    }

    /// Returns whether it is time to measure again.
    pub fn grew(&mut self, bytes: i64) -> bool {
        self.grown_since_measured += bytes;
        self.headroom.is_some_and(|headroom| headroom.bytes > 0 && self.grown_since_measured > headroom.bytes / 4)
    }

    pub fn measure(&mut self, db: &mut dyn Driver) -> Result<()> {
        self.grown_since_measured = 0;
        let limited = self.limit.map(|limit| usage::total(db).map(|used| Headroom::under(limit, used))).transpose()?;
        self.headroom = db.volume()?.map(Headroom::on).into_iter().chain(limited).min_by_key(|headroom| headroom.bytes);
        Ok(())
    }

    /// Takes the reserve again, or more of it as the store has grown, and measures what is left.
    pub fn renew(&mut self, db: &mut dyn Driver) -> Result<()> {
        match db.keep_reserve() {
            Err(StoreError::NoSpace) => self.run_out(db),
            other => self.ran_out = other.map(|()| false)?,
        }
        self.measure(db)
    }

    /// A shared database has no reserve, so there each write is simply tried.
    pub fn run_out(&mut self, db: &mut dyn Driver) {
        self.ran_out = !db.is_shared();
        // If even this fails, so does the next write, and it is tried again.
        let _ = db.spend_reserve();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: i64 = 1 << 20;

    #[test]
    fn the_log_gives_way_before_intake_stops_and_that_before_the_volume_is_full() {
        let on = |capacity, free| Headroom::on(Volume { capacity: capacity * MIB, free: free * MIB });
        let state = |headroom: Headroom| (headroom.bytes > 0, headroom.wanted_from_log() / MIB);
        assert_eq!([on(100, 13), on(100, 11), on(100, 10)].map(state), [(true, 0), (true, 1), (false, 2)]);
        assert_eq!([on(10_240, 300), on(10_240, 256)].map(state), [(true, 0), (false, 32)]);
        assert_eq!([99, 100].map(|used| state(Headroom::under(100 * MIB, used * MIB))), [(true, 1), (false, 2)]);
    }
}
