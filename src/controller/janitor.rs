//! Clearing up: after deleted triggers and namespaces, and of what has grown too old.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::leader::{Leader, Survey};
use crate::clock::{DAY, SECOND};
use crate::cluster;
use crate::registry::Loading;
use crate::store::{Queue, QueueId, StoreError};

/// How long the API server's word on a queue's trigger and namespace is taken to hold.
const ASK_EVERY: Duration = Duration::from_secs(10);
/// An empty queue is kept this long after its trigger, for replicas that have not seen the deletion yet.
const KEEP_EMPTY: i64 = 60 * SECOND;
const EXPIRE_EVERY: Duration = Duration::from_secs(600);
const RETURN_SPACE_EVERY: Duration = Duration::from_secs(5);
/// Between two steps of work that can wait.
const BREATH: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Keep,
    TriggerDeleted,
    NamespaceDeleted,
}

/// Looks into each queue whose trigger this replica does not know. That alone proves nothing, so it asks the API server.
pub async fn clear_up_deletions(leader: Arc<Leader>, mut survey: Survey) {
    let mut fates: HashMap<QueueId, (Instant, Fate)> = HashMap::new();
    while survey.changed().await.is_ok() {
        let queues = survey.borrow_and_update().clone();
        fates.retain(|_, (asked, _)| asked.elapsed() < ASK_EVERY);
        let unknown = |queue: &&Arc<Queue>| {
            leader.registry.by_queue(queue.id).is_none()
                && leader.registry.loading(&queue.namespace).is_some_and(|loading| loading != Loading::Pending)
        };
        let mut namespaces = HashMap::new();
        for queue in Vec::from_iter(queues.iter().filter(unknown)) {
            let done = async {
                let fate = match fates.get(&queue.id) {
                    Some((_, fate)) => *fate,
                    None => fate(&leader, queue, &mut namespaces).await?,
                };
                fates.entry(queue.id).or_insert((Instant::now(), fate));
                anyhow::Ok(carry_out(&leader, queue, fate).await?)
            };
            match done.await {
                Err(error) if error.downcast_ref() != Some(&StoreError::NoQueue) => {
                    crate::warn_calmly!(namespace = queue.namespace, trigger = queue.name, %error, "cannot clear up after a trigger");
                    fates.insert(queue.id, (Instant::now(), Fate::Keep));
                }
                _ => {}
            }
        }
    }
}

async fn fate(
    leader: &Leader,
    queue: &Queue,
    namespaces: &mut HashMap<String, Option<String>>,
) -> anyhow::Result<Fate> {
    if !namespaces.contains_key(&queue.namespace) {
        namespaces.insert(queue.namespace.clone(), cluster::namespace_uid(&leader.client, &queue.namespace).await?);
    }
    let namespace_uid = namespaces[&queue.namespace].as_deref();
    if let (true, Some(uid)) = (queue.namespace_uid.is_empty(), namespace_uid) {
        leader.store.rebind_namespace(leader.term, queue.id, uid).await?;
        return Ok(Fate::Keep);
    }
    // After an adoption, GitOps may take a while to bring namespaces and triggers back. Rows whose namespace never
    // comes are kept for as long as dead letters would be.
    let now = leader.store.now().await?;
    let grace = if queue.namespace_uid.is_empty() { queue.state.dead_letters.retention.max(DAY) } else { DAY };
    Ok(match queue.state.adopted_at {
        Some(adopted) if now - adopted < grace => Fate::Keep,
        _ if namespace_uid != Some(&queue.namespace_uid) => Fate::NamespaceDeleted,
        _ if queue.state.deleted_at.is_some() => Fate::TriggerDeleted,
        _ if cluster::trigger_uid(&leader.client, &queue.namespace, &queue.name).await?.as_ref()
            == Some(&queue.uid) =>
        {
            Fate::Keep
        }
        _ => Fate::TriggerDeleted,
    })
}

/// Does about a second's work, so that one huge backlog holds up no other queue. The next survey brings the rest.
async fn carry_out(leader: &Leader, queue: &Queue, fate: Fate) -> Result<(), StoreError> {
    let (store, term, began) = (&leader.store, leader.term, Instant::now());
    let has_time = || began.elapsed() < Duration::from_secs(1);
    match (fate, queue.state.deleted_at) {
        (Fate::Keep, _) => {}
        (Fate::NamespaceDeleted, _) => while store.erase(term, queue.id, false).await? && has_time() {},
        (Fate::TriggerDeleted, Some(deleted)) if queue.state.pending == 0 => {
            if queue.state.letters.all == 0 && store.now().await? - deleted > KEEP_EMPTY {
                store.erase(term, queue.id, true).await?;
            }
        }
        (Fate::TriggerDeleted, _) => {
            for source in store.sources(queue.id).await? {
                store.forget_source(term, queue.id, &source).await?;
            }
            while store.bury(term, queue.id).await? && has_time() {}
        }
    }
    Ok(())
}

/// Deletes old attempts, request values and event ids. This is only about space.
pub async fn expire(leader: Arc<Leader>, survey: Survey) {
    loop {
        sleep(EXPIRE_EVERY).await;
        let queues = survey.borrow().clone();
        for queue in queues.iter() {
            let _ = leader.store.expire_attempts(queue).await;
        }
        let _ = leader.store.expire_past_requests().await;
        let mut from = i64::MIN;
        while let Ok(Some(next)) = leader.store.sweep_seen(from).await {
            from = next;
            sleep(BREATH).await;
        }
    }
}

/// Deletes the states of objects that no trigger watches any more. Shrinks the store's file, once it has stopped using its free space: that is cheaper when nothing has to be moved.
pub async fn return_space(leader: Arc<Leader>) {
    let attempts =
        async || leader.store.queues().await.map(|queues| queues.iter().map(|queue| queue.state.log_top).sum::<i64>());
    loop {
        let before = attempts().await.unwrap_or(0);
        sleep(RETURN_SPACE_EVERY).await;
        while leader.store.clear_unfollowed(leader.term).await == Ok(true) {
            sleep(BREATH).await;
        }
        let busy = attempts().await.unwrap_or(0) - before > 1000 * RETURN_SPACE_EVERY.as_secs() as i64;
        while !busy && leader.store.reclaim().await == Ok(true) {
            sleep(BREATH).await;
        }
    }
}
