//! Events on their way in.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use bytes::Bytes;
use sha2::{Digest, Sha256};

use super::QueueId;
use crate::event::Event;
use crate::trigger::OnceKey;

/// Proof of leadership. A write that carries an old term is refused.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Term(pub(in crate::store) i64);

/// Events of one namespace that are stored together or not at all.
#[derive(Debug, Default)]
pub struct Batch {
    pub namespace: String,
    pub namespace_uid: String,
    pub events: Vec<NewEvent>,
    /// The last error of each filter that failed on one of the events.
    pub filter_messages: HashMap<QueueId, String>,
    pub checkpoints: Option<Checkpoints>,
    /// For what only the leader may write.
    pub term: Option<Term>,
    /// The namespace's view version that the sender has caught up with, if that is to be checked.
    pub view: Option<i64>,
    /// Take the batch if there is any room at all. It is for a change that cannot be split further.
    pub squeeze: bool,
    /// Its events count against the namespace already, so that limit does not refuse it.
    pub is_counted: bool,
}

#[derive(Debug)]
pub struct NewEvent {
    /// Batches that have the same `Arc` in one namespace and one transaction share a stored copy.
    pub event: Arc<Event>,
    /// With a key, the event is a duplicate if the key has come within 24 hours.
    pub key: Option<EventKey>,
    pub targets: Vec<Target>,
    /// The triggers whose filters failed on it.
    pub filter_errors: Vec<QueueId>,
}

#[derive(Clone, Copy, Debug)]
pub struct Target {
    pub queue: QueueId,
    pub max_backlog: i64,
    pub ordered: bool,
    /// The filter has not run yet, and must before the event is sent.
    pub unfiltered: bool,
    /// The event is suppressed if another with this key has gone to the queue within the window.
    pub once: Option<OnceKey>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Accepted {
    pub accepted: usize,
    pub duplicates: usize,
    pub deliveries: usize,
}

/// How far a source has got. It is saved with the deliveries that got it there.
#[derive(Clone, Debug)]
pub struct Checkpoints {
    pub queue: QueueId,
    pub source: String,
    /// The new state under each name, or `None` to forget the name.
    pub changes: BTreeMap<String, Option<Bytes>>,
}

impl NewEvent {
    pub fn new(event: Arc<Event>, key: Option<EventKey>) -> Self {
        Self { event, key, targets: Vec::new(), filter_errors: Vec::new() }
    }
}

impl Batch {
    pub(in crate::store) fn queues(&self) -> impl Iterator<Item = QueueId> {
        let targets = self.events.iter().flat_map(|event| &event.targets).map(|target| target.queue);
        let erring = self.filter_messages.keys().copied();
        targets.chain(erring).chain(self.checkpoints.as_ref().map(|checkpoints| checkpoints.queue))
    }

    pub(in crate::store) fn data_bytes(&self) -> usize {
        self.events.iter().map(|event| event.event.data.len()).sum()
    }

    pub(in crate::store) fn deliveries(&self) -> usize {
        self.events.iter().map(|event| event.targets.len()).sum()
    }
}

/// 112 bits of hash, and the id's last two bytes. Ids that count upward thus share a page of the table, and the store
/// keeps no id itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct EventKey {
    pub(in crate::store) id: i64,
    pub(in crate::store) digest: i64,
}

impl EventKey {
    /// `scope` is the UID within which ids must be unique.
    pub fn new(scope: &str, source: &str, id: &str) -> Self {
        let (stem, tail) = id.as_bytes().split_at(id.len().saturating_sub(2));
        let mut hasher = Sha256::new();
        for part in [scope.as_bytes(), source.as_bytes(), stem] {
            hasher.update((part.len() as u64).to_be_bytes());
            hasher.update(part);
        }
        hasher.update([tail.len() as u8]);
        let hash = hasher.finalize();
        let fold = |bytes: &[u8]| bytes.iter().fold(0_i64, |number, byte| number << 8 | i64::from(*byte));
        Self { id: fold(&hash[..6]) << 16 | fold(tail), digest: fold(&hash[8..16]) }
    }
}
