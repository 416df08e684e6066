//! Clearing up after triggers and namespaces that are deleted, missing or adopted.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kube::Client;

use super::fate::{self, Facts, Fate};
use super::leader::{Leader, Survey};
use crate::clock::SECOND;
use crate::cluster::{self, Presence, Scope};
use crate::registry::Loading;
use crate::store::{Queue, QueueId, Store, StoreError};

/// How long the API server's word on a queue's trigger and namespace is taken to hold.
const ASK_EVERY: Duration = Duration::from_secs(10);
/// An empty queue is kept this long after its trigger, for replicas that have not seen the deletion yet.
const KEEP_EMPTY: i64 = 60 * SECOND;
/// One huge backlog must hold up no other queue. The next survey brings the rest.
const WORK_FOR: Duration = Duration::from_secs(1);

type Namespaces = HashMap<String, Presence>;

/// For `--adopt-store`, before any trigger is loaded: rows whose namespace is gone or replaced go to the one of its name.
pub async fn adopt_stranded(client: &Client, store: &Store, scopes: &[Scope]) -> anyhow::Result<()> {
    let mut namespaces = Namespaces::new();
    for queue in store.queues().await?.iter() {
        if queue.namespace_uid.is_empty() || !scopes.iter().any(|scope| scope.contains(&queue.namespace)) {
            continue;
        }
        let successor = match presence(client, &queue.namespace, &mut namespaces).await? {
            Presence::Live { uid } | Presence::Terminating { uid } if *uid == queue.namespace_uid => continue,
            Presence::Live { uid } => uid.clone(),
            Presence::Terminating { .. } | Presence::Absent => String::new(),
        };
        store.adopt_queue(queue.id, successor).await?;
        let Queue { namespace, name: trigger, .. } = &**queue;
        tracing::info!(namespace, trigger, "the rows of a replaced namespace go to the trigger of their name");
    }
    Ok(())
}

async fn presence<'a>(client: &Client, name: &str, known: &'a mut Namespaces) -> anyhow::Result<&'a Presence> {
    if !known.contains_key(name) {
        known.insert(name.to_owned(), cluster::namespace(client, name).await?);
    }
    Ok(&known[name])
}

/// Looks into each queue whose trigger this replica does not know. That alone proves nothing, so it asks the API server.
pub async fn run(leader: Arc<Leader>, mut survey: Survey) {
    let mut fates: HashMap<QueueId, (Instant, Fate)> = HashMap::new();
    while survey.changed().await.is_ok() {
        let queues = survey.borrow_and_update().clone();
        let unknown = |queue: &&Arc<Queue>| {
            leader.registry.by_queue(queue.id).is_none()
                && leader.registry.loading(&queue.namespace).is_some_and(|loading| loading != Loading::Pending)
        };
        fates.retain(|queue, (asked, _)| asked.elapsed() < ASK_EVERY && leader.registry.by_queue(*queue).is_none());
        let mut namespaces = Namespaces::new();
        for queue in Vec::from_iter(queues.iter().filter(unknown)) {
            let done = async {
                let (asked, fate) = match fates.remove(&queue.id) {
                    Some(known) => known,
                    None => (Instant::now(), decide(&leader, queue, &mut namespaces).await?),
                };
                if carry_out(&leader, queue, &fate).await? {
                    fates.insert(queue.id, (asked, fate));
                }
                anyhow::Ok(())
            };
            match done.await {
                Err(error) if error.downcast_ref() != Some(&StoreError::NoQueue) => {
                    crate::warn_calmly!(namespace = queue.namespace, trigger = queue.name, %error, "cannot clear up after a trigger");
                    leader.metrics.failures.clear_up.inc();
                    fates.insert(queue.id, (Instant::now(), Fate::Keep));
                }
                _ => {}
            }
        }
    }
}

async fn decide(leader: &Leader, queue: &Queue, namespaces: &mut Namespaces) -> anyhow::Result<Fate> {
    let Queue { namespace: place, namespace_uid, name, .. } = queue;
    let namespace = presence(&leader.client, place, namespaces).await?;
    let namesake = leader.registry.by_name(place, name).filter(|entry| entry.namespace_uid == *namespace_uid);
    let facts = Facts {
        namespace,
        was_in_sight: leader.registry.was_in_sight(namespace_uid),
        namesake: namesake.map(|entry| entry.queue).filter(|namesake| *namesake != queue.id),
        now: leader.store.now().await?,
    };
    if let Presence::Live { uid } | Presence::Terminating { uid } = namespace {
        leader.registry.note_in_sight(place, uid);
    }
    let fate = fate::of(queue, facts);
    if fate == Fate::Bury
        && queue.state.deleted_at.is_none()
        && cluster::trigger_uid(&leader.client, place, name).await?.as_ref() == Some(&queue.uid)
    {
        return Ok(Fate::Keep);
    }
    if let Fate::Erase(cause) = fate {
        log_erasure(queue, cause);
    }
    Ok(fate)
}

/// Returns whether the fate still stands afterwards.
async fn carry_out(leader: &Leader, queue: &Queue, fate: &Fate) -> Result<bool, StoreError> {
    let (store, term, began) = (&leader.store, leader.term, Instant::now());
    let has_time = || began.elapsed() < WORK_FOR;
    match (fate, queue.state.deleted_at) {
        (Fate::Keep, _) => {}
        (Fate::Rebind(uid), _) => store.rebind_namespace(term, queue.id, uid).await?,
        (Fate::HandOver(heir), _) => while store.hand_over(term, queue.id, *heir).await? && has_time() {},
        (Fate::Release, _) => drop(store.set_stranded(term, queue.id, false).await?),
        (Fate::Strand, _) => {
            forget_sources(leader, queue).await?;
            let (waiting, dead_letters) = (queue.state.pending, queue.state.letters.pending);
            if store.set_stranded(term, queue.id, true).await? && waiting + dead_letters > 0 {
                tracing::warn!(
                    namespace = queue.namespace,
                    trigger = queue.name,
                    waiting,
                    dead_letters,
                    "the namespace is gone or replaced, so its events are held for 24 hours and then erased. If it \
                     was restored, start once with --adopt-store (the chart's store.adopt) to send them"
                );
            }
        }
        (Fate::Erase(_), _) => while store.erase(term, queue.id, false).await? && has_time() {},
        (Fate::Bury, Some(deleted)) if queue.state.pending + queue.state.alerts.messages == 0 => {
            let is_due = queue.state.letters.all == 0 && store.now().await? - deleted > KEEP_EMPTY;
            if is_due && !store.erase(term, queue.id, true).await? {
                log_erasure(queue, "it was deleted, and only its attempt log was left");
            }
        }
        (Fate::Bury, _) => {
            forget_sources(leader, queue).await?;
            while store.bury(term, queue.id).await? && has_time() {}
        }
    }
    Ok(matches!(fate, Fate::Keep | Fate::Bury | Fate::Erase(_)))
}

async fn forget_sources(leader: &Leader, queue: &Queue) -> Result<(), StoreError> {
    for source in leader.store.sources(queue.id).await? {
        leader.store.forget_source(leader.term, queue.id, &source).await?;
    }
    Ok(())
}

fn log_erasure(Queue { namespace, name: trigger, state, .. }: &Queue, cause: &str) {
    let (waiting, dead_letters) = (state.pending, state.letters.pending);
    match waiting + dead_letters {
        0 => tracing::info!(namespace, trigger, "a trigger's rows are erased: {cause}"),
        _ => tracing::warn!(namespace, trigger, waiting, dead_letters, "a trigger's events are erased: {cause}"),
    }
}
