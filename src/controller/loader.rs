//! Keeps the registry in step with the cluster's triggers.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use kube::ResourceExt;
use kube::core::DeserializeGuard;
use kube::runtime::watcher::Event;
use tokio::time::MissedTickBehavior;

use super::unreadable::Unreadable;
use super::{Context, prepare, secrets};
use crate::api::WebhookTrigger;
use crate::cluster::{self, Scope};
use crate::registry::{Entry, Loading, State};
use crate::store::Registration;
use crate::tasks::{Task, persist, spawn_vital};
use crate::trigger::Trigger;

const REGISTERED_AT_ONCE: usize = 500;
const COMPARE_EVERY: Duration = Duration::from_secs(5);

/// Loads one scope, for ever. Its Secrets come first, so that no trigger seems to lack one at the start.
pub async fn load(context: Arc<Context>, scope: Scope) {
    let (listed, secrets_are_in) = tokio::sync::oneshot::channel();
    let _secrets = spawn_vital("secrets", secrets::watch(context.clone(), scope.clone(), listed));
    let _ = secrets_are_in.await;

    let (api, failures) = (scope.api(&context.client), context.metrics.failures.load.clone());
    let mut events = cluster::watch::endless::<DeserializeGuard<WebhookTrigger>>(api, Default::default(), failures);
    let mut loader = Loader { context, known: HashMap::new(), unreadable: Unreadable::default() };
    let mut list = Vec::new();
    let mut comparing = tokio::time::interval(COMPARE_EVERY);
    comparing.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let event = tokio::select! {
            biased;
            Some(event) = events.next() => event,
            _ = comparing.tick() => {
                // Whatever fails here is told by those who need the store or the cluster.
                let _ = loader.drop_replaced_namespace(&scope).await;
                let _ = loader.restore_queues().await;
                let _ = loader.unreadable.report(&loader.context).await;
                continue;
            }
        };
        match event {
            Ok(Event::Init) => {
                list.clear();
                loader.unreadable = Unreadable::default();
            }
            Ok(Event::InitApply(object)) => list.extend(loader.decoded(object)),
            Ok(Event::InitDone) => {
                let listed: HashSet<String> =
                    list.iter().filter_map(|object: &Arc<WebhookTrigger>| object.uid()).collect();
                let is_gone = |uid: &&String| !listed.contains(*uid) && !loader.unreadable.has(uid);
                let gone: Vec<String> = loader.known.keys().filter(is_gone).cloned().collect();
                gone.iter().for_each(|uid| loader.remove(uid));
                loader.apply(std::mem::take(&mut list)).await;
                loader.context.registry.note_loaded(&scope);
            }
            Ok(Event::Apply(object)) => {
                let object = loader.decoded(object);
                loader.apply(Vec::from_iter(object)).await;
            }
            Ok(Event::Delete(object)) => {
                let uid = object.uid().unwrap_or_default();
                if let Some((entry, _)) = loader.known.get(&uid) {
                    loader.context.registry.note_in_sight(&entry.namespace, &entry.namespace_uid);
                }
                loader.remove(&uid);
                loader.unreadable.forget(&uid);
            }
            Err(error) => loader.context.registry.note_break(&scope, &error),
        }
    }
}

/// After a restore of etcd, a generation can come again with another spec.
fn has_same_spec(one: &WebhookTrigger, other: &WebhookTrigger) -> bool {
    one.metadata.generation == other.metadata.generation && one.spec == other.spec
}

/// On one parser's thread, as starting one for each template would take longer than parsing it.
fn validate(objects: Vec<Arc<WebhookTrigger>>) -> Vec<State> {
    let state = |object: &Arc<_>| State {
        trigger: Arc::new(Trigger::validate(object)),
        object: object.clone(),
        prepared: None,
    };
    let all = || objects.iter().map(state).collect();
    crate::stack::parse(all).unwrap_or_else(|_| all())
}

struct Loader {
    context: Arc<Context>,
    /// By UID, each with the task that prepares it.
    known: HashMap<String, (Arc<Entry>, Task)>,
    unreadable: Unreadable,
}

impl Loader {
    fn decoded(&mut self, object: DeserializeGuard<WebhookTrigger>) -> Option<Arc<WebhookTrigger>> {
        match object.0 {
            Ok(mut object) => {
                self.unreadable.forget(&object.uid().unwrap_or_default());
                object.metadata.managed_fields = None;
                Some(Arc::new(object))
            }
            Err(invalid) => {
                self.unreadable.note(invalid);
                None
            }
        }
    }

    fn remove(&mut self, uid: &str) {
        if let Some((entry, _)) = self.known.remove(uid) {
            self.context.store.serve(entry.queue, None);
            self.context.registry.remove(&entry);
        }
    }

    /// A namespace that is made again has none of the operator's RoleBindings, so no list tells that its triggers are gone.
    async fn drop_replaced_namespace(&mut self, scope: &Scope) -> anyhow::Result<()> {
        let Context { registry, client, .. } = &*self.context;
        let Some(name) = scope.namespace().filter(|name| registry.loading(name) == Some(Loading::Lost)) else {
            return Ok(());
        };
        if let Some(view) = registry.view(name)
            && cluster::namespace_uid(client, name).await?.as_ref() != Some(&view.namespace_uid)
        {
            for (entry, _) in &view.triggers {
                self.remove(&entry.uid);
            }
        }
        Ok(())
    }

    /// Registers again the live triggers that the store has lost or takes for deleted. A database that was restored
    /// under a running replica does that, and so does a leader that was behind.
    async fn restore_queues(&mut self) -> anyhow::Result<()> {
        let context = self.context.clone();
        let queues = tokio::time::timeout(Duration::from_secs(1), context.store.queues()).await??;
        let has_queue = |entry: &Entry| {
            let found = queues.binary_search_by_key(&entry.queue, |queue| queue.id).map(|at| &queues[at]);
            found.is_ok_and(|queue| queue.uid == entry.uid && queue.state.deleted_at.is_none())
        };
        let lost = self.known.values().filter(|(entry, _)| !has_queue(entry));
        for entry in Vec::from_iter(lost.map(|(entry, _)| entry.clone())) {
            let Entry { namespace, name, uid, .. } = &*entry;
            if cluster::trigger_uid(&context.client, namespace, name).await?.as_ref() != Some(uid) {
                continue;
            }
            tracing::warn!(namespace, trigger = name, "the store had lost a trigger, which is registered again");
            let state = entry.state.read().clone();
            let registration = Registration::of(&state.trigger, &entry.namespace_uid);
            let Some(queue) = context.store.register(vec![registration.clone()]).await?.pop() else { continue };
            if queue != entry.queue {
                self.remove(uid);
            }
            self.install(State { prepared: None, ..state }, registration, queue);
        }
        Ok(())
    }

    async fn apply(&mut self, objects: Vec<Arc<WebhookTrigger>>) {
        let mut changed = Vec::new();
        for object in objects {
            match self.known.get(&object.uid().unwrap_or_default()) {
                Some((entry, _)) if has_same_spec(&entry.state.read().object, &object) => {
                    entry.state.write().object = object;
                    entry.reconcile.notify_one();
                }
                _ => changed.push(object),
            }
        }
        if changed.is_empty() {
            return;
        }
        let states = tokio::task::spawn_blocking(move || validate(changed)).await.expect("validating does not panic");

        let mut namespaces = HashMap::new();
        for some in states.chunks(REGISTERED_AT_ONCE) {
            let (mut registrations, mut live) = (Vec::new(), Vec::new());
            for state in some {
                let namespace = &state.trigger.namespace;
                if !namespaces.contains_key(namespace) {
                    namespaces.insert(namespace.clone(), self.namespace_uid(namespace).await);
                }
                if let Some(namespace_uid) = &namespaces[namespace] {
                    registrations.push(Registration::of(&state.trigger, namespace_uid));
                    live.push(state.clone());
                }
            }
            let queues = persist("register triggers", || self.context.store.register(registrations.clone())).await;
            for ((state, registration), queue) in live.into_iter().zip(registrations).zip(queues) {
                self.install(state, registration, queue);
            }
        }
    }

    /// A namespace that still has a trigger we know cannot have been made anew, as the watch is in order.
    async fn namespace_uid(&self, namespace: &str) -> Option<String> {
        match self.context.registry.view(namespace) {
            Some(view) => Some(view.namespace_uid.clone()),
            None => persist("read a namespace", || cluster::namespace_uid(&self.context.client, namespace)).await,
        }
    }

    fn install(&mut self, state: State, registration: Registration, queue: crate::store::QueueId) {
        let context = &self.context;
        if let Some((entry, _)) = self.known.get(&registration.uid) {
            // Nothing more is sent with the old spec.
            let mut current = entry.state.write();
            context.store.serve(queue, None);
            *current = state;
            drop(current);
            context.registry.put(entry);
            entry.prepare.notify_one();
            entry.reconcile.notify_one();
        } else {
            let entry = Entry::new(queue, registration.namespace_uid, state);
            context.registry.put(&entry);
            let task = spawn_vital("prepare", prepare::run(context.clone(), entry.clone()));
            self.known.insert(registration.uid, (entry, task));
        }
    }
}
