//! Watched objects' states, and how far a trigger has followed them.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

pub type FeedId = i64;
pub type FollowerId = i64;

/// Its serde form is part of the store's format.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct ObjectState {
    pub uid: String,
    pub version: String,
    /// Of everything whose change is an event.
    pub digest: String,
    pub labels: BTreeMap<String, String>,
    pub object: Box<RawValue>,
}

/// What a list or a watch said about one name.
#[derive(Clone, Debug)]
pub struct Sighting {
    /// `namespace/name`, or the name alone.
    pub name: String,
    /// `None` if a list no longer has it.
    pub state: Option<Arc<ObjectState>>,
    pub deleted: bool,
}

impl Sighting {
    /// The state that the object is left in, if it exists.
    pub fn living(&self) -> Option<&Arc<ObjectState>> {
        self.state.as_ref().filter(|_| !self.deleted)
    }

    pub fn bytes(&self) -> usize {
        self.state.as_ref().map_or(0, |state| state.object.get().len())
    }
}

/// A sighting, and what its follower knew of the name before.
#[derive(Debug)]
pub struct Transition {
    pub old: Option<Arc<ObjectState>>,
    pub new: Sighting,
}

/// How far a follower has got. The numbers are ids of the feed's states.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Position {
    /// It starts once the feed has been compared with a list.
    Unstarted,
    /// It is going through the objects that were there when it joined.
    Joining {
        seen: i64,
        joined: i64,
    },
    Behind {
        seen: i64,
    },
    /// It takes each change in the transaction that saves it.
    InStep,
}
