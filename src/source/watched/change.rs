//! What happened to an object between two states, and the event that tells of it.

use std::sync::{Arc, OnceLock};

use crate::api::Operation;
use crate::event::Event;
use crate::store::{ObjectState, Transition};
use crate::trigger::Watch;

pub struct Change<'a> {
    pub operation: Operation,
    pub object: &'a Arc<ObjectState>,
    /// For a Delete too, where it decides whether a selector matches.
    pub old: Option<&'a Arc<ObjectState>>,
    /// The resource version at which it happened, if that is known.
    pub version: Option<u128>,
    pub name: &'a str,
    /// Made when the first subscriber wants it, and the same for all, so that it is stored once.
    event: OnceLock<Arc<Event>>,
}

impl Change<'_> {
    /// `origin` is the event's `source`.
    pub fn event(&self, watch: &Watch, origin: &str) -> &Arc<Event> {
        let Self { operation, object, old, name, .. } = self;
        self.event.get_or_init(|| Arc::new(event(watch, *operation, origin, name, object, old.map(|old| &**old))))
    }
}

pub fn event(
    watch: &Watch,
    operation: Operation,
    origin: &str,
    name: &str,
    object: &ObjectState,
    old: Option<&ObjectState>,
) -> Event {
    let old = old.filter(|_| operation == Operation::Update).map_or("null", |old| old.object.get());
    let data = format!(r#"{{"operation":"{operation:?}","object":{},"oldObject":{old}}}"#, object.object.get());
    let id = format!("{}-{}", object.uid, if operation == Operation::Delete { "deleted" } else { &object.version });
    let event = Event::new(id, watch.event_type(operation), origin.to_owned(), data.into_bytes().into_boxed_slice());
    Event { subject: Some(name.to_owned()), ..event }
}

pub fn changes(Transition { old, new: sighting }: &Transition) -> Vec<Change<'_>> {
    let old = old.as_ref();
    let change = |operation, object| Change {
        operation,
        object,
        old: old.filter(|_| operation != Operation::Create),
        version: sighting.state.as_ref().and_then(|state| state.version.parse().ok()),
        name: &sighting.name,
        event: OnceLock::new(),
    };
    match (old, sighting.state.as_ref(), sighting.deleted) {
        (None, Some(new), false) => vec![change(Operation::Create, new)],
        (None, ..) => vec![],
        (Some(old), Some(last), true) if old.uid == last.uid => vec![change(Operation::Delete, last)],
        (Some(old), _, true) | (Some(old), None, _) => vec![change(Operation::Delete, old)],
        (Some(old), Some(new), false) if old.uid != new.uid => {
            vec![change(Operation::Delete, old), change(Operation::Create, new)]
        }
        (Some(old), Some(new), false) if old.version == new.version || old.digest == new.digest => vec![],
        (Some(_), Some(new), false) => vec![change(Operation::Update, new)],
    }
}
