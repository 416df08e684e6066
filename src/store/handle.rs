//! The handle that the rest of the program holds, and the messages by which it reaches the store's threads.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, mpsc};

use parking_lot::Mutex;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::{Notify, oneshot};

use super::arrivals::Arrivals;
use super::db::{Driver, Volume};
use super::model::{Accepted, Batch, Claim, Queue, QueueId, Settlement, Term};
use super::transaction::Transaction;
use super::{Options, Result, StoreError};
use crate::clock::Micros;
use crate::pacing::Pace;

/// The deliveries that this process must now attempt, in groups. An empty group comes every second as a sign of life.
pub type Claims = UnboundedReceiver<Vec<Claim>>;
/// Every queue, in the order of ids.
pub type Queues = Arc<Vec<Arc<Queue>>>;

pub type Reply<T> = oneshot::Sender<Result<T>>;
pub type Read = Box<dyn FnOnce(&mut dyn Driver) + Send>;
pub type Work = Box<dyn FnOnce(&mut Transaction) -> Result<()> + Send>;

pub enum Message {
    Enqueue(Box<Batch>, Reply<Accepted>),
    Settle(Box<Settlement>),
    Serve(QueueId, Option<Pace>),
    Job(Job),
    WindDown,
}

pub enum Job {
    /// In a transaction of its own.
    Write(Work, Reply<()>, ReplyWhen),
    /// Outside any transaction.
    Upkeep(Read),
    /// Write the attempts that are held in memory.
    FlushLog(oneshot::Sender<()>),
}

#[derive(Clone, Copy, PartialEq)]
pub enum ReplyWhen {
    Synced,
    /// The sync follows within a second. It is for work that is found and done again if a power cut takes it back.
    Committed,
}

/// How the store is doing, as this process's writer knows it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Vitals {
    pub writes_fail: bool,
    /// Events are refused, so that there is room to drain.
    pub out_of_space: bool,
    /// The tighter of the volume and `--max-store-bytes`, if either is known.
    pub volume: Option<Volume>,
}

/// What the writer tells every handle.
#[derive(Default)]
pub struct Signals {
    pub news: Notify,
    pub arrivals: Arrivals,
    pub vitals: Mutex<Vitals>,
    pub holds_attempts: AtomicBool,
    /// How many transactions this process has committed.
    pub commits: AtomicU64,
}

/// A generation whose status is about to be written.
pub struct Publication {
    pub term: Term,
    pub queue: QueueId,
    pub generation: i64,
    /// Nothing is sent while this is set.
    pub held: bool,
    /// A change of it ends a pause, closes the circuit, and makes every waiting retry due.
    pub destination: Option<u64>,
}

/// The queues as they were last read.
#[derive(Default)]
pub struct Survey {
    pub queues: Queues,
    /// `Signals::commits` just before that.
    pub commits: Option<u64>,
}

#[derive(Clone)]
pub struct Store(pub(super) Arc<Inner>);

pub struct Inner {
    pub writer: mpsc::Sender<Message>,
    pub readers: mpsc::Sender<Read>,
    pub options: Arc<Options>,
    pub is_shared: bool,
    pub signals: Arc<Signals>,
    pub survey: tokio::sync::Mutex<Survey>,
    /// Those that wait to be written together.
    pub publications: Mutex<Vec<(Publication, Reply<()>)>>,
}

impl Store {
    /// Whether other replicas may be using the store.
    pub fn is_shared(&self) -> bool {
        self.0.is_shared
    }

    pub fn options(&self) -> &Options {
        &self.0.options
    }

    pub fn vitals(&self) -> Vitals {
        *self.0.signals.vitals.lock()
    }

    /// Stores a batch whole or not at all, and returns once it is on disk.
    pub async fn enqueue(&self, batch: Batch) -> Result<Accepted> {
        let (reply, answer) = oneshot::channel();
        self.send(Message::Enqueue(Box::new(batch), reply));
        self.0.signals.arrivals.note_post();
        answer.await.unwrap_or(Err(StoreError::Closed))
    }

    /// Starts claiming a queue's deliveries at this pace, or with `None` stops.
    pub fn serve(&self, queue: QueueId, pace: Option<Pace>) {
        self.send(Message::Serve(queue, pace));
    }

    /// Ends a claim. The store keeps trying until the outcome is written.
    pub fn settle(&self, settlement: Settlement) {
        self.send(Message::Settle(Box::new(settlement)));
        self.0.signals.arrivals.note_outcome();
    }

    /// Stops claiming. Once every claim has been settled and written, the stream of claims ends.
    pub fn wind_down(&self) {
        self.send(Message::WindDown);
    }

    /// Returns when this process has changed a dead letter or a request.
    pub async fn news(&self) {
        self.0.signals.news.notified().await;
    }

    /// The store's clock, on which all replicas agree.
    pub async fn now(&self) -> Result<Micros> {
        self.read(|db| db.now()).await
    }

    /// Gives some free space back to the file system. Returns whether there is more.
    pub async fn reclaim(&self) -> Result<bool> {
        self.ask(|job| self.send(Message::Job(Job::Upkeep(job))), |db| db.reclaim()).await
    }

    /// Leaves a SQLite store whole in its main file, so that copying that file is a complete backup.
    pub async fn checkpoint(&self) -> Result<()> {
        self.flush_log().await;
        self.ask(|job| self.send(Message::Job(Job::Upkeep(job))), |db| db.checkpoint()).await
    }

    pub async fn size_in_bytes(&self) -> Result<i64> {
        self.read(|db| db.size_in_bytes()).await
    }

    /// Writes the attempts that a flood has left in memory.
    pub async fn flush_log(&self) {
        if self.0.signals.holds_attempts.load(Ordering::Acquire) {
            let (reply, flushed) = oneshot::channel();
            self.send(Message::Job(Job::FlushLog(reply)));
            let _ = flushed.await;
        }
    }

    /// Runs `job` in a transaction of its own, and returns once that is on disk.
    pub(super) async fn write<T: Send + 'static>(
        &self,
        term: Option<Term>,
        job: impl FnOnce(&mut Transaction) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.write_until(ReplyWhen::Synced, term, job).await
    }

    pub(super) async fn write_until<T: Send + 'static>(
        &self,
        when: ReplyWhen,
        term: Option<Term>,
        job: impl FnOnce(&mut Transaction) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (give, value) = oneshot::channel();
        let (reply, committed) = oneshot::channel();
        let work = move |transaction: &mut Transaction| {
            if let Some(term) = term {
                transaction.require_term(term)?;
            }
            let _ = give.send(job(transaction)?);
            Ok(())
        };
        self.send(Message::Job(Job::Write(Box::new(work), reply, when)));
        committed.await.unwrap_or(Err(StoreError::Closed))?;
        value.await.map_err(|_| StoreError::Closed)
    }

    pub(super) async fn read<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut dyn Driver) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.ask(|job| drop(self.0.readers.send(job)), job).await
    }

    async fn ask<T: Send + 'static>(
        &self,
        submit: impl FnOnce(Read),
        job: impl FnOnce(&mut dyn Driver) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        submit(Box::new(move |db| {
            if !reply.is_closed() {
                let _ = reply.send(job(db));
            }
        }));
        answer.await.unwrap_or(Err(StoreError::Closed))
    }

    /// If the writer has gone, the reply is dropped with the message.
    fn send(&self, message: Message) {
        let _ = self.0.writer.send(message);
    }
}
