//! Triggers whose FailedDeliveries the cluster does not take, by a quota, a policy or a webhook that is down.
//!
//! Their letters count as in the store. One at a time is offered, and the rest follow once one is taken.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use futures::future::join_all;

use super::write::{Outcome, write};
use crate::cluster::{self, ApiError};
use crate::controller::events::{self, Severity};
use crate::controller::leader::Leader;
use crate::store::{Queue, QueueId};

const OFFER_EVERY: Duration = Duration::from_secs(3);
const OFFERS_AT_ONCE: usize = 8;
/// Other triggers' letters wait during an offer, so one that hangs is made this many times as seldom as it takes.
const SLOW_OFFER_FACTOR: u32 = 5;
/// An Event lasts an hour.
const ANNOUNCE_EVERY: Duration = Duration::from_secs(1800);

#[derive(Default)]
pub struct Refusals(HashMap<QueueId, Refusal>);

struct Refusal {
    is_on: bool,
    is_by_quota: bool,
    next_offer: Instant,
    /// A policy may refuse only some letters, so each offer is of the next.
    offered: i64,
    announced: Option<Instant>,
}

impl Refusals {
    pub fn has(&self, queue: QueueId) -> bool {
        self.0.get(&queue).is_some_and(|refusal| refusal.is_on)
    }

    pub fn is_by_quota(&self, queue: QueueId) -> bool {
        self.0.get(&queue).is_some_and(|refusal| refusal.is_on && refusal.is_by_quota)
    }

    pub async fn note(&mut self, leader: &Leader, queue: &Queue, error: &ApiError, took: Duration) {
        let Queue { namespace, name, uid, .. } = queue;
        crate::warn_calmly!(namespace, trigger = name, %error, "cannot make a FailedDelivery, so dead letters wait in the store");
        leader.metrics.failures.dead_letters.inc();
        let next_offer = Instant::now() + OFFER_EVERY.max(took * SLOW_OFFER_FACTOR);
        let (offered, announced) = self.0.get(&queue.id).map_or((0, None), |known| (known.offered, known.announced));
        let is_by_quota = error.message.contains("exceeded quota");
        let mut refusal = Refusal { is_on: true, is_by_quota, next_offer, offered, announced };
        if announced.is_none_or(|at| at.elapsed() > ANNOUNCE_EVERY) {
            refusal.announced = Some(Instant::now());
            let note = format!("dead letters wait in the store, as FailedDeliveries cannot be made: {error}");
            let trigger = events::reference("WebhookTrigger", namespace, name, uid);
            events::publish(leader, trigger, Severity::Warning, "FailedDeliveriesRefused", &note).await;
        }
        self.0.insert(queue.id, refusal);
    }

    /// Makes the offers that are due. `has_room` is whether the cap on all objects allows more.
    pub async fn offer(&mut self, leader: &Leader, queues: &[&Queue], has_room: bool) -> anyhow::Result<()> {
        self.0.retain(|_, refusal| refusal.next_offer.elapsed() < ANNOUNCE_EVERY);
        let is_due = |queue: &&Queue| self.has(queue.id) && self.0[&queue.id].next_offer <= Instant::now();
        let mut offers = Vec::new();
        for queue in Vec::from_iter(queues.iter().copied().filter(is_due).take(OFFERS_AT_ONCE)) {
            let Some(refusal) = self.0.get_mut(&queue.id) else { continue };
            let letters = queue.state.letters;
            if letters.waiting == 0 || letters.shown >= queue.state.dead_letters.limit || !has_room {
                refusal.is_on = false;
                continue;
            }
            refusal.next_offer = Instant::now() + OFFER_EVERY;
            let mut letter = leader.store.waiting_letter(queue.id, refusal.offered).await?;
            if letter.is_none() {
                letter = leader.store.waiting_letter(queue.id, 0).await?;
            }
            let namespace_uid = cluster::namespace_uid(&leader.client, &queue.namespace).await?;
            if let Some(letter) = letter.filter(|_| namespace_uid.as_ref() == Some(&queue.namespace_uid)) {
                refusal.offered = letter.id;
                offers.push((queue, letter));
            }
        }
        let began = Instant::now();
        let outcomes =
            join_all(Vec::from_iter(offers.iter().map(|(queue, letter)| write(leader, queue, letter)))).await;
        for ((queue, letter), outcome) in offers.iter().zip(outcomes) {
            match outcome? {
                Outcome::Refused(error) => self.note(leader, queue, &error, began.elapsed()).await,
                taken => {
                    // Without the UID it would be created again, and a quota counts that too.
                    let uid = if let Outcome::Written(written) = taken { Some(written.object_uid) } else { None };
                    leader.store.rewrite_object(leader.term, letter.id, uid).await?;
                    self.0.entry(queue.id).and_modify(|refusal| refusal.is_on = false);
                }
            }
        }
        Ok(())
    }
}
