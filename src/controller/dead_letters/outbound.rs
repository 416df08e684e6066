//! From the store to the cluster: making, updating and deleting FailedDeliveries.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use kube::Api;
use kube::api::{DeleteParams, Preconditions};

use super::refusals::Refusals;
use super::room;
use super::write::{Outcome, write};
use crate::api::{FailedDelivery, Phase};
use crate::cluster::{self, ApiError};
use crate::controller::events::{self, Severity};
use crate::controller::leader::Leader;
use crate::registry::Loading;
use crate::store::{Letter, Queue, QueueId, Queues};

const LETTERS_AT_ONCE: i64 = 64;
const CALLS_AT_ONCE: usize = 8;
const EXPIRE_EVERY: Duration = Duration::from_secs(2);
/// A namespace in which an object cannot be changed is left alone for this long.
const REST: Duration = Duration::from_secs(3);
/// An object that is not there is made again, unless the watch tells of its deletion within this time.
const AWAIT_DELETION: Duration = Duration::from_secs(10);

pub struct Outbound {
    leader: Arc<Leader>,
    resting: HashMap<String, Instant>,
    refusals: Refusals,
    /// Since when each of these letters' objects has not been found.
    missing: HashMap<i64, Instant>,
    next_expiry: Instant,
    /// The last letter whose object was tried, so that those that fail hold up no others.
    cursor: i64,
}

impl Outbound {
    pub fn new(leader: Arc<Leader>) -> Self {
        Self {
            leader,
            resting: HashMap::new(),
            refusals: Refusals::default(),
            missing: HashMap::new(),
            next_expiry: Instant::now(),
            cursor: 0,
        }
    }

    /// Does a bounded amount of work. Returns whether there may be more at once.
    pub async fn step(&mut self) -> anyhow::Result<bool> {
        let leader = self.leader.clone();
        let all = leader.store.queues().await?;
        self.resting.retain(|_, since| since.elapsed() < REST);
        let usable = |queue: &&Queue| {
            let has_namespace = !queue.namespace_uid.is_empty() && queue.state.stranded_at.is_none();
            let served = has_namespace && leader.registry.loading(&queue.namespace) == Some(Loading::Done);
            queue.state.letters.all > 0 && served && !self.resting.contains_key(&queue.namespace)
        };
        let queues: Vec<&Queue> = all.iter().map(|queue| &**queue).filter(usable).collect();
        let by_id: HashMap<QueueId, &Queue> = queues.iter().map(|queue| (queue.id, *queue)).collect();

        let mut more = false;
        if self.next_expiry <= Instant::now() {
            let now = leader.store.now().await?;
            for queue in &queues {
                more |= self.expire(queue, now).await?;
            }
            self.next_expiry = Instant::now() + if more { Duration::ZERO } else { EXPIRE_EVERY };
        }
        if !more {
            let shown = all.iter().map(|queue| queue.state.letters.shown).sum();
            let mut plan = room::plan(&queues, shown, leader.max_dead_letters);
            plan.show.retain(|queue, _| !self.refusals.has(*queue));
            if queues.iter().any(|queue| queue.state.letters.shown_resolved > 0) {
                let mut short = self.short_of_bytes(&all).await?;
                let at_quota = queues.iter().filter(|queue| self.refusals.is_by_quota(queue.id));
                short.extend(at_quota.map(|queue| queue.namespace.clone()));
                plan.evict_where_short(&queues, &short);
            }
            let has_room = shown + plan.show.values().sum::<i64>() < leader.max_dead_letters;
            more = self.make_room(plan, &by_id).await?;
            self.refusals.offer(&leader, &queues, has_room).await?;
        }
        Ok(self.write_objects(&by_id).await? || more)
    }

    /// The namespaces that keep more than they may, although their logs have given way.
    async fn short_of_bytes(&self, all: &Queues) -> anyhow::Result<HashSet<String>> {
        let store = &self.leader.store;
        let limit = if store.vitals().out_of_space { 0 } else { store.options().max_namespace_bytes };
        let usage = store.usage(all).await?;
        Ok(usage.into_iter().filter(|(_, usage)| usage.total() > limit).map(|(namespace, _)| namespace).collect())
    }

    fn api(&self, queue: &Queue) -> Api<FailedDelivery> {
        Api::namespaced(self.leader.client.clone(), &queue.namespace)
    }

    fn rest(&mut self, queue: &Queue, error: &dyn std::fmt::Display) {
        crate::warn_calmly!(namespace = queue.namespace, %error, "cannot change or delete a FailedDelivery");
        self.leader.metrics.failures.dead_letters.inc();
        self.resting.insert(queue.namespace.clone(), Instant::now());
    }

    async fn expire(&mut self, queue: &Queue, now: i64) -> anyhow::Result<bool> {
        let expired = self.leader.store.expired_letters(queue, now, LETTERS_AT_ONCE * 4).await?;
        let gone = self.delete_objects(queue, expired).await;
        if gone.is_empty() {
            return Ok(false);
        }
        let unsent: Vec<&str> =
            gone.iter().filter(|letter| letter.phase == Phase::Pending).map(|letter| letter.name.as_str()).collect();
        let note = format!(
            "{} passed deadLetter.retention unsent: {}",
            crate::text::count(unsent.len() as i64, "dead letter"),
            unsent.join(", ")
        );
        let announce = !unsent.is_empty();
        self.leader.store.delete_unchanged_letters(self.leader.term, gone).await?;
        if announce {
            tracing::warn!(
                namespace = queue.namespace,
                trigger = queue.name,
                "erased: {}",
                crate::text::clip(&note, 1024)
            );
            let trigger = events::reference("WebhookTrigger", &queue.namespace, &queue.name, &queue.uid);
            events::publish(&self.leader, trigger, Severity::Warning, "DeadLettersExpired", &note).await;
        }
        Ok(true)
    }

    async fn make_room(&mut self, plan: room::Plan, queues: &HashMap<QueueId, &Queue>) -> anyhow::Result<bool> {
        let (store, term) = (self.leader.store.clone(), self.leader.term);
        let mut acted = !plan.show.is_empty();
        for (queue, count) in plan.evict {
            let gone = self.delete_objects(queues[&queue], store.letters_to_evict(queue, true, count).await?).await;
            if !gone.is_empty() {
                store.delete_unchanged_letters(term, gone).await?;
                acted = true;
            }
        }
        for (queue, count) in plan.withdraw {
            // They are hidden first. The other way round, a crash in between would look like a user's discard.
            let letters = store.letters_to_evict(queue, false, count).await?;
            store.set_shown(term, letters.iter().map(|letter| letter.id).collect(), false).await?;
            acted |= !self.delete_objects(queues[&queue], letters).await.is_empty();
        }
        if !plan.show.is_empty() {
            store.show_letters(term, plan.show.into_iter().collect()).await?;
        }
        Ok(acted)
    }

    /// Returns the letters that now have no object.
    async fn delete_objects(&mut self, queue: &Queue, letters: Vec<Letter>) -> Vec<Letter> {
        let mut gone = Vec::new();
        for some in letters.chunks(CALLS_AT_ONCE) {
            let results = join_all(Vec::from_iter(some.iter().map(|letter| self.delete_object(queue, letter)))).await;
            gone.extend(
                some.iter().zip(&results).filter(|(_, result)| result.is_ok()).map(|(letter, _)| letter.clone()),
            );
            if let Some(error) = results.into_iter().find_map(Result::err) {
                self.rest(queue, &error);
                break;
            }
        }
        gone
    }

    async fn delete_object(&self, queue: &Queue, letter: &Letter) -> Result<(), ApiError> {
        if !letter.shown {
            return Ok(());
        }
        let params = DeleteParams {
            preconditions: Some(Preconditions { uid: letter.object_uid.clone(), resource_version: None }),
            ..DeleteParams::default()
        };
        match self.leader.write(self.api(queue).delete(&letter.name, &params)).await {
            Ok(_) | Err(ApiError { code: Some(404 | 409), .. }) => Ok(()),
            Err(error) => Err(error),
        }
    }

    async fn write_objects(&mut self, queues: &HashMap<QueueId, &Queue>) -> anyhow::Result<bool> {
        let leader = self.leader.clone();
        let behind = leader.store.shown_letters(true, self.cursor, LETTERS_AT_ONCE).await?;
        let more = behind.len() as i64 == LETTERS_AT_ONCE;
        self.cursor = behind.last().filter(|_| more).map_or(0, |letter| letter.id);

        // A namespace of the same name may have taken the place of the letter's, and must not be given its data.
        let mut namespaces = HashMap::new();
        let mut work = Vec::new();
        for letter in &behind {
            let Some(&queue) = queues.get(&letter.queue) else { continue };
            if !namespaces.contains_key(&queue.namespace) {
                namespaces.insert(&queue.namespace, cluster::namespace_uid(&leader.client, &queue.namespace).await?);
            }
            match namespaces[&queue.namespace].as_ref() == Some(&queue.namespace_uid) {
                true => work.push((queue, letter)),
                false => drop(self.resting.insert(queue.namespace.clone(), Instant::now())),
            }
        }

        self.missing.retain(|_, since| since.elapsed() < AWAIT_DELETION * 10);
        let (mut written, mut empty, mut hidden) = (Vec::new(), Vec::new(), Vec::new());
        for some in work.chunks(CALLS_AT_ONCE) {
            let (unwanted, mut some): (Vec<_>, Vec<_>) =
                some.iter().partition(|(queue, letter)| letter.object_uid.is_none() && self.refusals.has(queue.id));
            hidden.extend(unwanted.into_iter().map(|(_, letter): (&Queue, &Letter)| letter.id));
            some.retain(|(queue, _)| !self.resting.contains_key(&queue.namespace));
            let began = Instant::now();
            let outcomes =
                join_all(Vec::from_iter(some.iter().map(|(queue, letter)| write(&leader, queue, letter)))).await;
            let took = began.elapsed();
            for ((queue, letter), outcome) in some.into_iter().zip(outcomes) {
                match outcome? {
                    Outcome::Written(done) => written.push(done),
                    Outcome::Empty => {
                        let (namespace, name) = (&queue.namespace, &letter.name);
                        tracing::warn!(namespace, name, "a dead letter is erased, as nothing is left of its event");
                        empty.push(letter.id);
                    }
                    Outcome::Missing => {
                        if self.missing.entry(letter.id).or_insert(began).elapsed() > AWAIT_DELETION {
                            self.missing.remove(&letter.id);
                            hidden.push(letter.id);
                        }
                    }
                    Outcome::Refused(error) => {
                        self.refusals.note(&leader, queue, &error, took).await;
                        hidden.push(letter.id);
                    }
                    Outcome::Failed(ApiError { code: Some(404 | 409), .. }) => {}
                    Outcome::Failed(error) => self.rest(queue, &error),
                }
            }
        }
        if !written.is_empty() {
            leader.store.letters_written(leader.term, written).await?;
        }
        if !empty.is_empty() {
            leader.store.delete_letters(leader.term, empty).await?;
        }
        if !hidden.is_empty() {
            leader.store.set_shown(leader.term, hidden, false).await?;
        }
        Ok(more)
    }
}
