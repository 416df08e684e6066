//! Sharing out the room for FailedDeliveries. Nothing here does any I/O.

use std::collections::{BTreeMap, HashSet};

use crate::store::{Queue, QueueId};

/// The most objects that one step adds or removes.
const STEP: i64 = 100;

#[derive(Debug, Default, PartialEq)]
pub struct Plan {
    /// Resolved objects to delete, to make room.
    pub evict: BTreeMap<QueueId, i64>,
    /// Pending objects to take back into the store, because a cap was lowered.
    pub withdraw: BTreeMap<QueueId, i64>,
    pub show: BTreeMap<QueueId, i64>,
}

impl Plan {
    /// Resolved letters keep their events, so they also give way in these namespaces, which are short of bytes or quota.
    pub fn evict_where_short(&mut self, queues: &[&Queue], namespaces: &HashSet<String>) {
        for queue in queues.iter().filter(|queue| namespaces.contains(&queue.namespace)) {
            if queue.state.letters.shown_resolved > 0 {
                self.evict.insert(queue.id, queue.state.letters.shown_resolved.min(STEP));
            }
        }
    }
}

/// Room that a plan frees is used by the next plan, once the objects are really gone.
pub fn plan(queues: &[&Queue], shown_in_all: i64, max_in_all: i64) -> Plan {
    let mut plan = Plan::default();
    let mut free = max_in_all - shown_in_all;
    // How many more objects are wanted than the cap on all of them allows.
    let mut short = (-free).max(0);
    let mut queues = queues.to_vec();
    queues.sort_by_key(|queue| queue.state.letters.shown);
    let share =
        (STEP.min(free) / queues.iter().filter(|queue| queue.state.letters.waiting > 0).count().max(1) as i64).max(1);
    for queue in &queues {
        let (letters, limit) = (queue.state.letters, queue.state.dead_letters.limit);
        let evict = letters.shown_resolved.min(letters.shown + letters.waiting - limit).min(STEP);
        let withdraw = (letters.shown - letters.shown_resolved - limit).min(STEP);
        let wanted = letters.waiting.min(limit - letters.shown).min(share).max(0);
        let show = wanted.min(free).max(0);
        (free, short) = (free - show, short + wanted - show - evict.max(0) - withdraw.max(0));
        for (counts, count) in [(&mut plan.evict, evict), (&mut plan.withdraw, withdraw), (&mut plan.show, show)] {
            counts.extend((count > 0).then_some((queue.id, count)));
        }
    }
    for queue in queues.iter().rev() {
        let spare = (queue.state.letters.shown_resolved - plan.evict.get(&queue.id).unwrap_or(&0)).min(short).min(STEP);
        if spare > 0 {
            *plan.evict.entry(queue.id).or_default() += spare;
            short -= spare;
        }
    }
    if let (true, Some(largest)) =
        (free < 0 && plan == Plan::default(), queues.last().filter(|queue| queue.state.letters.shown > 0))
    {
        plan.withdraw.insert(largest.id, (-free).min(STEP));
    }
    plan
}

#[cfg(test)]
mod tests {
    use super::*;

    fn queue(id: QueueId, limit: i64, shown: i64, shown_resolved: i64, waiting: i64) -> Queue {
        let mut queue = Queue::default();
        let letters = &mut queue.state.letters;
        (letters.shown, letters.shown_resolved, letters.waiting) = (shown, shown_resolved, waiting);
        (queue.id, queue.state.dead_letters.limit) = (id, limit);
        queue
    }

    #[test]
    fn resolved_objects_give_way_under_either_cap() {
        let evicts = |counts: &[(i64, i64)]| Plan { evict: counts.iter().copied().collect(), ..Plan::default() };
        assert_eq!(plan(&[&queue(1, 5, 5, 3, 2)], 5, 100), evicts(&[(1, 2)]));
        assert_eq!(plan(&[&queue(1, 50, 10, 4, 0), &queue(2, 50, 0, 0, 3)], 10, 10), evicts(&[(1, 1)]));
        assert_eq!(plan(&[&queue(1, 5, 5, 0, 9)], 5, 100), Plan::default());
    }

    #[test]
    fn the_last_room_is_shared_and_a_lowered_cap_is_met() {
        assert_eq!(plan(&[&queue(1, 50, 6, 0, 40), &queue(2, 50, 0, 0, 40)], 6, 10).show, [(1, 2), (2, 2)].into());
        assert_eq!(plan(&[&queue(1, 2, 5, 0, 0)], 5, 100).withdraw, [(1, 3)].into());
        assert_eq!(plan(&[&queue(1, 50, 12, 0, 0)], 12, 10).withdraw, [(1, 2)].into());
    }
}
