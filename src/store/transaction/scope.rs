//! One transaction, with the queue rows that it has locked.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Instant;

use super::aside::row_fault;
use super::duplicates::Recent;
use super::payloads::Holds;
use super::queues;
use super::usage::{Estimates, Namespace, Usage};
use crate::clock::Micros;
use crate::event::Event;
use crate::store::db::{Driver, FromRow, params};
use crate::store::model::{Delivery, Progress, Queue, QueueId, RowId, Term};
use crate::store::{Options, Result, StoreError, schema};

/// What is kept from one transaction to the next. After a failed one it starts afresh.
#[derive(Default)]
pub struct Caches {
    pub usage: Estimates,
    pub recent: Recent,
}

pub struct Transaction<'a> {
    pub db: &'a mut dyn Driver,
    pub options: &'a Options,
    pub caches: &'a mut Caches,
    /// On the wall clock.
    pub now: Micros,
    /// Just before `now`, on this process's clock.
    pub began: Instant,
    /// Whether the store is too short of space to take events.
    pub out_of_space: bool,
    /// Those that have changed are written back by `finish`.
    pub queues: BTreeMap<QueueId, Queue>,
    pub holds: Holds,
    /// Deliveries added in this transaction, which can be claimed without being read back.
    pub added: HashMap<RowId, Added>,
    /// Deliveries that were taken out because they cannot be read.
    pub set_aside: Vec<Delivery>,
    /// Whether a dead letter or a request has changed.
    pub has_news: bool,
    as_read: HashMap<QueueId, Queue>,
    term: Option<Term>,
}

pub struct Added {
    pub delivery: Delivery,
    pub progress: Progress,
    pub event: Arc<Event>,
    pub sharers: usize,
}

impl<'a> Transaction<'a> {
    /// Locks `queues` first, and in order, so that replicas on the hot path cannot deadlock.
    pub fn new(
        db: &'a mut dyn Driver,
        options: &'a Options,
        caches: &'a mut Caches,
        queues: Vec<QueueId>,
    ) -> Result<Self> {
        let mut transaction = Self {
            db,
            options,
            caches,
            now: 0,
            began: Instant::now(),
            out_of_space: false,
            queues: BTreeMap::new(),
            holds: Holds::default(),
            added: HashMap::new(),
            set_aside: Vec::new(),
            has_news: false,
            as_read: HashMap::new(),
            term: None,
        };
        let locked = transaction.read_locked(queues)?;
        transaction.began = Instant::now();
        transaction.now = transaction.db.now()?;
        transaction.keep(locked);
        Ok(transaction)
    }

    pub fn lock(&mut self, mut ids: Vec<QueueId>) -> Result<()> {
        ids.retain(|id| !self.queues.contains_key(id));
        let locked = self.read_locked(ids)?;
        self.keep(locked);
        Ok(())
    }

    fn read_locked(&mut self, ids: Vec<QueueId>) -> Result<Vec<Queue>> {
        let mut locked = Vec::with_capacity(ids.len());
        if ids.is_empty() {
            return Ok(locked);
        }
        for row in self.db.query("SELECT * FROM queues WHERE id = ANY($1) ORDER BY id FOR UPDATE", params![ids])? {
            let read = row_fault(Queue::from_row(&row))?;
            match row_fault(read.or_else(|cause| queues::mend(self.db, &row, &cause, crate::clock::now())))? {
                Ok(queue) => locked.push(queue),
                Err(error) => {
                    crate::warn_calmly!(%error, "a row of the table queues is past mending, and is passed over")
                }
            }
        }
        Ok(locked)
    }

    fn keep(&mut self, locked: Vec<Queue>) {
        for mut queue in locked {
            self.as_read.insert(queue.id, queue.clone());
            queue.state.gate.follow_clock(self.now);
            self.queues.insert(queue.id, queue);
        }
    }

    pub fn queue(&mut self, id: QueueId) -> Result<&mut Queue> {
        if !self.queues.contains_key(&id) {
            self.lock(vec![id])?;
        }
        self.queues.get_mut(&id).ok_or(StoreError::NoQueue)
    }

    /// The time on a queue's own clock, which due times are on.
    pub fn time_of(&mut self, id: QueueId) -> Result<Micros> {
        let now = self.now;
        Ok(self.queue(id)?.state.gate.time(now))
    }

    /// The share lock makes a successor wait until this transaction has ended.
    pub fn require_term(&mut self, term: Term) -> Result<()> {
        if self.term.is_none() {
            let sql = "SELECT number FROM meta WHERE name = $1 FOR SHARE";
            self.term = self.db.select_one(sql, params![schema::TERM])?.map(Term);
        }
        if self.term == Some(term) { Ok(()) } else { Err(StoreError::Deposed) }
    }

    /// Writes what has been put off. Returns by how much each namespace's usage has changed, if it has.
    pub fn finish(&mut self) -> Result<HashMap<Namespace, Usage>> {
        let mut accounts = std::mem::take(&mut self.holds).write(self.db)?;
        let mut changes = HashMap::<Namespace, Usage>::new();
        for queue in self.queues.values_mut() {
            let as_read = &self.as_read[&queue.id];
            if queue == as_read {
                continue;
            }
            queue.state.gate.mark_time(self.now);
            queues::save(self.db, queue)?;
            let mut change = Usage::of(queue).since(Usage::of(as_read));
            change += accounts.remove(&queue.namespace).unwrap_or_default();
            if change != Usage::default() {
                *changes.entry(Namespace::of(queue)).or_default() += change;
            }
        }
        for (namespace, change) in &changes {
            self.caches.usage.add(namespace, *change);
        }
        Ok(changes)
    }
}
