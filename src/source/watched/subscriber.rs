//! One trigger's interest in one watch: it turns sightings into events by comparing them with its saved states.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use kube::core::SelectorExt;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::object::{Sighting, State};
use crate::api::Operation;
use crate::cluster::Scope;
use crate::event::Event;
use crate::registry::Entry;
use crate::source::matching::Matcher;
use crate::source::{Health, Sink};
use crate::store::{Checkpoints, EventKey, Result, StoreError};
use crate::trigger::Watch;

/// Saved once the first list is complete. It sorts before every object's name, so it is the first to be forgotten.
const STARTED: &str = "!";

pub fn source_name(watch: &Watch, scope: &Scope) -> String {
    format!("{}/{}", watch.source, scope.namespace().unwrap_or("*"))
}

pub struct Subscriber {
    pub entry: Arc<Entry>,
    watch: Watch,
    service_account: Option<String>,
    source: String,
    health: Mutex<Health>,
    changed: Arc<Notify>,
    /// The resource version of its last list, or `None` while it needs one.
    pub listed_at: Mutex<Option<u128>>,
    pub closed: AtomicBool,
}

impl Subscriber {
    pub fn new(
        entry: Arc<Entry>,
        watch: Watch,
        service_account: Option<String>,
        scope: &Scope,
        changed: Arc<Notify>,
    ) -> Self {
        let (source, health) = (source_name(&watch, scope), Mutex::new(Health::Starting));
        Self {
            entry,
            watch,
            service_account,
            source,
            health,
            changed,
            listed_at: Mutex::new(None),
            closed: AtomicBool::new(false),
        }
    }

    pub fn health(&self) -> Health {
        self.health.lock().clone()
    }

    pub fn set_health(&self, health: Health) {
        *self.health.lock() = health;
        self.changed.notify_one();
    }

    /// Whether a list should make no events, as it is the one that the entry starts from. It fails while there is no
    /// room for events, so that a full trigger costs the API server no lists.
    pub async fn begin_list(&self, sink: &Sink) -> Result<bool> {
        let started =
            !sink.store.checkpoints(self.entry.queue, &self.source, vec![STARTED.to_owned()]).await?.is_empty();
        let silent = !started && !self.watch.include_existing;
        if !silent && !sink.store.has_room(self.entry.queue, self.entry.trigger().policy.max_backlog).await? {
            return Err(StoreError::Full(String::new()));
        }
        Ok(silent)
    }

    /// Treats the saved names that a complete list did not have as deleted.
    pub async fn end_list(
        &self,
        sink: &Sink,
        origin: &str,
        was_listed: impl Fn(&str) -> bool,
        silent: bool,
    ) -> Result<()> {
        let mut after = STARTED.to_owned();
        loop {
            let names = sink.store.checkpoint_names(self.entry.queue, &self.source, &after).await?;
            let Some(last) = names.last().cloned() else { break };
            let gone: Vec<_> = names
                .into_iter()
                .filter(|name| !was_listed(name))
                .map(|name| Sighting { name, state: None, deleted: true })
                .collect();
            for some in gone.chunks(100) {
                self.take(sink, origin, &Vec::from_iter(some), silent).await?;
            }
            after = last;
        }
        sink.commit(&self.entry, Vec::new(), self.checkpoints([(STARTED.to_owned(), Some(Bytes::new()))].into()), true)
            .await
            .map(drop)
    }

    /// Takes sightings in order. When the trigger is nearly full, it takes as many as there is room for.
    pub async fn take(&self, sink: &Sink, origin: &str, sightings: &[&Sighting], silent: bool) -> Result<()> {
        match self.take_together(sink, origin, sightings, silent).await {
            Err(StoreError::Full(_)) if sightings.len() > 1 => {
                for one in sightings.chunks(1) {
                    self.take_together(sink, origin, one, silent).await?;
                }
                Ok(())
            }
            other => other,
        }
    }

    async fn take_together(&self, sink: &Sink, origin: &str, sightings: &[&Sighting], silent: bool) -> Result<()> {
        if sightings.is_empty() {
            return Ok(());
        }
        let names = sightings.iter().map(|sighting| sighting.name.clone()).collect();
        let saved = sink.store.checkpoints(self.entry.queue, &self.source, names).await?;
        let saved: HashMap<String, State> = saved
            .into_iter()
            .map(|(name, state)| Ok((name, serde_json::from_slice(&state)?)))
            .collect::<Result<_>>()?;

        // The trigger may have been edited since this subscriber's rights were checked.
        let trigger = self.entry.trigger();
        let wanted = trigger.service_account == self.service_account
            && trigger.watches.iter().any(|watch| watch.source == self.watch.source);
        if !wanted || self.closed.load(Ordering::Relaxed) {
            return Err(StoreError::NoQueue);
        }
        // Two entries of one trigger can see the same change. It is sent once.
        let overlaps = trigger.watches.iter().filter(|watch| watch.kind == self.watch.kind).count() > 1;

        let mut latest: BTreeMap<&str, Option<&State>> = BTreeMap::new();
        let (mut events, mut matcher) = (Vec::new(), Matcher::new());
        for sighting in sightings {
            let name = sighting.name.as_str();
            let old = latest.get(name).copied().unwrap_or_else(|| saved.get(name));
            for change in changes(old, sighting) {
                latest.insert(name, Some(change.object).filter(|_| change.operation != Operation::Delete));
                if !silent && self.wants(&change) {
                    let event = Arc::new(self.event(origin, name, &change));
                    let key = overlaps.then(|| EventKey::new(&self.entry.uid, &event.type_, &event.id));
                    events.push(matcher.route(&event, key, &[(&self.entry, &trigger)]).await);
                }
            }
        }
        if latest.is_empty() {
            return Ok(());
        }
        let mut encoded = BTreeMap::new();
        for (name, state) in latest {
            encoded.insert(name.to_owned(), state.map(serde_json::to_vec).transpose()?.map(Bytes::from));
        }
        let accepted = sink.commit(&self.entry, events, self.checkpoints(encoded), sightings.len() == 1).await?;
        sink.metrics.watched.inc_by(accepted.accepted as u64);
        Ok(())
    }

    fn checkpoints(&self, changes: BTreeMap<String, Option<Bytes>>) -> Checkpoints {
        Checkpoints { queue: self.entry.queue, source: self.source.clone(), changes }
    }

    fn wants(&self, change: &Change) -> bool {
        let selected = |state: &State| self.watch.selector.matches(&state.labels);
        self.watch.operations.contains(&change.operation)
            && (selected(change.object) || change.old.is_some_and(selected))
    }

    fn event(&self, origin: &str, name: &str, Change { operation, object, old }: &Change) -> Event {
        let old = old.filter(|_| *operation == Operation::Update).map_or("null", |old| old.object.get());
        let data = format!(r#"{{"operation":"{operation:?}","object":{},"oldObject":{old}}}"#, object.object.get());
        let id =
            format!("{}-{}", object.uid, if *operation == Operation::Delete { "deleted" } else { &object.version });
        Event {
            subject: Some(name.to_owned()),
            ..Event::new(id, self.watch.event_type(*operation), origin.to_owned(), data)
        }
    }
}

struct Change<'a> {
    operation: Operation,
    object: &'a State,
    old: Option<&'a State>,
}

/// What happened between the saved state of a name and a sighting of it.
fn changes<'a>(old: Option<&'a State>, sighting: &'a Sighting) -> Vec<Change<'a>> {
    let change = |operation, object| Change { operation, object, old: old.filter(|_| operation != Operation::Create) };
    match (old, &sighting.state, sighting.deleted) {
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
