//! Holding back the lines of a trigger that makes them faster than its log keeps them.
//!
//! Most of those would be written only to be deleted a moment later. So they wait in memory, where newer ones push them
//! out, and what is left is written once a second. Successes and failures are judged apart, so a rare failure among
//! many successes is always written with its outcome.

use std::collections::{HashMap, VecDeque};

use super::table::Line;
use crate::store::model::QueueId;

/// Up to this many lines a second are never held back, however short the log is.
const MIN_RATE: usize = 1000;
const MAX_BYTES: usize = 8 << 20;

pub struct Held {
    limit: usize,
    /// By queue, and by whether they are failures.
    streams: HashMap<(QueueId, bool), Stream>,
    bytes: usize,
}

#[derive(Default)]
struct Stream {
    this_second: usize,
    last_second: usize,
    lines: VecDeque<Line>,
}

impl Held {
    pub fn new(limit: usize) -> Self {
        Self { limit, streams: HashMap::new(), bytes: 0 }
    }

    /// Counts a line, and says whether it should be held back.
    pub fn wants(&mut self, line: &Line) -> bool {
        let stream = self.streams.entry((line.queue, line.is_failure())).or_default();
        stream.this_second += 1;
        stream.this_second.max(stream.last_second) > self.limit.max(MIN_RATE)
    }

    pub fn push(&mut self, line: Line) {
        self.bytes += line.record.weight();
        let lines = &mut self.streams.entry((line.queue, line.is_failure())).or_default().lines;
        // The payload may be gone by the time that this is written.
        lines.push_back(Line { payload: 0, ..line });
        if lines.len() > self.limit
            && let Some(oldest) = lines.pop_front()
        {
            self.bytes -= oldest.record.weight();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    pub fn is_full(&self) -> bool {
        self.bytes > MAX_BYTES
    }

    pub fn take(&mut self) -> Vec<Line> {
        self.bytes = 0;
        self.streams.values_mut().flat_map(|stream| std::mem::take(&mut stream.lines)).collect()
    }

    pub fn next_second(&mut self) {
        self.streams.retain(|_, stream| {
            stream.last_second = std::mem::take(&mut stream.this_second);
            stream.last_second > 0 || !stream.lines.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::AttemptSummary;
    use crate::store::model::AttemptRecord;

    /// Returns how many were to be written at once.
    fn offer(held: &mut Held, status: i32, numbers: std::ops::Range<i64>) -> usize {
        let summary = AttemptSummary { status_code: Some(status), ..AttemptSummary::default() };
        let record = std::sync::Arc::new(AttemptRecord { summary, ..AttemptRecord::default() });
        let mut written = 0;
        for number in numbers {
            let line = Line { queue: 1, number, at: 0, record: record.clone(), payload: 0 };
            if held.wants(&line) { held.push(line) } else { written += 1 }
        }
        written
    }

    #[test]
    fn only_a_flood_is_held_back_and_only_while_it_lasts() {
        let mut held = Held::new(10);
        assert_eq!(offer(&mut held, 200, 0..5000), 1000);
        assert_eq!(offer(&mut held, 500, 5000..5001), 1);
        assert!(held.take().iter().map(|line| line.number).eq(4990..5000));
        held.next_second();
        assert_eq!(offer(&mut held, 200, 0..5), 0);
        held.next_second();
        assert_eq!((offer(&mut held, 200, 0..5), held.take().len(), held.is_empty()), (5, 5, true));
    }
}
