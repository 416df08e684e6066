//! Deleting what has grown too old, and giving its space back.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::leader::{Leader, Survey};

const EXPIRE_EVERY: Duration = Duration::from_secs(600);
const EXPIRE_KEYS_EVERY: Duration = Duration::from_secs(5);
const RETURN_SPACE_EVERY: Duration = Duration::from_secs(5);
/// Between two steps of work that can wait.
const BREATH: Duration = Duration::from_millis(20);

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

/// Deletes the keys of `oncePer` whose window is over. They count against their namespace, so it does not wait long.
pub async fn expire_keys(leader: Arc<Leader>, survey: Survey) {
    loop {
        sleep(EXPIRE_KEYS_EVERY).await;
        let queues = survey.borrow().clone();
        for queue in queues.iter().filter(|queue| queue.state.once.oldest_key.is_some()) {
            let window = match leader.registry.by_queue(queue.id) {
                Some(entry) => entry.trigger().once_per.as_ref().map_or(0, |once| once.window),
                None if queue.state.deleted_at.is_some() => 0,
                None => continue,
            };
            while leader.store.expire_once_keys(leader.term, queue, window).await == Ok(true) {
                sleep(BREATH).await;
            }
        }
    }
}

/// Deletes delivered events that are past their retention. They are not masked, so it does not wait long either.
pub async fn expire_history(leader: Arc<Leader>, survey: Survey) {
    loop {
        sleep(EXPIRE_KEYS_EVERY).await;
        let queues = survey.borrow().clone();
        for queue in queues.iter().filter(|queue| queue.state.history.oldest.is_some()) {
            let retention = match leader.registry.by_queue(queue.id).map(|entry| entry.trigger()) {
                // A slip elsewhere in the spec can leave it with the default policy.
                Some(trigger) if trigger.policy.history == 0 && !trigger.problems.is_empty() => continue,
                Some(trigger) => trigger.policy.history,
                None if queue.state.deleted_at.is_some() => 0,
                None => continue,
            };
            while leader.store.expire_history(leader.term, queue, retention).await == Ok(true) {
                sleep(BREATH).await;
            }
        }
    }
}

/// Deletes the states of objects that no trigger watches any more. Shrinks the store's file, once it has stopped using
/// its free space: that is cheaper when nothing has to be moved.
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
