//! Copies of a kind's objects that watches keep current, so that a page needs no list.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use kube::ResourceExt;
use kube::api::ListParams;
use kube::runtime::watcher::Event;
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::connection::Connection;
use super::objects::Mirrored;
use crate::cluster::{ApiError, Scope, watch};

/// A page waits so long for the first list, and then shows what has come.
const PATIENCE: Duration = Duration::from_millis(700);
const REFUSED_FOR: Duration = Duration::from_secs(20);
const RETRY_AFTER: Duration = Duration::from_secs(1);
const PAGE_SIZE: u32 = 500;
const MOST_WATCHES: usize = 16;

#[derive(Clone, Debug)]
pub enum Freshness {
    Loading,
    Current,
    Forbidden,
    NotInstalled,
    /// The objects are as they were last seen.
    Stale(String),
}

pub struct Listing<T> {
    /// By namespace and name.
    pub items: Vec<Arc<T>>,
    pub freshness: Freshness,
}

type Items<T> = BTreeMap<(String, String), Arc<T>>;

struct Copy<T> {
    items: Items<T>,
    /// A later list, which takes the place of `items` once it is whole.
    incoming: Option<Items<T>>,
    freshness: Freshness,
}

struct Mirror<T> {
    copy: Arc<Mutex<Copy<T>>>,
    used_at: Instant,
    _watch: AbortOnDropHandle<()>,
}

pub struct Mirrors<K: Mirrored> {
    connection: Arc<Connection>,
    by_scope: Mutex<HashMap<Scope, Mirror<K::Kept>>>,
}

impl<K: Mirrored> Mirrors<K> {
    pub fn new(connection: Arc<Connection>) -> Self {
        Self { connection, by_scope: Mutex::default() }
    }

    pub async fn list(&self, scope: &Scope) -> Listing<K::Kept> {
        let (copy, mut changes) = (self.copy_for(scope), self.connection.version.subscribe());
        let loaded = changes.wait_for(|_| !matches!(copy.lock().freshness, Freshness::Loading));
        let _ = tokio::time::timeout(PATIENCE, loaded).await.map(drop);
        let copy = copy.lock();
        let within = copy.items.iter().filter(|((namespace, _), _)| scope.contains(namespace));
        Listing { items: within.map(|(_, item)| item.clone()).collect(), freshness: copy.freshness.clone() }
    }

    /// One of all namespaces serves for each. The one that was used longest ago makes room.
    fn copy_for(&self, scope: &Scope) -> Arc<Mutex<Copy<K::Kept>>> {
        let mut by_scope = self.by_scope.lock();
        let has_all = by_scope.get(&Scope::All).is_some_and(|all| {
            let copy = all.copy.lock();
            matches!(copy.freshness, Freshness::Current)
                || (matches!(copy.freshness, Freshness::Stale(_)) && !copy.items.is_empty())
        });
        let scope = if has_all { &Scope::All } else { scope };
        let start = || {
            let copy =
                Arc::new(Mutex::new(Copy { items: Items::new(), incoming: None, freshness: Freshness::Loading }));
            let watch = tokio::spawn(follow::<K>(self.connection.clone(), scope.clone(), copy.clone()));
            Mirror { copy, used_at: Instant::now(), _watch: AbortOnDropHandle::new(watch) }
        };
        let mirror = by_scope.entry(scope.clone()).or_insert_with(start);
        mirror.used_at = Instant::now();
        let copy = mirror.copy.clone();
        if by_scope.len() > MOST_WATCHES {
            let oldest = by_scope.values().map(|mirror| mirror.used_at).min();
            by_scope.retain(|_, mirror| Some(mirror.used_at) != oldest);
        }
        copy
    }
}

async fn follow<K: Mirrored>(connection: Arc<Connection>, scope: Scope, copy: Arc<Mutex<Copy<K::Kept>>>) {
    loop {
        let api = scope.api::<K>(&connection.client().await);
        let mut changes = watch::quietly(api, ListParams::default().limit(PAGE_SIZE));
        while let Some(change) = changes.next().await {
            let error = change.as_ref().err().cloned();
            apply(&mut copy.lock(), change);
            connection.changed();
            // It starts again, as the client may be a new one by then.
            if let Some(error) = error.filter(|error| !watch::is_routine(error)) {
                tokio::time::sleep(if error.code == Some(403) { REFUSED_FOR } else { RETRY_AFTER }).await;
                connection.note(&error).await;
                break;
            }
        }
    }
}

fn apply<K: Mirrored>(copy: &mut Copy<K::Kept>, change: Result<Event<K>, ApiError>) {
    let key = |object: &K| (object.namespace().unwrap_or_default(), object.name_any());
    match change {
        Ok(Event::Init) => copy.incoming = (!copy.items.is_empty()).then(Items::new),
        Ok(Event::InitApply(object) | Event::Apply(object)) => {
            copy.incoming.as_mut().unwrap_or(&mut copy.items).insert(key(&object), Arc::new(object.keep()));
        }
        Ok(Event::Delete(object)) => drop(copy.items.remove(&key(&object))),
        Ok(Event::InitDone) => {
            if let Some(incoming) = copy.incoming.take() {
                copy.items = incoming;
            }
            copy.freshness = Freshness::Current;
        }
        Err(ApiError { code: Some(code @ (403 | 404)), .. }) => {
            copy.items.clear();
            copy.freshness = if code == 403 { Freshness::Forbidden } else { Freshness::NotInstalled };
        }
        Err(error) if watch::is_routine(&error) => {}
        Err(error) => copy.freshness = Freshness::Stale(error.message),
    }
}
