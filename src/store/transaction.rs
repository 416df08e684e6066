//! One transaction, with the queue rows that it has locked.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Instant;

use super::driver::{Driver, ints, params};
use super::{Options, Progress, Queue, QueueId, Result, StoreError, Term};
use crate::event::Event;

pub struct Transaction<'a> {
    pub db: &'a mut dyn Driver,
    pub options: &'a Options,
    pub now: i64,
    /// Just before `now`, on this process's clock.
    pub began: Instant,
    /// They are written back at the commit.
    pub queues: BTreeMap<QueueId, Queue>,
    /// Deliveries added in this transaction, which can be claimed without being read back.
    pub added: HashMap<i64, Added>,
    /// Whether a dead letter or a request has changed.
    pub has_news: bool,
}

pub struct Added {
    pub subject: i64,
    pub progress: Progress,
    pub event: Arc<Event>,
}

impl<'a> Transaction<'a> {
    /// Locks `queues` first, and in order, so that replicas on the hot path cannot deadlock.
    pub fn new(db: &'a mut dyn Driver, options: &'a Options, queues: Vec<QueueId>) -> Result<Self> {
        let mut transaction = Self {
            db,
            options,
            now: 0,
            began: Instant::now(),
            queues: BTreeMap::new(),
            added: HashMap::new(),
            has_news: false,
        };
        transaction.lock(queues)?;
        transaction.began = Instant::now();
        transaction.now = transaction.db.now()?;
        Ok(transaction)
    }

    pub fn lock(&mut self, mut ids: Vec<QueueId>) -> Result<()> {
        ids.retain(|id| !self.queues.contains_key(id));
        if ids.is_empty() {
            return Ok(());
        }
        for row in self.db.query("SELECT * FROM queues WHERE id = ANY($1) ORDER BY id FOR UPDATE", params![ids])? {
            self.queues.insert(row.int(0), Queue::from_row(&row)?);
        }
        Ok(())
    }

    pub fn queue(&mut self, id: QueueId) -> Result<&mut Queue> {
        if !self.queues.contains_key(&id) {
            self.lock(vec![id])?;
        }
        self.queues.get_mut(&id).ok_or(StoreError::NoQueue)
    }

    /// The share lock makes a successor wait until this transaction has ended.
    pub fn require_term(&mut self, term: Term) -> Result<()> {
        let current = ints(self.db.query("SELECT number FROM meta WHERE name = 'term' FOR SHARE", params![])?);
        if current == [term.0] { Ok(()) } else { Err(StoreError::Deposed) }
    }

    pub fn new_id(&mut self) -> Result<i64> {
        self.db.reserve_ids(1)?.pop().ok_or_else(|| StoreError::Failed("no id was given".to_owned()))
    }
}
