//! Posted events: from decoded events to a synced batch, matched against triggers that are not out of date.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kube::Client;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::matching::Matcher;
use crate::cluster::{self, ApiError};
use crate::event::Event;
use crate::event::decode::Posted;
use crate::metrics::Metrics;
use crate::registry::{Registry, View};
use crate::store::{Accepted, Batch, EventKey, Queue, QueueId, Store, StoreError};

/// How long a post waits for this replica's watch to catch up with the leader's.
const CATCH_UP_LIMIT: Duration = Duration::from_secs(3);
const NAMESPACE_MEMORY: Duration = Duration::from_secs(60);
const MAX_DELIVERIES: usize = 200_000;
/// A small post can make many deliveries, and each takes memory until it is stored. So those that may make more than
/// this take turns.
const FEW_DELIVERIES: usize = 256;

#[derive(Debug, thiserror::Error)]
pub enum IntakeError {
    #[error("the namespace does not exist")]
    NoNamespace,
    #[error("the batch makes more than {MAX_DELIVERIES} deliveries: send it in parts")]
    TooManyDeliveries,
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Api(#[from] ApiError),
}

pub struct Intake {
    client: Client,
    store: Store,
    registry: Arc<Registry>,
    metrics: Arc<Metrics>,
    /// For the deliveries of posts that may make many.
    fan_out: Semaphore,
    /// The UIDs of namespaces that have no trigger.
    bare_namespaces: tokio::sync::Mutex<HashMap<String, (Instant, Option<String>)>>,
    /// For each namespace, the view version that this replica is known to have caught up with.
    caught_up: Mutex<HashMap<String, Arc<CaughtUp>>>,
}

#[derive(Default)]
struct CaughtUp {
    version: Mutex<i64>,
    turn: tokio::sync::Mutex<()>,
}

impl Intake {
    pub fn new(client: Client, store: Store, registry: Arc<Registry>, metrics: Arc<Metrics>) -> Self {
        Self {
            client,
            store,
            registry,
            metrics,
            fan_out: Semaphore::new(3 * MAX_DELIVERIES),
            bare_namespaces: Default::default(),
            caught_up: Default::default(),
        }
    }

    pub async fn accept(&self, namespace: &str, posted: Vec<Posted>) -> Result<Accepted, IntakeError> {
        let events: Vec<_> =
            posted.into_iter().map(|posted| (Arc::new(posted.event), posted.caller_chose_id)).collect();
        // The version is read before the triggers are, so they are at least that new.
        let version = self
            .store
            .is_shared()
            .then(|| self.caught_up.lock().get(namespace).map_or(0, |known| *known.version.lock()));
        let accepted = match self.store_once(namespace, &events, version).await {
            Err(IntakeError::Store(StoreError::Stale(version))) => {
                let catching_up = tokio::time::timeout(CATCH_UP_LIMIT, Box::pin(self.catch_up(namespace, version)));
                catching_up.await.map_err(|_| StoreError::Stale(version))??;
                // What was Ready when the post came is known now. What has turned Ready since does not matter.
                self.store_once(namespace, &events, None).await
            }
            other => other,
        }?;
        self.metrics.posted.inc_by(accepted.accepted as u64);
        self.metrics.duplicates.inc_by(accepted.duplicates as u64);
        Ok(accepted)
    }

    async fn store_once(
        &self,
        namespace: &str,
        events: &[(Arc<Event>, bool)],
        version: Option<i64>,
    ) -> Result<Accepted, IntakeError> {
        let view = self.registry.view(namespace);
        let namespace_uid = match &view {
            Some(view) => view.namespace_uid.clone(),
            None => Box::pin(self.bare_namespace_uid(namespace)).await?,
        };
        let taking = |event: &Event| view.as_ref().map(|view| view.taking(&event.type_)).unwrap_or_default();
        let could_be_many = view.as_ref().is_some_and(|view| events.len() * view.triggers.len() > FEW_DELIVERIES);
        let most: usize = if could_be_many { events.iter().map(|(event, _)| taking(event).len()).sum() } else { 0 };
        let _turn = match most > FEW_DELIVERIES {
            true => self.fan_out.acquire_many(most.min(MAX_DELIVERIES) as u32).await.ok(),
            false => None,
        };
        let mut batch = Batch { namespace: namespace.to_owned(), namespace_uid, view: version, ..Batch::default() };
        let (mut matcher, mut deliveries, mut erring) = (Matcher::new(), 0, Vec::<QueueId>::new());
        for (event, remember) in events {
            let key = remember.then(|| EventKey::new(&batch.namespace_uid, &event.source, &event.id));
            let routed = matcher.route(event, key, &taking(event)).await;
            deliveries += routed.targets.len() + routed.filter_errors.len();
            if deliveries > MAX_DELIVERIES {
                return Err(IntakeError::TooManyDeliveries);
            }
            erring.extend(&routed.filter_errors);
            batch.events.push(routed);
        }
        batch.filter_messages = matcher.messages;
        let accepted = self.store.enqueue(batch).await?;
        if accepted.accepted > 0 {
            erring
                .into_iter()
                .filter_map(|queue| self.registry.by_queue(queue))
                .for_each(|entry| entry.metrics.filter_errors.inc());
        }
        Ok(accepted)
    }

    async fn bare_namespace_uid(&self, namespace: &str) -> Result<String, IntakeError> {
        let mut known = self.bare_namespaces.lock().await;
        known.retain(|_, (asked, uid)| {
            asked.elapsed() < if uid.is_some() { NAMESPACE_MEMORY } else { Duration::from_secs(1) }
        });
        if !known.contains_key(namespace) {
            known
                .insert(namespace.to_owned(), (Instant::now(), cluster::namespace_uid(&self.client, namespace).await?));
        }
        known[namespace].1.clone().ok_or(IntakeError::NoNamespace)
    }

    /// Returns once this replica has every generation that the leader had published by `version`.
    async fn catch_up(&self, namespace: &str, version: i64) -> Result<(), IntakeError> {
        let known = {
            let mut all = self.caught_up.lock();
            all.retain(|other, _| other == namespace || self.registry.view(other).is_some());
            all.entry(namespace.to_owned()).or_default().clone()
        };
        let _turn = known.turn.lock().await;
        if *known.version.lock() >= version {
            return Ok(());
        }
        let mut changes = self.registry.subscribe();
        let mut awaited = self.store.queues_in(namespace).await?;
        awaited.retain(|queue| queue.state.deleted_at.is_none() && queue.state.published > 0);
        loop {
            let view = self.registry.view(namespace);
            awaited.retain(|queue| !is_covered(queue, view.as_deref()));
            let Some(queue) = awaited.last() else { break };
            let unknown = self.registry.by_queue(queue.id).is_none();
            if unknown && cluster::trigger_uid(&self.client, namespace, &queue.name).await?.as_ref() != Some(&queue.uid)
            {
                // It is deleted, and the leader has not marked that yet.
                awaited.pop();
            } else {
                let _ = changes.changed().await;
            }
        }
        *known.version.lock() = version;
        Ok(())
    }
}

fn is_covered(queue: &Queue, view: Option<&View>) -> bool {
    view.is_some_and(|view| {
        view.triggers
            .iter()
            .any(|(entry, trigger)| entry.queue == queue.id && trigger.generation >= queue.state.published)
    })
}
