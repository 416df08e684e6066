//! The leader's loop for one trigger: its sources, its signing Secret, its requests, and then its status.

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::{Api, ResourceExt};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::events::{self, Severity};
use super::leader::Leader;
use super::requests::Served;
use super::status::{self, Readiness};
use super::{requests, signing_secret};
use crate::api::{WebhookTrigger, WebhookTriggerStatus};
use crate::cluster::ApiError;
use crate::registry::{Entry, State};
use crate::source::{Health, Sources};
use crate::store::{Publication, Queue};
use crate::trigger::{Problem, Reason, Signing};

const STATUS_INTERVAL: Duration = Duration::from_secs(2);
const RECENT_ATTEMPTS: usize = 10;
const RETRY_DELAY: Duration = Duration::from_secs(2);
/// A flapping receiver makes at most one Event in this time.
const DELIVERY_EVENT_INTERVAL: Duration = Duration::from_secs(60);
/// Spares the API server when thousands of triggers change together.
static TURNS: Semaphore = Semaphore::const_new(16);

pub async fn run(leader: Arc<Leader>, entry: Arc<Entry>) {
    let mut reconciler =
        Reconciler { leader, entry: entry.clone(), sources: Sources::default(), memory: Memory::default() };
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
    memory: Memory,
}

#[derive(Default)]
struct Memory {
    last_write: Option<Instant>,
    /// A version that is known to be replaced. Until the watch brings the next, there is nothing to compare with.
    superseded: Option<String>,
    last_delivery_event: Option<Instant>,
    warned_keys: Vec<String>,
    /// The last look for a signing Secret that is not in the cache.
    key_lookup: Option<(Instant, Result<(), Problem>)>,
}

impl Reconciler {
    /// Returns when to step again, if nothing else happens before.
    async fn step(&mut self) -> anyhow::Result<Option<Instant>> {
        let (leader, entry) = (self.leader.clone(), self.entry.clone());
        let state = entry.state.read().clone();
        self.sources.follow(&entry, &state.trigger, &leader.hub).await?;
        let health = self.sources.health();
        let key = self.ensure_key(&state).await?;
        let mut again = key.is_some().then(|| Instant::now() + RETRY_DELAY);
        let readiness = readiness(&state, key, &health);

        let mut queue = leader.store.queue(entry.queue).await?;
        let served = match readiness {
            Readiness::Undecided => Served::default(),
            _ => requests::serve(&leader, &entry, &state, &queue).await,
        };
        if served.acted {
            queue = leader.store.queue(entry.queue).await?;
            again = Some(Instant::now());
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
        if (queue.state.published, queue.state.held) != (state.trigger.generation, held) {
            let generation = state.trigger.generation;
            leader.store.publish(Publication { term: leader.term, queue: queue.id, generation, held }).await?;
        }
        self.warn_of_newlines(&state).await;
        let deferred = self.write_status(&state, &readiness, &queue).await?;
        match served.error {
            Some(error) => Err(error),
            None => Ok(again.into_iter().chain(deferred).min()),
        }
    }

    /// `None` if the trigger has its generated key or needs none. `Some(Ok)` if the key is on its way to the cache.
    async fn ensure_key(&mut self, state: &State) -> Result<Option<Result<(), Problem>>, ApiError> {
        let Signing::Generated(name) = &state.trigger.secret_names.signing else { return Ok(None) };
        let cached = self
            .leader
            .secrets
            .get(&self.entry.namespace, name)
            .is_some_and(|secret| secret.owner_uids.contains(&self.entry.uid));
        if cached || state.object.metadata.deletion_timestamp.is_some() {
            self.memory.key_lookup = None;
        } else if self.memory.key_lookup.as_ref().is_none_or(|(at, _)| at.elapsed() >= RETRY_DELAY) {
            self.memory.key_lookup =
                Some((Instant::now(), Box::pin(signing_secret::ensure(&self.leader, &self.entry, name)).await?));
        }
        Ok(self.memory.key_lookup.clone().map(|(_, found)| found))
    }

    async fn event(&self, severity: Severity, reason: &str, note: &str) {
        let Entry { namespace, name, uid, .. } = &*self.entry;
        events::publish(
            &self.leader,
            events::reference("WebhookTrigger", namespace, name, uid),
            severity,
            reason,
            note,
        )
        .await;
    }

    async fn warn_of_newlines(&mut self, state: &State) {
        let Some(Ok(prepared)) = &state.prepared else { return };
        let keys = &prepared.credentials.keys_with_newline;
        for key in keys {
            if !self.memory.warned_keys.contains(key) {
                let note = format!(
                    "the key {key} ends in a newline, which is part of the key: if the receiver's has none, signatures will not match"
                );
                self.event(Severity::Warning, "KeyEndsInNewline", &note).await;
            }
        }
        self.memory.warned_keys.clone_from(keys);
    }

    /// Returns when to come back, if a write had to wait.
    async fn write_status(
        &mut self,
        state: &State,
        readiness: &Readiness,
        queue: &Queue,
    ) -> anyhow::Result<Option<Instant>> {
        let version = state.object.resource_version();
        if version == self.memory.superseded {
            return Ok(None);
        }
        let old = state.object.status.clone().unwrap_or_default();
        let now = Time(k8s_openapi::jiff::Timestamp::from_second(crate::clock::now() / crate::clock::SECOND)?);
        let Some(mut new) = status::build(&old, &state.trigger, readiness, &queue.state, Vec::new(), now) else {
            return Ok(None);
        };
        let allowed =
            self.memory.last_write.map(|last| last + STATUS_INTERVAL).filter(|allowed| *allowed > Instant::now());
        if allowed.is_some() && !status::is_urgent(&old, &new) {
            return Ok(allowed);
        }
        if queue.state.log_top > 0 {
            new.recent_attempts = self.leader.store.recent_attempts(queue.id, RECENT_ATTEMPTS).await?;
        }
        if new == old {
            return Ok(None);
        }

        let api = Api::<WebhookTrigger>::namespaced(self.leader.client.clone(), &self.entry.namespace);
        let mut object = Box::new(WebhookTrigger::new(&self.entry.name, Default::default()));
        (object.metadata.resource_version, object.metadata.uid) = (version.clone(), Some(self.entry.uid.clone()));
        object.status = Some(new.clone());
        match self.leader.write(api.replace_status(&self.entry.name, &Default::default(), &object)).await {
            Ok(written) => {
                self.memory.last_write = Some(Instant::now());
                self.memory.superseded = version.filter(|version| written.resource_version().as_ref() != Some(version));
                self.announce(&old, &new).await;
            }
            Err(ApiError { code: Some(404 | 409), .. }) => self.memory.superseded = version,
            Err(error) => return Err(error.into()),
        }
        Ok(None)
    }

    async fn announce(&mut self, old: &WebhookTriggerStatus, new: &WebhookTriggerStatus) {
        if let Some(ready) =
            new.condition("Ready").filter(|new| old.condition("Ready").is_none_or(|old| old.message != new.message))
        {
            self.event(
                if ready.status == "True" { Severity::Normal } else { Severity::Warning },
                &ready.reason,
                &ready.message,
            )
            .await;
        }
        let failing = |status: &WebhookTriggerStatus| {
            status.condition("Delivering").filter(|condition| condition.reason == "DestinationFailing").cloned()
        };
        let may_speak = self.memory.last_delivery_event.is_none_or(|last| last.elapsed() > DELIVERY_EVENT_INTERVAL);
        if let (None, Some(condition), true) = (failing(old), failing(new), may_speak) {
            self.memory.last_delivery_event = Some(Instant::now());
            self.event(Severity::Warning, &condition.reason, &condition.message).await;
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
