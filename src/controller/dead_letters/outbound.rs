//! From the store to the cluster: making, updating and deleting FailedDeliveries.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use kube::api::{DeleteParams, Preconditions};
use kube::{Api, ResourceExt};

use super::{object, room};
use crate::api::{FailedDelivery, Phase};
use crate::cluster::{self, ApiError};
use crate::controller::events::{self, Severity};
use crate::controller::leader::Leader;
use crate::registry::Loading;
use crate::store::{Letter, Queue, QueueId, Queues, Written};

const LETTERS_AT_ONCE: i64 = 64;
const CALLS_AT_ONCE: usize = 8;
const EXPIRE_EVERY: Duration = Duration::from_secs(2);
/// A namespace that refused a write, by quota for example, is left alone for this long.
const REST: Duration = Duration::from_secs(3);

pub struct Outbound {
    leader: Arc<Leader>,
    resting: HashMap<String, Instant>,
    next_expiry: Instant,
    /// The last letter whose object was tried, so that those that fail hold up no others.
    cursor: i64,
}

impl Outbound {
    pub fn new(leader: Arc<Leader>) -> Self {
        Self { leader, resting: HashMap::new(), next_expiry: Instant::now(), cursor: 0 }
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
            if queues.iter().any(|queue| queue.state.letters.shown_resolved > 0) {
                plan.evict_where_short(&queues, &self.short_of_bytes(&all).await?);
            }
            more = self.make_room(plan, &by_id).await?;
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
        crate::warn_calmly!(namespace = queue.namespace, %error, "cannot write a FailedDelivery, so its dead letter waits in the store");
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

        let (mut written, mut deleted) = (Vec::new(), Vec::new());
        for some in work.chunks(CALLS_AT_ONCE) {
            let some: Vec<_> = some.iter().filter(|(queue, _)| !self.resting.contains_key(&queue.namespace)).collect();
            let results =
                join_all(Vec::from_iter(some.iter().map(|(queue, letter)| self.write_object(queue, letter)))).await;
            for (&(queue, letter), result) in some.into_iter().zip(results) {
                match result {
                    Ok(Some(object_uid)) => {
                        written.push(Written { letter: letter.id, revision: letter.revision, object_uid })
                    }
                    Ok(None) => deleted.push(letter.id),
                    Err(error) if error.downcast_ref::<ApiError>().is_some_and(|error| error.code == Some(409)) => {}
                    Err(error) => self.rest(queue, &error),
                }
            }
        }
        if !written.is_empty() {
            leader.store.letters_written(leader.term, written).await?;
        }
        if !deleted.is_empty() {
            leader.store.delete_letters(leader.term, deleted).await?;
        }
        Ok(more)
    }

    /// Returns the object's UID, or `None` if a user has deleted it.
    async fn write_object(&self, queue: &Queue, letter: &Letter) -> anyhow::Result<Option<String>> {
        let (leader, api) = (&self.leader, self.api(queue));
        let mut made = None;
        if letter.object_uid.is_none() {
            let Some(event) = leader.store.letter_event(letter).await? else { return Ok(None) };
            made = match leader
                .write(api.create(&Default::default(), &object::new_object(letter, &queue.name, event)))
                .await
            {
                // It was made before a crash.
                Err(ApiError { code: Some(409), .. }) => Some(cluster::call(api.get(&letter.name)).await?),
                other => Some(other?),
            };
        }
        let found = if made.is_some() { made } else { cluster::call(api.get_opt(&letter.name)).await? };
        let Some(mut object) = found else { return Ok(None) };
        object.status = Some(object::status(letter));
        Ok(leader.write(api.replace_status(&letter.name, &Default::default(), &object)).await?.uid())
    }
}
