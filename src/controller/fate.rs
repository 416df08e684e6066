//! What is to become of a queue whose trigger is not known. Nothing here does any I/O.
//!
//! Rows are erased at once only if their namespace was seen being deleted. One that is just not there, or is another
//! one, may be in the middle of a restore.

use crate::clock::{DAY, Micros};
use crate::cluster::Presence;
use crate::store::{Queue, QueueId};

pub const STRANDED_FOR: Micros = DAY;

#[derive(Clone, Debug, PartialEq)]
pub enum Fate {
    Keep,
    /// It was adopted, and its namespace has come with this UID.
    Rebind(String),
    /// It was adopted, and the trigger of its name has this queue already.
    HandOver(QueueId),
    Strand,
    /// It was stranded, and its namespace is back.
    Release,
    /// Its trigger is deleted, unless the API server still has it.
    Bury,
    /// With the cause.
    Erase(&'static str),
}

pub struct Facts<'a> {
    pub namespace: &'a Presence,
    /// See `Registry::was_in_sight`.
    pub was_in_sight: bool,
    /// The queue of the live trigger that has its name, in its namespace.
    pub namesake: Option<QueueId>,
    pub now: Micros,
}

pub fn of(queue: &Queue, Facts { namespace, was_in_sight, namesake, now }: Facts) -> Fate {
    let state = &queue.state;
    // After an adoption, GitOps or a restore may take a while to bring namespaces and triggers back.
    let adopted_within = |grace: Micros| state.adopted_at.is_some_and(|adopted| now - adopted < grace);
    match namespace {
        Presence::Live { uid } if queue.namespace_uid.is_empty() => Fate::Rebind(uid.clone()),
        _ if queue.namespace_uid.is_empty() => match adopted_within(state.dead_letters.retention.max(DAY)) {
            true => Fate::Keep,
            false => Fate::Erase("its namespace never came after the store was adopted"),
        },
        Presence::Live { uid } if *uid == queue.namespace_uid => match namesake {
            _ if state.stranded_at.is_some() => Fate::Release,
            Some(heir) if state.adopted_at.is_some() && state.deleted_at.is_none() => Fate::HandOver(heir),
            _ if adopted_within(DAY) => Fate::Keep,
            _ => Fate::Bury,
        },
        Presence::Terminating { uid } if *uid == queue.namespace_uid => Fate::Erase("its namespace was deleted"),
        _ => match state.stranded_at {
            None if was_in_sight => Fate::Erase("its namespace was deleted"),
            None => Fate::Strand,
            Some(stranded) if now - stranded < STRANDED_FOR => Fate::Keep,
            Some(_) => Fate::Erase("its namespace has been gone or replaced for 24 hours"),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_deletion_that_was_seen_erases_at_once() {
        let mut queue = Queue::default();
        queue.namespace_uid = "old".to_owned();
        let fate = |queue: &Queue, namespace: &Presence, was_in_sight, now| {
            of(queue, Facts { namespace, was_in_sight, namesake: None, now })
        };
        let [old, new] = ["old", "new"].map(str::to_owned);
        let gone = [Presence::Absent, Presence::Live { uid: new.clone() }, Presence::Terminating { uid: new }];
        for namespace in &gone {
            assert_eq!(fate(&queue, namespace, false, 0), Fate::Strand);
            assert!(matches!(fate(&queue, namespace, true, 0), Fate::Erase(_)));
        }
        assert!(matches!(fate(&queue, &Presence::Terminating { uid: old.clone() }, false, 0), Fate::Erase(_)));

        queue.state.stranded_at = Some(0);
        for namespace in &gone {
            assert_eq!(fate(&queue, namespace, true, DAY - 1), Fate::Keep);
            assert!(matches!(fate(&queue, namespace, false, DAY), Fate::Erase(_)));
        }
        assert_eq!(fate(&queue, &Presence::Live { uid: old }, false, 2 * DAY), Fate::Release);
    }
}
