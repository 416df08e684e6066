//! The durable queue, and everything else that must outlive the process.
//!
//! [`Store`] is the one interface, in the domain's terms. SQLite and PostgreSQL differ only in their [`driver`].
//! One thread writes: it commits whatever is waiting as a group, and in the same transaction claims the deliveries that
//! may now be sent. Reads go to other connections.

mod attempts;
mod checkpoints;
mod claim;
mod driver;
mod enqueue;
mod housekeeping;
mod letters;
pub mod migrate;
mod queue;
mod registration;
mod requests;
mod rows;
mod schema;
mod seen;
mod settle;
mod transaction;
mod writer;

use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::sync::{Notify, oneshot};

pub use attempts::{AttemptRecord, LoggedRequest, LoggedResponse};
pub use checkpoints::Checkpoints;
pub use claim::{Claim, Pace, Progress};
pub use driver::PostgresAddress;
pub use enqueue::{Accepted, Batch, NewEvent, Target};
pub use letters::{Letter, LetterAction, Written};
pub use queue::{DeadLetterPolicy, Queue, QueueId, QueueState};
pub use registration::Registration;
pub use requests::Bulk;
pub use seen::EventKey;
pub use settle::{Outcome, Settlement};

use driver::Driver;
use driver::postgres::Postgres;
use driver::sqlite::Sqlite;
use transaction::Transaction;
use writer::{Message, Writer};

const POSTGRES_READERS: usize = 2;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum StoreError {
    /// The outcome of a commit that ends this way is unknown.
    #[error("the database cannot be reached: {0}")]
    Unreachable(String),
    #[error("the store failed: {0}")]
    Failed(String),
    /// The store cannot be used, and trying again will not help.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Full(String),
    /// The batch was matched against triggers that may be out of date. It holds the namespace's view version.
    #[error("this replica is behind on the namespace's triggers")]
    Stale(i64),
    #[error("another replica leads now")]
    Deposed,
    #[error("the trigger is gone")]
    NoQueue,
    #[error("the store is closed")]
    Closed,
}

impl From<serde_json::Error> for StoreError {
    fn from(error: serde_json::Error) -> Self {
        Self::Failed(format!("a row cannot be read: {:?} error at byte {}", error.classify(), error.column()))
    }
}

pub type Result<T, E = StoreError> = std::result::Result<T, E>;

#[derive(Clone)]
pub enum Location {
    Sqlite(PathBuf),
    Postgres(Box<PostgresAddress>),
}

impl Location {
    /// No error quotes `text`, which may hold a password.
    pub fn parse(text: &str) -> Result<Self, String> {
        match text.trim().split_once("://") {
            Some(("postgres" | "postgresql", _)) => Ok(Self::Postgres(Box::new(PostgresAddress::parse(text.trim())?))),
            None if !text.contains("password=") && !text.contains("host=") && !text.is_empty() => {
                Ok(Self::Sqlite(text.into()))
            }
            _ => Err("the store must be a file's path, or a postgres:// URL".to_owned()),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Options {
    pub max_namespace_bytes: i64,
    pub attempt_log_limit: i64,
    pub attempt_log_age: Duration,
}

/// Proof of leadership. A write that carries an old term is refused.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Term(i64);

/// The deliveries that this process must now attempt, in groups. An empty group comes every second as a sign of life.
pub type Claims = UnboundedReceiver<Vec<Claim>>;

type Read = Box<dyn FnOnce(&mut dyn Driver) + Send>;

#[derive(Clone)]
pub struct Store {
    writer: mpsc::Sender<Message>,
    readers: mpsc::Sender<Read>,
    options: Arc<Options>,
    shared: bool,
    news: Arc<Notify>,
}

impl Store {
    /// Opens the store, brings its schema up to date, and starts its threads.
    pub async fn open(location: Location, options: Options) -> Result<(Self, Claims)> {
        tokio::task::spawn_blocking(move || Self::start(location, options)).await.map_err(|_| StoreError::Closed)?
    }

    fn start(location: Location, options: Options) -> Result<(Self, Claims)> {
        let (mut writing, reading): (Box<dyn Driver>, Vec<Box<dyn Driver>>) = match location {
            Location::Sqlite(path) => {
                let writing = Sqlite::open(&path)?;
                let reading = writing.reader()?;
                (Box::new(writing), vec![Box::new(reading)])
            }
            Location::Postgres(address) => {
                let connection = || Ok(Box::new(Postgres::new((*address).clone())?) as Box<dyn Driver>);
                (connection()?, (0..POSTGRES_READERS).map(|_| connection()).collect::<Result<_>>()?)
            }
        };
        schema::upgrade(writing.as_mut())?;
        migrate::refuse_unfinished(writing.as_mut())?;

        let (writer, messages) = mpsc::channel();
        let (readers, reads) = mpsc::channel::<Read>();
        let (hand_out, claims) = unbounded_channel();
        let store =
            Self { writer, readers, options: Arc::new(options), shared: writing.is_shared(), news: Arc::default() };
        let writer = Writer::new(writing, store.options.clone(), hand_out, store.news.clone());
        spawn("store-writer", move || writer.run(&messages))?;
        let reads = Arc::new(Mutex::new(reads));
        for mut driver in reading {
            let reads = reads.clone();
            spawn("store-reader", move || {
                let next = || reads.lock().recv().ok();
                while let Some(read) = next() {
                    read(driver.as_mut());
                }
            })?;
        }
        Ok((store, claims))
    }

    /// Whether other replicas may be using the store.
    pub fn is_shared(&self) -> bool {
        self.shared
    }

    /// Stores a batch whole or not at all, and returns once it is on disk.
    pub async fn enqueue(&self, batch: Batch) -> Result<Accepted> {
        let (reply, answer) = oneshot::channel();
        let _ = self.writer.send(Message::Enqueue(Box::new(batch), reply));
        answer.await.unwrap_or(Err(StoreError::Closed))
    }

    /// Starts claiming a queue's deliveries at this pace, or with `None` stops.
    pub fn serve(&self, queue: QueueId, pace: Option<Pace>) {
        let _ = self.writer.send(Message::Serve(queue, pace));
    }

    /// Ends a claim. The store keeps trying until the outcome is written.
    pub fn settle(&self, settlement: Settlement) {
        let _ = self.writer.send(Message::Settle(Box::new(settlement)));
    }

    /// Stops claiming. Once every claim has been settled and written, the stream of claims ends.
    pub fn wind_down(&self) {
        let _ = self.writer.send(Message::WindDown);
    }

    /// Returns when this process has changed a dead letter or a request.
    pub async fn news(&self) {
        self.news.notified().await;
    }

    /// Runs `job` in a transaction of its own.
    async fn write<T: Send + 'static>(
        &self,
        term: Option<Term>,
        job: impl FnOnce(&mut Transaction) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.on_writer(move |writer| {
            writer.transact(Vec::new(), |transaction| {
                term.map_or(Ok(()), |term| transaction.require_term(term))?;
                job(transaction)
            })
        })
        .await
    }

    async fn on_writer<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Writer) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        let _ = self.writer.send(Message::Job(Box::new(move |writer| {
            if !reply.is_closed() {
                let _ = reply.send(job(writer));
            }
        })));
        answer.await.unwrap_or(Err(StoreError::Closed))
    }

    async fn read<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut dyn Driver) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, answer) = oneshot::channel();
        let _ = self.readers.send(Box::new(move |driver| {
            if !reply.is_closed() {
                let _ = reply.send(job(driver));
            }
        }));
        answer.await.unwrap_or(Err(StoreError::Closed))
    }

    /// The store's clock, on which all replicas agree.
    pub async fn now(&self) -> Result<i64> {
        self.read(|driver| driver.now()).await
    }
}

fn spawn(name: &'static str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    let thread = std::thread::Builder::new().name(name.to_owned()).spawn(move || crate::tasks::run_vital(name, work));
    thread.map(drop).map_err(|error| StoreError::Refused(format!("cannot start a thread: {error}")))
}
