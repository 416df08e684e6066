//! Running one transaction: its work, the claims that this makes possible, and what follows from its commit.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use tokio::sync::mpsc::UnboundedSender;

use super::space::Space;
use super::syncer::Syncer;
use crate::clock::{Micros, NEVER, SECOND};
use crate::pacing::Timers;
use crate::store::db::{Driver, atomically};
use crate::store::handle::Signals;
use crate::store::letters::replay;
use crate::store::model::{Claim, Queue, QueueId};
use crate::store::queue::claim::Claimer;
use crate::store::queue::parcels;
use crate::store::transaction::usage::Namespace;
use crate::store::transaction::{Caches, Transaction};
use crate::store::{Options, Result, StoreError};

/// After an outage, other replicas get this long to write their outcomes before their claims count as run out.
const GRACE_AFTER_OUTAGE: Micros = 3 * SECOND;

pub struct Committer {
    pub db: Box<dyn Driver>,
    pub options: Arc<Options>,
    pub signals: Arc<Signals>,
    pub syncer: Syncer,
    pub space: Space,
    pub caches: Caches,
    pub claimer: Claimer,
    /// `None` once the store has wound down.
    pub hand_out: Option<UnboundedSender<Vec<Claim>>>,
    pub timers: Timers,
    /// Queues that may have something to claim or to unpack.
    pub to_look_at: BTreeSet<QueueId>,
    /// Namespaces that have grown, and whose log may have to give way.
    pub grown: HashSet<Namespace>,
    /// Since when the database has been within reach.
    pub reachable_since: Instant,
}

/// What a transaction does after its own work.
#[derive(Clone, Copy)]
pub enum Then<'a> {
    /// Claims from every queue that it has locked. These have the first pick.
    Claim(&'a [QueueId]),
    /// Nothing, so that as little as possible can go wrong. Its queues are looked at later.
    Stop,
}

struct Committed<T> {
    value: T,
    claims: Vec<Claim>,
    /// When to look at each queue again.
    wakes: Vec<(QueueId, Option<Instant>)>,
    grown: Vec<Namespace>,
    growth: i64,
    has_news: bool,
}

impl Committer {
    /// Locks `queues`, runs `work`, commits and hands out the claims. It does not wait for the disk.
    pub fn transact<T>(
        &mut self,
        queues: Vec<QueueId>,
        then: Then,
        work: impl FnOnce(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        let Self { db, options, caches, claimer, space, reachable_since, .. } = self;
        let may_expire = crate::clock::micros(reachable_since.elapsed()) > GRACE_AFTER_OUTAGE;
        let result = atomically(db.as_mut(), |db| {
            let mut transaction = Transaction::new(db, options, caches, queues)?;
            transaction.out_of_space = space.is_out();
            let value = work(&mut transaction)?;
            let mut claims = Vec::new();
            if let Then::Claim(first) = then {
                let expired_at = if may_expire { transaction.now } else { 0 };
                claimer.drop_dead_claims(&mut transaction, expired_at);
                claims = claimer.claim(&mut transaction, first)?;
                replay::started(&mut transaction, &claims)?;
            }
            replay::end_unreadable(&mut transaction)?;
            let changes = transaction.finish()?;
            let wakes =
                transaction.queues.keys().map(|id| (*id, next_look(&transaction, claimer, *id, then))).collect();
            let growth = changes.values().map(|change| change.total()).sum();
            let grown =
                changes.into_iter().filter(|(_, change)| change.total() > 0).map(|(namespace, _)| namespace).collect();
            Ok(Committed { value, claims, wakes, grown, growth, has_news: transaction.has_news })
        });
        match result {
            Ok(committed) => Ok(self.follow_up(committed)),
            Err(error) => {
                self.recover_from(&error);
                Err(error)
            }
        }
    }

    fn follow_up<T>(&mut self, committed: Committed<T>) -> T {
        self.signals.commits.fetch_add(1, Ordering::Release);
        self.syncer.committed();
        self.claimer.holding.extend(committed.claims.iter().map(|claim| claim.delivery.id));
        if let Some(hand_out) = self.hand_out.as_ref().filter(|_| !committed.claims.is_empty()) {
            let _ = hand_out.send(committed.claims);
        }
        for (queue, at) in committed.wakes {
            self.to_look_at.remove(&queue);
            self.timers.set(queue, at);
        }
        self.grown.extend(committed.grown);
        if self.space.grew(committed.growth) {
            let _ = self.space.measure(self.db.as_mut());
        }
        if committed.has_news {
            self.signals.news.notify_one();
        }
        committed.value
    }

    fn recover_from(&mut self, error: &StoreError) {
        match error {
            // These are a job's own refusals, which come before it has touched the caches.
            StoreError::Deposed | StoreError::NoQueue => return,
            StoreError::NoSpace => self.space.run_out(self.db.as_mut()),
            StoreError::Unreachable(_) => self.reachable_since = Instant::now(),
            _ => {}
        }
        self.caches = Caches::default();
    }
}

fn next_look(transaction: &Transaction, claimer: &Claimer, id: QueueId, then: Then) -> Option<Instant> {
    let queue = &transaction.queues[&id];
    match then {
        Then::Stop if queue.state.pending > 0 => Some(transaction.began),
        _ if wants_unpacking(transaction, queue) => Some(transaction.began),
        _ if queue.wake_at == NEVER || !claimer.served.contains_key(&id) => None,
        _ => Some(transaction.began + crate::clock::until(queue.wake_at, transaction.now)),
    }
}

/// Unpacking takes space, so without any it is done only for a queue that has no row due.
fn wants_unpacking(transaction: &Transaction, queue: &Queue) -> bool {
    let has_row_due = queue.state.due_floor <= queue.state.gate.time(transaction.now);
    queue.state.parcels > 0 && !(transaction.out_of_space && has_row_due)
}

pub fn unpack(transaction: &mut Transaction) -> Result<()> {
    let wanted = transaction.queues.values().filter(|queue| wants_unpacking(transaction, queue));
    let wanted: Vec<QueueId> = wanted.map(|queue| queue.id).collect();
    parcels::unpack(transaction, wanted)
}
