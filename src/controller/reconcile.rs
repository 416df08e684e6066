//! The leader's loop for one trigger: its sources, its signing Secret, its requests, and then its status.

use std::sync::Arc;
use std::time::Duration;

use hmac::Mac;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::events::Severity;
use super::key_maker::KeyMaker;
use super::leader::{Leader, StoreHealth};
use super::requests::{self, Served};
use super::status::Readiness;
use super::status_writer::StatusWriter;
use crate::registry::{Entry, State};
use crate::source::{Health, Sources};
use crate::store::Publication;
use crate::trigger::warning::{self, Warning};
use crate::trigger::{Problem, Reason, Signing};

const RETRY_DELAY: Duration = Duration::from_secs(2);
/// Spares the API server when thousands of triggers change together.
static TURNS: Semaphore = Semaphore::const_new(16);

pub async fn run(leader: Arc<Leader>, entry: Arc<Entry>) {
    let mut reconciler = Reconciler {
        status: StatusWriter::new(leader.clone(), entry.clone()),
        leader,
        entry: entry.clone(),
        sources: Sources::default(),
        key_maker: None,
        warned: Vec::new(),
    };
    loop {
        let turn = TURNS.acquire().await;
        let stepped = Box::pin(reconciler.step()).await;
        drop(turn);
        match stepped {
            Ok(None) => entry.reconcile.notified().await,
            Ok(Some(again)) => drop(tokio::time::timeout_at(again, entry.reconcile.notified()).await),
            Err(error) => {
                reconciler.leader.metrics.failures.reconcile.inc();
                crate::warn_calmly!(
                    namespace = entry.namespace,
                    trigger = entry.name,
                    error = format!("{error:#}"),
                    "cannot reconcile a trigger"
                );
                tokio::time::sleep(RETRY_DELAY).await;
            }
        }
    }
}

struct Reconciler {
    leader: Arc<Leader>,
    entry: Arc<Entry>,
    sources: Sources,
    status: StatusWriter,
    /// It runs while the generated key is not in the cache.
    key_maker: Option<KeyMaker>,
    warned: Vec<Warning>,
}

impl Reconciler {
    /// Returns when to step again, if nothing else happens before.
    async fn step(&mut self) -> anyhow::Result<Option<Instant>> {
        let (leader, entry) = (self.leader.clone(), self.entry.clone());
        let state = entry.state.read().clone();
        let store_health = *leader.store_health.lock();
        if store_health == StoreHealth::Down {
            return self.status.say_store_is_down(&state).await.map(|()| None);
        }
        self.sources.follow(&entry, &state.trigger, &leader.hub).await?;
        let health = self.sources.health();
        let readiness = match readiness(&state, self.ensure_key(&state), &health) {
            Readiness::Ready if store_health == StoreHealth::Full => Readiness::ReadyButFull,
            other => other,
        };
        let mut again = None;

        let mut queue = leader.store.queue(entry.queue).await?;
        self.sources.follow_alerts(&entry, &queue.state, &leader.hub.sink);
        let served = match readiness {
            Readiness::Undecided => Served::default(),
            _ => requests::serve(&leader, &entry, &state, &health, &queue).await,
        };
        if served.acted {
            queue = leader.store.queue(entry.queue).await?;
            again = Some(Instant::now());
        } else if served.waits_for_room {
            again = Some(Instant::now() + RETRY_DELAY);
        }
        let saved = (queue.state.generation, queue.state.dead_letters);
        if saved != (state.trigger.generation, state.trigger.policy.dead_letters) {
            leader.store.overrule(leader.term, queue.id, &state.trigger).await?;
        }
        let held = match health {
            Health::Starting | Health::Interrupted(_) => queue.state.held,
            Health::Collecting => false,
            Health::Failing(_) => true,
        };
        let (generation, destination) =
            (state.trigger.generation, self.destination(&state).or(queue.state.destination));
        if (queue.state.published, queue.state.held, queue.state.destination) != (generation, held, destination) {
            leader
                .store
                .publish(Publication { term: leader.term, queue: queue.id, generation, held, destination })
                .await?;
        }
        self.warn(&state).await;
        let deferred = self.status.update(&state, &readiness, &queue).await?;
        match served.error {
            Some(error) => Err(error),
            None => Ok(again.into_iter().chain(deferred).min()),
        }
    }

    /// The digest is keyed, as a URL can hold a secret.
    fn destination(&self, state: &State) -> Option<u64> {
        let prepared = state.prepared.as_ref()?.as_ref().ok()?;
        let digest = self.leader.digest_key.clone().chain_update(prepared.destination.as_str());
        digest
            .chain_update(&state.object.spec.url)
            .finalize()
            .into_bytes()
            .first_chunk()
            .copied()
            .map(u64::from_be_bytes)
    }

    /// `None` if the trigger has its generated key or needs none. `Some(Ok)` if the key is on its way to the cache.
    fn ensure_key(&mut self, state: &State) -> Option<Result<(), Problem>> {
        let is_cached = |name| {
            let secret = self.leader.secrets.get(&self.entry.namespace, name);
            secret.is_some_and(|secret| secret.is_generated_for(&state.trigger))
        };
        match &state.trigger.secret_names.signing {
            Signing::Generated(name) if !is_cached(name) && state.object.metadata.deletion_timestamp.is_none() => {
                let start = || KeyMaker::start(self.leader.clone(), self.entry.clone(), name.clone());
                Some(self.key_maker.get_or_insert_with(start).progress())
            }
            _ => {
                self.key_maker = None;
                None
            }
        }
    }

    async fn warn(&mut self, state: &State) {
        let mut warnings = warning::of_spec(&state.object.spec);
        if let Some(Ok(prepared)) = &state.prepared {
            warnings.extend(warning::of_secrets(prepared));
            self.warned.retain(|warning| warnings.contains(warning));
        }
        for warning in warnings {
            if !self.warned.contains(&warning) {
                self.status.event(Severity::Warning, warning.reason, &warning.message).await;
                self.warned.push(warning);
            }
        }
    }
}

/// The spec's own problems come first, since nothing else can help until they are mended.
fn readiness(state: &State, key: Option<Result<(), Problem>>, sources: &Health) -> Readiness {
    match (state.trigger.problems.first(), key, &state.prepared, sources) {
        (Some(problem), ..) => Readiness::NotReady(problem.clone()),
        (_, Some(Err(problem)), ..) => Readiness::NotReady(problem),
        (_, _, Some(Err(problem)), _) if problem.reason != Reason::KeyAwaited => Readiness::NotReady(problem.clone()),
        (.., Health::Failing(problem) | Health::Interrupted(problem)) => Readiness::NotReady(problem.clone()),
        (_, None, Some(Ok(_)), Health::Collecting) => Readiness::Ready,
        _ => Readiness::Undecided,
    }
}
