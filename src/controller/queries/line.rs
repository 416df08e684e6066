//! Whose query is answered next. Each namespace has one answered at a time, and pays for it from a ration of time.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

/// What a namespace may spend at once. It comes back as time passes.
const RATION: Duration = Duration::from_secs(5);
/// So it gets at most 40 answers and 640 KiB a second, and a fifth of one thread's time.
const LEAST_COST: Duration = Duration::from_millis(25);
const BYTES_FOR_LEAST_COST: f64 = 16_384.0;
const COST_OF_TIME: u32 = 5;
/// Beyond these the oldest go unanswered.
const MOST_WAITING: usize = 500;

pub struct Line<Q>(HashMap<String, Account<Q>>);

struct Account<Q> {
    /// With their UIDs, oldest first.
    waiting: VecDeque<(String, Q)>,
    is_being_served: bool,
    /// When its ration will be whole again.
    whole_at: Option<Instant>,
}

impl<Q> Default for Line<Q> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<Q> Account<Q> {
    fn is_asking(&self) -> bool {
        !self.is_being_served && !self.waiting.is_empty()
    }
}

impl<Q> Line<Q> {
    pub fn add(&mut self, namespace: String, uid: String, query: Q) {
        self.remove(&namespace, &uid);
        let new = || Account { waiting: VecDeque::new(), is_being_served: false, whole_at: None };
        let waiting = &mut self.0.entry(namespace).or_insert_with(new).waiting;
        waiting.push_back((uid, query));
        if waiting.len() > MOST_WAITING {
            waiting.pop_front();
        }
    }

    pub fn remove(&mut self, namespace: &str, uid: &str) {
        if let Some(account) = self.0.get_mut(namespace) {
            account.waiting.retain(|(own, _)| own != uid);
        }
    }

    /// The newest query of the namespace that has spent least. After a flood, that is the one that someone still waits for.
    pub fn next(&mut self, now: Instant) -> Option<Q> {
        self.0.retain(|_, account| {
            account.is_being_served || !account.waiting.is_empty() || account.whole_at > Some(now)
        });
        let asking = self.0.values_mut().filter(|account| account.is_asking());
        let account =
            asking.min_by_key(|account| account.whole_at).filter(|account| account.whole_at <= Some(now + RATION))?;
        account.is_being_served = true;
        account.waiting.pop_back().map(|(_, query)| query)
    }

    /// When one that waits for its ration may go on.
    pub fn next_ration(&self) -> Option<Instant> {
        let whole_at =
            self.0.values().filter(|account| account.is_asking()).filter_map(|account| account.whole_at).min()?;
        Some(whole_at.checked_sub(RATION).unwrap_or(whole_at))
    }

    pub fn pay(&mut self, namespace: &str, bytes: usize, took: Duration, now: Instant) {
        let Some(account) = self.0.get_mut(namespace) else { return };
        let cost = LEAST_COST.max(LEAST_COST.mul_f64(bytes as f64 / BYTES_FOR_LEAST_COST)).max(took * COST_OF_TIME);
        // A store that hangs must not be paid for long after it is back.
        account.whole_at = Some(account.whole_at.unwrap_or(now).max(now) + cost.min(RATION / 4));
        account.is_being_served = false;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_spends_only_its_own_namespaces_ration() {
        let (mut line, now) = (Line::default(), Instant::now());
        for n in 0..1000 {
            line.add("flood".to_owned(), n.to_string(), n);
        }
        let mut answered = Vec::new();
        while let Some(n) = line.next(now) {
            assert_eq!(line.next(now), None, "one at a time");
            line.pay("flood", 100, Duration::ZERO, now);
            answered.push(n);
        }
        assert_eq!(answered, Vec::from_iter((799..1000).rev()));
        assert_eq!(line.next_ration(), Some(now + LEAST_COST));

        line.add("calm".to_owned(), "a".to_owned(), -1);
        assert_eq!([line.next(now + LEAST_COST), line.next(now + LEAST_COST)], [Some(-1), Some(798)]);
        line.pay("flood", 256 << 10, Duration::ZERO, now);
        assert_eq!(line.next_ration(), Some(now + 17 * LEAST_COST));
    }
}
