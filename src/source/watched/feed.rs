//! One watch's side of its feed in the store: saving what it sees, and passing that to its subscribers.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::change::{Change, changes};
use super::compare::{Selection, chain, select};
use super::kind::Kind;
use super::patrol::{self, Patrol};
use super::stream::{SMALL_BYTES, Turn, Turns};
use super::subscriber::Subscriber;
use crate::alert::Origin;
use crate::cluster::Scope;
use crate::source::matching::Matcher;
use crate::source::{Health, Sink};
use crate::store::{
    Backlog, Checkpoints, FeedId, FeedStep, Follower, FollowerId, Position, Result, Sighting, Stepped, StoreError,
    Taker, Takings, Transition,
};

/// These bound one transaction, and the memory that is needed to make it.
const STEP_BYTES: usize = 4 << 20;
const STEP_CHANGES: usize = 200;
const STEP_DELIVERIES: usize = 20_000;
/// How long subscribers that are behind may keep the others waiting.
const CATCH_UP_FOR: Duration = Duration::from_millis(500);
/// The same for alerts' timers.
const PATROL_FOR: Duration = Duration::from_millis(200);

pub struct Feed {
    pub sink: Sink,
    pub turns: Turns,
    name: String,
    origin: Origin,
    id: FeedId,
    members: BTreeMap<FollowerId, Member>,
}

struct Member {
    subscriber: Arc<Subscriber>,
    follower: Follower,
    /// Changes up to this resource version came before it joined, though the watch had not brought them yet.
    joined_at: u128,
    /// If it is for alerts.
    patrol: Option<Box<Patrol>>,
}

impl Member {
    fn patrol_due(&self) -> Option<tokio::time::Instant> {
        self.patrol.as_ref().filter(|_| self.follower.position == Position::InStep)?.due(&self.subscriber)
    }
}

/// What a step is made of, apart from who takes it.
struct Step {
    transitions: Vec<Transition>,
    appended: Vec<Sighting>,
    passed: Vec<String>,
    from: Position,
    to: Position,
    /// Whether it is as small as a step can be, so that any room at all will do.
    squeeze: bool,
}

impl Feed {
    pub fn new(sink: Sink, turns: Turns, kind: &Kind, scope: &Scope) -> Self {
        Self { sink, turns, name: kind.path(scope), origin: kind.origin(), id: 0, members: BTreeMap::new() }
    }

    /// Makes these the members. Returns whether the feed is another one than before, and so needs a list.
    pub async fn admit(&mut self, mut subscribers: Vec<Arc<Subscriber>>) -> Result<bool> {
        let current: HashSet<usize> = subscribers.iter().map(address).collect();
        self.members.retain(|_, member| current.contains(&address(&member.subscriber)));
        let known: HashSet<usize> = self.members.values().map(|member| address(&member.subscriber)).collect();
        subscribers.retain(|subscriber| !known.contains(&address(subscriber)));
        if subscribers.is_empty() {
            return Ok(false);
        }
        let entries = subscribers.iter().map(|subscriber| subscriber.enrolment.clone()).collect();
        let (id, followers) = self.sink.store.enrol(self.sink.term, &self.name, entries).await?;
        let is_another = std::mem::replace(&mut self.id, id) != id;
        if is_another {
            self.members.clear();
        }
        for (subscriber, follower) in subscribers.into_iter().zip(followers) {
            let patrol = subscriber.is_for_alerts().then(Box::default);
            self.members.insert(follower.id, Member { subscriber, follower, joined_at: 0, patrol });
        }
        Ok(is_another)
    }

    /// After a write whose outcome is not known, or a break in the resource versions, only the store knows where they are.
    pub fn forget_members(&mut self) {
        self.members.clear();
    }

    pub fn in_step(&self) -> usize {
        self.at(Position::InStep).len()
    }

    pub fn has_unstarted(&self) -> bool {
        !self.at(Position::Unstarted).is_empty()
    }

    fn at(&self, position: Position) -> Vec<FollowerId> {
        self.members
            .values()
            .filter(|member| member.follower.position == position)
            .map(|member| member.follower.id)
            .collect()
    }

    /// Starts the members that are new. `version` is the cluster's resource version now, or 0 if the feed has got there.
    pub async fn start(&mut self, version: u128) -> Result<()> {
        let new = self.at(Position::Unstarted);
        let entries = new.iter().map(|id| (*id, self.members[id].subscriber.enrolment.clone())).collect();
        for (id, position) in new.iter().zip(self.sink.store.start_followers(self.sink.term, entries).await?) {
            if let Some(member) = self.members.get_mut(id) {
                member.follower.position = position;
                member.joined_at = if position == Position::InStep { version } else { 0 };
            }
        }
        Ok(())
    }

    /// Saves the sightings that are changes, with the events that the members in step make of them.
    pub async fn take(&mut self, sightings: Vec<Sighting>, mut turn: Turn) -> Result<()> {
        let mut rest = &sightings[..];
        while !rest.is_empty() {
            let next = &rest[..rest.len().min(changes_at_once(self.members.len()))];
            let latest = self
                .sink
                .store
                .latest_states(self.id, next.iter().map(|sighting| sighting.name.clone()).collect())
                .await?;
            let namespaces: HashSet<&str> =
                self.members.values().map(|member| &*member.subscriber.entry.namespace).collect();
            let Selection { looked_at, changed, old_bytes } =
                select(next, &latest, STEP_BYTES / namespaces.len().max(1));
            rest = &rest[looked_at..];
            if changed.is_empty() {
                continue;
            }
            if old_bytes > SMALL_BYTES {
                self.turns.take(&mut turn).await;
            }
            let old_ids = changed.iter().filter_map(|sighting| Some(latest.get(&sighting.name)?.id)).collect();
            let old_states = self.sink.store.object_states(old_ids).await?;
            let saved = |name: &str| old_states.get(&latest.get(name)?.id).cloned();
            let (transitions, appended) = chain(&changed, saved);
            let squeeze = transitions.len() == 1;
            let step = Step {
                transitions,
                appended,
                passed: Vec::new(),
                from: Position::InStep,
                to: Position::InStep,
                squeeze,
            };
            self.step(self.at(Position::InStep), step).await?;
        }
        Ok(())
    }

    /// Treats the saved names that a complete list did not have as deleted.
    pub async fn take_unlisted(&mut self, was_listed: impl Fn(&str) -> bool) -> Result<()> {
        let mut after = String::new();
        loop {
            let names = self.sink.store.object_names(self.id, &after).await?;
            let Some(last) = names.last().cloned() else { return Ok(()) };
            let gone = names.into_iter().filter(|name| !was_listed(name));
            self.take(gone.map(|name| Sighting { name, state: None, deleted: true }).collect(), None).await?;
            after = last;
        }
    }

    /// Drops the old states that were kept for followers which have gone.
    pub async fn compact(&mut self) -> Result<()> {
        let mut after = String::new();
        loop {
            let names = self.sink.store.object_names(self.id, &after).await?;
            let Some(last) = names.last().cloned() else { return Ok(()) };
            self.sink.store.compact_feed(self.sink.term, self.id, names).await?;
            after = last;
        }
    }

    /// When the alerts of a member next need seeing to.
    pub fn patrol_due(&self) -> Option<tokio::time::Instant> {
        self.members.values().filter_map(Member::patrol_due).min()
    }

    /// Sees to those that are due, for a short while. The feed must be current.
    pub async fn patrol(&mut self) {
        let deadline = Instant::now() + PATROL_FOR;
        while Instant::now() < deadline {
            let members = self.members.values_mut().filter_map(|member| Some((member.patrol_due()?, member)));
            match members.min_by_key(|(due, _)| *due) {
                Some((due, Member { patrol: Some(patrol), subscriber, .. })) if due <= tokio::time::Instant::now() => {
                    let mut turn = None;
                    self.turns.take(&mut turn).await;
                    patrol.step(&self.sink, self.id, &self.origin, subscriber).await;
                }
                _ => return,
            }
        }
    }

    /// Gives the members that are behind as much as they have room for. Returns whether time ran out first.
    pub async fn catch_up(&mut self) -> Result<bool> {
        // Those at one place in one namespace go together, and so share their events.
        let mut parties = BTreeMap::<_, Vec<FollowerId>>::new();
        for Member { subscriber, follower, .. } in self.members.values() {
            match follower.position {
                Position::Unstarted => {}
                Position::InStep => subscriber.set_health(Health::Collecting),
                position => {
                    let alone = follower.has_checkpoints.then_some(follower.id);
                    parties.entry((position, subscriber.entry.namespace.clone(), alone)).or_default().push(follower.id);
                }
            }
        }
        let deadline = Instant::now() + CATCH_UP_FOR;
        let mut unfinished = false;
        for ((position, ..), mut party) in parties {
            // A full trigger is paused, and no less Ready for it.
            let subscribers = Vec::from_iter(party.iter().map(|id| self.members[id].subscriber.clone()));
            let queues = self.sink.store.queues().await?;
            party.retain(|id| {
                let (entry, is_for_alerts) = (&self.members[id].subscriber.entry, self.members[id].patrol.is_some());
                let found = queues.binary_search_by_key(&entry.queue, |queue| queue.id);
                found.is_ok_and(|at| is_for_alerts || queues[at].state.pending < entry.trigger().policy.max_backlog)
            });
            if self.lead(party, position, deadline).await? {
                unfinished = true;
                continue;
            }
            for subscriber in subscribers {
                subscriber.set_health(Health::Collecting);
            }
        }
        Ok(unfinished)
    }

    /// Takes a party on from `from`, leaving behind those that run out of room. Returns whether time ran out first.
    async fn lead(&mut self, mut party: Vec<FollowerId>, mut from: Position, deadline: Instant) -> Result<bool> {
        let most = changes_at_once(party.len());
        let mut limit = most;
        while let Some(first) = party.first().and_then(|id| self.members.get(id))
            && from != Position::InStep
        {
            let mut turn = None;
            self.turns.take(&mut turn).await;
            let own = first.follower.has_checkpoints.then_some(&first.subscriber.enrolment);
            let Backlog { transitions, names, then } = self.sink.store.backlog(self.id, from, own, limit).await?;
            let step = Step { transitions, appended: Vec::new(), passed: names, from, to: then, squeeze: limit == 1 };
            let took = self.step(party.clone(), step).await?;
            if took.is_empty() && limit > 1 {
                limit = 1;
                continue;
            }
            (party, from, limit) = (took, then, most.min(limit * 2));
            if Instant::now() > deadline && !party.is_empty() && from != Position::InStep {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Offers a step to these members. Returns those that took it.
    async fn step(&mut self, offered: Vec<FollowerId>, step: Step) -> Result<Vec<FollowerId>> {
        let takers = self.takers(&offered, &step).await;
        let Step { appended, passed, from, to, .. } = step;
        let asked = Vec::from_iter(takers.iter().map(|Taker { follower, takings }| {
            (*follower, takings.filter_errors() as u64, takings.observations().and_then(patrol::longest_wait))
        }));
        let step = FeedStep { feed: self.id, appended, passed, takers, from, to };
        let Stepped { answers, left_at } = self.sink.store.step_feed(self.sink.term, step).await?;

        for member in self.members.values_mut().filter(|member| member.follower.position == Position::InStep) {
            member.follower.position = left_at;
        }
        let mut took = Vec::new();
        for ((id, filter_errors, wait), answer) in asked.into_iter().zip(answers) {
            match (answer, self.members.get_mut(&id)) {
                (Ok(accepted), Some(member)) => {
                    member.follower.position = to;
                    member.follower.has_checkpoints &= matches!(to, Position::Joining { .. });
                    member.subscriber.entry.metrics.filter_errors.inc_by(filter_errors);
                    self.sink.metrics.watched.inc_by(accepted.accepted as u64);
                    if let Some(patrol) = &mut member.patrol {
                        patrol.expect(wait);
                        if accepted.accepted > 0 {
                            member.subscriber.entry.alerts.notify_one();
                        }
                    }
                    took.push(id);
                }
                (Err(StoreError::NoQueue), _) => drop(self.members.remove(&id)),
                _ => {}
            }
        }
        Ok(took)
    }

    async fn takers(&self, offered: &[FollowerId], step: &Step) -> Vec<Taker> {
        let changes: Vec<Change> = step.transitions.iter().flat_map(changes).collect();
        let (mut takers, mut matcher) = (Vec::with_capacity(offered.len()), Matcher::new());
        let mut observing = HashSet::new();
        for Member { subscriber, follower, joined_at, patrol } in offered.iter().filter_map(|id| self.members.get(id)) {
            if patrol.is_some() {
                let existing = matches!(step.from, Position::Joining { .. });
                // One entry observes for all of its trigger's.
                let takings = match observing.contains(&subscriber.entry.queue) {
                    true => Some(Takings::Nothing),
                    false => subscriber.observations(&changes, &self.origin, existing).await.map(Takings::Alerts),
                };
                observing.extend(takings.is_some().then_some(subscriber.entry.queue));
                takers.extend(takings.map(|takings| Taker { follower: follower.id, takings }));
                continue;
            }
            let news = Vec::from_iter(
                changes.iter().filter(|change| change.version.is_none_or(|version| version > *joined_at)),
            );
            let Some(mut batch) = subscriber.batch(&news, &self.origin.path, &mut matcher).await else { continue };
            batch.squeeze = step.squeeze;
            if follower.has_checkpoints && matches!(step.from, Position::Joining { .. }) {
                let (queue, source) = (subscriber.enrolment.queue, subscriber.enrolment.source.clone());
                batch.checkpoints = Some(Checkpoints {
                    queue,
                    source,
                    changes: step.passed.iter().map(|name| (name.clone(), None)).collect(),
                });
            }
            let has_anything = !batch.events.is_empty() || batch.checkpoints.is_some();
            let takings = if has_anything { Takings::Events(Box::new(batch)) } else { Takings::Nothing };
            takers.push(Taker { follower: follower.id, takings });
        }
        takers
    }
}

fn address(subscriber: &Arc<Subscriber>) -> usize {
    Arc::as_ptr(subscriber).addr()
}

fn changes_at_once(takers: usize) -> usize {
    (STEP_DELIVERIES / takers.max(1)).clamp(1, STEP_CHANGES)
}
