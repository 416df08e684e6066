//! Becoming the leader, and starting what only the leader does.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::leader::{Leader, StoreHealth};
use super::lease::{Election, TRUSTED_FOR};
use super::{Context, clear_up, dead_letters, janitor, queries, reconcile};
use crate::registry::{Entry, Registry};
use crate::source::Sink;
use crate::source::watched::Hub;
use crate::store::{QueueId, Queues, Vitals};
use crate::tasks::{Task, persist, spawn_vital};

const CAMPAIGN_EVERY: Duration = Duration::from_secs(1);
const RENEW_EVERY: Duration = Duration::from_secs(2);
const SURVEY_EVERY: Duration = Duration::from_millis(500);
const SURVEY_PAUSE: Duration = Duration::from_millis(50);
/// A failover of the database is over before every trigger's status is rewritten for it.
const STORE_GRACE: Duration = Duration::from_secs(15);

/// Leads whenever it can, until `stop`.
pub async fn lead(context: Arc<Context>, stop: CancellationToken) {
    let mut election = context.store.is_shared().then(|| Election::new(&context));
    let campaigning = async {
        context.registry.until(Registry::is_loaded).await;
        match &mut election {
            None => do_duties(context.clone(), Arc::default()).await,
            Some(election) => loop {
                hold_office(&context, election).await;
                context.metrics.leader.set(0);
                tokio::time::sleep(CAMPAIGN_EVERY).await;
            },
        }
    };
    stop.run_until_cancelled(campaigning).await;
    if let Some(election) = election {
        let _ = election.release().await.inspect_err(|error| tracing::warn!(%error, "cannot hand the Lease over"));
    }
}

/// Returns at once if the Lease is another's, and otherwise when it is lost.
async fn hold_office(context: &Arc<Context>, election: &mut Election) {
    let trusted_until = Arc::new(Mutex::new(None));
    let mut duties: Option<Task> = None;
    loop {
        let asked = Instant::now();
        match election.try_hold().await {
            Ok(true) => *trusted_until.lock() = Some(asked + TRUSTED_FOR),
            Ok(false) => break,
            Err(error) => crate::warn_calmly!(%error, "cannot take or renew the Lease"),
        }
        if trusted_until.lock().is_none_or(|until| until <= Instant::now()) {
            break;
        }
        if duties.as_ref().is_none_or(Task::is_finished) {
            tracing::info!("this replica leads");
            duties = Some(spawn_vital("leader", do_duties(context.clone(), trusted_until.clone())));
        }
        tokio::time::sleep(RENEW_EVERY).await;
    }
    if duties.is_some() {
        *trusted_until.lock() = Some(Instant::now());
        tracing::warn!("this replica no longer leads");
    }
}

/// Returns only if another replica has begun a term.
async fn do_duties(context: Arc<Context>, trusted_until: Arc<Mutex<Option<Instant>>>) {
    let term = persist("begin a term as leader", || context.store.begin_term()).await;
    context.metrics.leader.set(1);
    let sink = Sink { store: context.store.clone(), term, metrics: context.metrics.clone() };
    let hub =
        Arc::new(Hub::new(context.watch_client.clone(), sink, context.scopes.clone(), context.digest_key.clone()));
    let leader = Arc::new(Leader { context, term, hub, trusted_until, store_health: Mutex::default() });
    let (publish, survey) = watch::channel(Arc::default());
    let _duties = [
        spawn_vital("triggers", reconcile_all(leader.clone())),
        spawn_vital("dead letters", dead_letters::run(leader.clone(), survey.clone())),
        spawn_vital("deleted triggers", clear_up::run(leader.clone(), survey.clone())),
        spawn_vital("queries", queries::run(leader.clone())),
        spawn_vital("keys", janitor::expire_keys(leader.clone(), survey.clone())),
        spawn_vital("history", janitor::expire_history(leader.clone(), survey.clone())),
        spawn_vital("expiry", janitor::expire(leader.clone(), survey)),
        spawn_vital("store's health", follow_store_health(leader.clone())),
        spawn_vital("space", janitor::return_space(leader.clone())),
    ];
    while leader.store.is_current(term).await != Ok(false) {
        if let Ok(queues) = leader.store.queues().await {
            let before = publish.send_replace(queues);
            nudge_changed(&leader.registry, &before, &publish.borrow());
        }
        tokio::time::sleep(SURVEY_PAUSE).await;
        let _ = tokio::time::timeout(SURVEY_EVERY, leader.store.news()).await;
    }
}

async fn follow_store_health(leader: Arc<Leader>) {
    let mut last_well = Instant::now();
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let health = match leader.store.vitals() {
            Vitals { out_of_space: false, writes_fail: false, .. } => {
                last_well = Instant::now();
                StoreHealth::Well
            }
            _ if last_well.elapsed() < STORE_GRACE => StoreHealth::Well,
            Vitals { out_of_space: true, .. } => StoreHealth::Full,
            _ => StoreHealth::Down,
        };
        if std::mem::replace(&mut *leader.store_health.lock(), health) != health {
            for entry in leader.registry.entries() {
                entry.reconcile.notify_one();
            }
        }
    }
}

/// Both lists are in the order of ids.
fn nudge_changed(registry: &Registry, before: &Queues, after: &Queues) {
    if Arc::ptr_eq(before, after) {
        return;
    }
    for queue in after.iter() {
        let old = before.binary_search_by_key(&queue.id, |old| old.id).map(|at| &before[at]);
        if !old.is_ok_and(|old| Arc::ptr_eq(old, queue))
            && let Some(entry) = registry.by_queue(queue.id)
        {
            entry.reconcile.notify_one();
        }
    }
}

/// Keeps one reconciling task for each trigger, so that a slow one holds up no other.
async fn reconcile_all(leader: Arc<Leader>) {
    let mut changes = leader.registry.subscribe();
    let mut tasks: HashMap<QueueId, (Arc<Entry>, Task)> = HashMap::new();
    loop {
        // A trigger that a restore brings back has its old queue, and a new entry.
        tasks.retain(|queue, (entry, _)| leader.registry.by_queue(*queue).is_some_and(|now| Arc::ptr_eq(&now, entry)));
        for entry in leader.registry.entries() {
            let start = || (entry.clone(), spawn_vital("reconcile", reconcile::run(leader.clone(), entry.clone())));
            tasks.entry(entry.queue).or_insert_with(start);
        }
        let _ = changes.changed().await;
    }
}
