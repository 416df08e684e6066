//! The triggers that this replica knows. Watches write here, and the hot path only reads.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, watch};

use crate::api::WebhookTrigger;
use crate::cluster::{ApiError, Scope};
use crate::metrics::{Scraped, TriggerMetrics};
use crate::store::QueueId;
use crate::trigger::pattern::Index;
use crate::trigger::prepared::Prepared;
use crate::trigger::{Problem, Trigger};

const IN_SIGHT_FOR: Duration = Duration::from_secs(600);

/// One trigger, for as long as it has its UID.
pub struct Entry {
    pub queue: QueueId,
    pub uid: String,
    pub namespace: String,
    pub namespace_uid: String,
    pub name: String,
    pub state: RwLock<State>,
    pub metrics: TriggerMetrics,
    /// Until when this replica puts claims back, after a throttled attempt.
    pub paused_until: Mutex<Option<Instant>>,
    /// Notified when the spec or one of its Secrets has changed.
    pub prepare: Notify,
    /// Notified when the status may need writing.
    pub reconcile: Notify,
    /// Notified when its alerts have left messages, or its spec has changed.
    pub alerts: Notify,
}

#[derive(Clone)]
pub struct State {
    pub object: Arc<WebhookTrigger>,
    pub trigger: Arc<Trigger>,
    /// `None` until this generation's Secrets and destination have been looked at.
    pub prepared: Option<Result<Arc<Prepared>, Problem>>,
}

impl Entry {
    pub fn new(queue: QueueId, namespace_uid: String, state: State) -> Arc<Self> {
        let Trigger { uid, namespace, name, .. } = &*state.trigger;
        Arc::new(Self {
            queue,
            namespace_uid,
            uid: uid.clone(),
            namespace: namespace.clone(),
            name: name.clone(),
            metrics: TriggerMetrics::default(),
            state: RwLock::new(state),
            paused_until: Mutex::default(),
            prepare: Notify::new(),
            reconcile: Notify::new(),
            alerts: Notify::new(),
        })
    }

    pub fn trigger(&self) -> Arc<Trigger> {
        self.state.read().trigger.clone()
    }

    /// What to send with, if the trigger may send now.
    pub fn sendable(&self) -> Option<Arc<Prepared>> {
        self.state.read().prepared.clone()?.ok().filter(|prepared| !prepared.trigger.policy.suspended)
    }

    pub fn scraped(&self) -> Scraped<'_> {
        Scraped { namespace: &self.namespace, name: &self.name, is_ready: self.is_ready(), metrics: &self.metrics }
    }

    /// What its status last said.
    pub fn is_ready(&self) -> bool {
        let state = self.state.read();
        state
            .object
            .status
            .as_ref()
            .and_then(|status| status.condition("Ready"))
            .is_some_and(|ready| ready.status == "True")
    }
}

/// A namespace's triggers at one moment.
pub struct View {
    pub namespace_uid: String,
    pub triggers: Vec<(Arc<Entry>, Arc<Trigger>)>,
    by_type: OnceLock<Index>,
}

impl View {
    /// The triggers that take posted events of this type.
    pub fn taking(&self, type_: &str) -> Vec<(&Entry, &Trigger)> {
        let index = self.by_type.get_or_init(|| {
            let mut index = Index::default();
            for (at, (_, trigger)) in self.triggers.iter().enumerate() {
                trigger.event_types.iter().for_each(|pattern| index.add(pattern, at));
            }
            index
        });
        index.owners(type_).into_iter().map(|at| (&*self.triggers[at].0, &*self.triggers[at].1)).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Loading {
    Pending,
    /// The operator may not read this namespace, perhaps because it was deleted. That holds up no other.
    Refused,
    Done,
    /// It was refused after it had been loaded, so the triggers that are known may be out of date.
    Lost,
}

pub struct Registry {
    inner: RwLock<Inner>,
    /// Ticks when a trigger comes, goes or gets a new spec, and when a scope has loaded.
    changes: watch::Sender<()>,
}

#[derive(Default)]
struct Inner {
    views: HashMap<String, Arc<View>>,
    by_queue: HashMap<QueueId, Arc<Entry>>,
    scopes: BTreeMap<Scope, Loading>,
    /// By the namespace's UID, its name and when it was noted.
    in_sight: HashMap<String, (String, Instant)>,
}

impl Registry {
    pub fn new(scopes: &[Scope]) -> Self {
        let scopes = scopes.iter().map(|scope| (scope.clone(), Loading::Pending)).collect();
        Self { inner: RwLock::new(Inner { scopes, ..Inner::default() }), changes: watch::Sender::new(()) }
    }

    pub fn subscribe(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    pub fn note_loaded(&self, scope: &Scope) {
        self.inner.write().scopes.insert(scope.clone(), Loading::Done);
        self.changes.send_replace(());
    }

    /// Takes note that a scope's watch has broken or failed.
    pub fn note_break(&self, scope: &Scope, error: &ApiError) {
        let mut inner = self.inner.write();
        inner.in_sight.retain(|_, (namespace, _)| !scope.contains(namespace));
        if let (Some(403), Some(loading)) = (error.code, inner.scopes.get_mut(scope)) {
            *loading = if matches!(loading, Loading::Done | Loading::Lost) { Loading::Lost } else { Loading::Refused };
            drop(inner);
            self.changes.send_replace(());
        }
    }

    /// Takes note that a namespace is there now.
    pub fn note_in_sight(&self, namespace: &str, uid: &str) {
        let in_sight = &mut self.inner.write().in_sight;
        if in_sight.insert(uid.to_owned(), (namespace.to_owned(), Instant::now())).is_none() {
            in_sight.retain(|_, (_, noted)| noted.elapsed() < IN_SIGHT_FOR);
        }
    }

    /// Whether the namespace was there lately, and the watch has been unbroken since. If it is gone now, it was
    /// deleted, and not taken away by a restore.
    pub fn was_in_sight(&self, namespace_uid: &str) -> bool {
        self.inner.read().in_sight.contains_key(namespace_uid)
    }

    /// `None` if the operator is confined to other namespaces.
    pub fn loading(&self, namespace: &str) -> Option<Loading> {
        self.inner.read().scopes.iter().find(|(scope, _)| scope.contains(namespace)).map(|(_, loading)| *loading)
    }

    pub fn is_loaded(&self) -> bool {
        let scopes = &self.inner.read().scopes;
        scopes.values().all(|loading| *loading != Loading::Pending)
            && scopes.values().any(|loading| matches!(loading, Loading::Done | Loading::Lost))
    }

    /// Waits until `holds` is true of the registry.
    pub async fn until(&self, holds: impl Fn(&Self) -> bool) {
        let mut changes = self.subscribe();
        while !holds(self) {
            let _ = changes.changed().await;
        }
    }

    /// `None` if the namespace has no trigger.
    pub fn view(&self, namespace: &str) -> Option<Arc<View>> {
        self.inner.read().views.get(namespace).cloned()
    }

    pub fn by_queue(&self, queue: QueueId) -> Option<Arc<Entry>> {
        self.inner.read().by_queue.get(&queue).cloned()
    }

    pub fn by_name(&self, namespace: &str, name: &str) -> Option<Arc<Entry>> {
        self.view(namespace)?.triggers.iter().find(|(entry, _)| entry.name == name).map(|(entry, _)| entry.clone())
    }

    pub fn entries(&self) -> Vec<Arc<Entry>> {
        self.inner.read().by_queue.values().cloned().collect()
    }

    /// Lists an entry with the spec that it has now.
    pub fn put(&self, entry: &Arc<Entry>) {
        self.replace(entry, Some(entry.trigger()));
    }

    pub fn remove(&self, entry: &Arc<Entry>) {
        self.replace(entry, None);
    }

    fn replace(&self, entry: &Arc<Entry>, trigger: Option<Arc<Trigger>>) {
        let mut inner = self.inner.write();
        // A view that nobody is reading is not copied, so loading a namespace takes time in step with its size.
        let mut triggers = match inner.views.remove(&entry.namespace).map(Arc::try_unwrap) {
            Some(Ok(unshared)) => unshared.triggers,
            Some(Err(shared)) => shared.triggers.clone(),
            None => Vec::new(),
        };
        if inner.by_queue.remove(&entry.queue).is_some() {
            triggers.retain(|(other, _)| other.queue != entry.queue);
        }
        if let Some(trigger) = trigger {
            triggers.push((entry.clone(), trigger));
            inner.by_queue.insert(entry.queue, entry.clone());
        }
        if let Some((last, _)) = triggers.last() {
            let view = View { namespace_uid: last.namespace_uid.clone(), triggers, by_type: OnceLock::new() };
            inner.views.insert(entry.namespace.clone(), Arc::new(view));
        }
        drop(inner);
        self.changes.send_replace(());
    }
}
