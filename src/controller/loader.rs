//! Keeps the registry in step with the cluster's triggers.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures::StreamExt;
use kube::ResourceExt;
use kube::core::DeserializeGuard;
use kube::runtime::watcher::{Config, Event};

use super::{Context, prepare, secrets};
use crate::api::WebhookTrigger;
use crate::cluster::{self, Scope};
use crate::registry::{Entry, Loading, State};
use crate::store::Registration;
use crate::tasks::{Task, persist, spawn_vital};
use crate::trigger::Trigger;

const REGISTERED_AT_ONCE: usize = 500;

/// Loads one scope, for ever. Its Secrets come first, so that no trigger seems to lack one at the start.
pub async fn load(context: Arc<Context>, scope: Scope) {
    let (listed, secrets_are_in) = tokio::sync::oneshot::channel();
    let _secrets = spawn_vital("secrets", secrets::watch(context.clone(), scope.clone(), listed));
    let _ = secrets_are_in.await;

    let mut events = cluster::watch::<DeserializeGuard<WebhookTrigger>>(scope.api(&context.client), Config::default());
    let mut loader = Loader { context, known: HashMap::new() };
    let mut list = Vec::new();
    while let Some(event) = events.next().await {
        match event {
            Ok(Event::Init) => list.clear(),
            Ok(Event::InitApply(object)) => list.extend(decoded(object)),
            Ok(Event::InitDone) => {
                let listed: HashSet<String> = list.iter().filter_map(ResourceExt::uid).collect();
                let gone: Vec<String> = loader.known.keys().filter(|uid| !listed.contains(*uid)).cloned().collect();
                gone.iter().for_each(|uid| loader.remove(uid));
                loader.apply(std::mem::take(&mut list)).await;
                loader.context.registry.set_loading(&scope, Loading::Done);
            }
            Ok(Event::Apply(object)) => loader.apply(Vec::from_iter(decoded(object))).await,
            Ok(Event::Delete(object)) => loader.remove(&object.uid().unwrap_or_default()),
            Err(error) => loader.context.registry.note_refusal(&scope, &error),
        }
    }
}

fn decoded(object: DeserializeGuard<WebhookTrigger>) -> Option<WebhookTrigger> {
    let unreadable = |invalid: &kube::core::error_boundary::InvalidObject| {
        let (namespace, trigger) = (&invalid.metadata.namespace, &invalid.metadata.name);
        tracing::warn!(
            ?namespace,
            ?trigger,
            error = invalid.error,
            "a trigger cannot be read: are the CRDs those of this version?"
        );
    };
    let mut object = object.0.inspect_err(unreadable).ok()?;
    object.metadata.managed_fields = None;
    object.annotations_mut().retain(|name, _| name.starts_with(crate::api::GROUP));
    Some(object)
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
}

impl Loader {
    fn remove(&mut self, uid: &str) {
        if let Some((entry, _)) = self.known.remove(uid) {
            self.context.store.serve(entry.queue, None);
            self.context.registry.remove(&entry);
            self.context.metrics.remove_trigger(&entry.namespace, &entry.name);
        }
    }

    async fn apply(&mut self, objects: Vec<WebhookTrigger>) {
        let mut changed = Vec::new();
        for object in objects {
            match self.known.get(&object.uid().unwrap_or_default()) {
                Some((entry, _)) if Some(entry.trigger().generation) == object.metadata.generation => {
                    entry.state.write().object = Arc::new(object);
                    entry.reconcile.notify_one();
                }
                _ => changed.push(Arc::new(object)),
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
            let entry = Entry::new(queue, registration.namespace_uid, state, &context.metrics);
            context.registry.put(&entry);
            let task = spawn_vital("prepare", prepare::run(context.clone(), entry.clone()));
            self.known.insert(registration.uid, (entry, task));
        }
    }
}
