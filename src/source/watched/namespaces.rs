//! Namespaces' labels, for `namespaceSelector`. They are watched while some entry has one.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures::StreamExt;
use k8s_openapi::api::core::v1::Namespace;
use kube::api::ListParams;
use kube::core::SelectorExt;
use kube::runtime::watcher::Event;
use kube::{Api, Client, ResourceExt};
use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::sync::watch;

use crate::cluster::{self, ApiError, Scope};
use crate::tasks::{Task, spawn_vital};
use crate::trigger::Watch;

/// Its objects' deletions can come after a namespace's own.
const KEEP_DELETED: Duration = Duration::from_secs(600);

pub type Labels = Arc<BTreeMap<String, String>>;

pub struct Namespaces {
    client: Client,
    scopes: Vec<Scope>,
    failures: IntCounter,
    running: Mutex<Weak<Following>>,
    /// Rises when labels may have changed.
    pub version: watch::Sender<u64>,
}

/// The watches run for as long as someone holds this.
pub struct Following {
    known: Arc<Mutex<Known>>,
    _tasks: Vec<Task>,
}

#[derive(Default)]
struct Known {
    by_name: HashMap<String, Seen>,
    /// The scopes whose watches are unbroken since their lists.
    current: BTreeSet<Scope>,
}

struct Seen {
    labels: Labels,
    missing_since: Option<Instant>,
}

impl Namespaces {
    pub fn new(client: Client, scopes: Vec<Scope>, failures: IntCounter) -> Self {
        Self { client, scopes, failures, running: Mutex::default(), version: watch::Sender::new(0) }
    }

    pub fn follow(&self) -> Arc<Following> {
        let mut running = self.running.lock();
        let following = running.upgrade().unwrap_or_else(|| {
            let known = Arc::<Mutex<Known>>::default();
            let tasks = self.scopes.iter().map(|scope| self.watch(scope.clone(), known.clone())).collect();
            Arc::new(Following { known, _tasks: tasks })
        });
        *running = Arc::downgrade(&following);
        following
    }

    fn watch(&self, scope: Scope, known: Arc<Mutex<Known>>) -> Task {
        // A confined operator may read only its own namespaces, and RBAC allows such a watch by name.
        let field_selector = scope.namespace().map(|name| format!("metadata.name={name}"));
        let (api, selectors) = (Api::all(self.client.clone()), ListParams { field_selector, ..ListParams::default() });
        let mut events = cluster::watch::endless::<Namespace>(api, selectors, self.failures.clone());
        let version = self.version.clone();
        spawn_vital("namespaces", async move {
            while let Some(event) = events.next().await {
                if known.lock().take(&scope, event) {
                    version.send_modify(|version| *version += 1);
                }
            }
        })
    }

    /// `None` for a namespace that is gone, and was never seen. The API server is asked unless the watch can tell.
    pub async fn labels(&self, name: &str) -> Result<Option<Labels>, ApiError> {
        let (mut last, following) = (None, self.running.lock().upgrade());
        if let Some(following) = following {
            let known = following.known.lock();
            if let Some(seen) = known.by_name.get(name) {
                if seen.missing_since.is_none() && known.current.iter().any(|scope| scope.contains(name)) {
                    return Ok(Some(seen.labels.clone()));
                }
                last = Some(seen.labels.clone());
            }
        }
        let found = cluster::call(Api::<Namespace>::all(self.client.clone()).get_opt(name)).await?;
        Ok(found.map(|namespace| Arc::new(namespace.labels().clone())).or(last))
    }
}

impl Known {
    /// Returns whether labels may have changed.
    fn take(&mut self, scope: &Scope, event: Result<Event<Namespace>, ApiError>) -> bool {
        match event {
            Ok(Event::Apply(namespace) | Event::InitApply(namespace)) => {
                let labels = Arc::new(namespace.labels().clone());
                let old =
                    self.by_name.insert(namespace.name_any(), Seen { labels: labels.clone(), missing_since: None });
                return old.is_some_and(|old| old.labels != labels);
            }
            Ok(Event::InitDone) => return self.current.insert(scope.clone()),
            Ok(Event::Init) => {
                self.current.remove(scope);
                self.mark_missing(|name| scope.contains(name));
            }
            Ok(Event::Delete(namespace)) => self.mark_missing(|name| namespace.metadata.name.as_deref() == Some(name)),
            Err(_) => drop(self.current.remove(scope)),
        }
        false
    }

    fn mark_missing(&mut self, is_missing: impl Fn(&str) -> bool) {
        self.by_name.retain(|_, seen| seen.missing_since.is_none_or(|since| since.elapsed() < KEEP_DELETED));
        for (_, seen) in self.by_name.iter_mut().filter(|(name, _)| is_missing(name)) {
            seen.missing_since.get_or_insert_with(Instant::now);
        }
    }
}

/// Judges objects' namespaces for one batch, and asks about each once.
pub struct Chooser<'a> {
    namespaces: &'a Namespaces,
    asked: HashMap<String, Option<Labels>>,
}

impl<'a> Chooser<'a> {
    pub fn new(namespaces: &'a Namespaces) -> Self {
        Self { namespaces, asked: HashMap::new() }
    }

    /// Whether the entry's `namespaceSelector`, if it has one, admits the object of this name.
    pub async fn admits(&mut self, watch: &Watch, name: &str) -> Result<bool, ApiError> {
        let (Some(selector), Some((namespace, _))) = (&watch.namespace_selector, name.split_once('/')) else {
            return Ok(true);
        };
        if !self.asked.contains_key(namespace) {
            self.asked.insert(namespace.to_owned(), Box::pin(self.namespaces.labels(namespace)).await?);
        }
        Ok(self.asked[namespace].as_ref().is_some_and(|labels| selector.matches(labels)))
    }
}
