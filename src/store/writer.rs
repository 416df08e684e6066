//! The one thread that writes. It commits whatever has gathered as a group, and keeps the timers of due deliveries.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::{Notify, oneshot};

use super::claim::Holdings;
use super::driver::{Driver, ints, params};
use super::enqueue::Caches;
use super::queue::NEVER;
use super::transaction::Transaction;
use super::{Accepted, Batch, Claim, Options, Pace, QueueId, Result, Settlement, StoreError, schema};

const TICK: Duration = Duration::from_secs(1);
const RETRY_DELAY: Duration = Duration::from_millis(250);
/// After an outage, other replicas get this long to write their outcomes before their claims count as run out.
const GRACE_AFTER_OUTAGE: Duration = Duration::from_secs(3);
/// After a group of this many posts and outcomes the store counts as busy, and lets the next one fill.
const BUSY_GROUP: usize = 8;
const FULL_GROUP: usize = 56;
const LINGER: Duration = Duration::from_micros(250);
const MAX_LINGERS: usize = 8;
const GROUP_MESSAGES: usize = 4096;
const GROUP_BYTES: usize = 8 << 20;

type Job = Box<dyn FnOnce(&mut Writer) + Send>;
type Post = (Box<Batch>, oneshot::Sender<Result<Accepted>>);

pub enum Message {
    Enqueue(Box<Batch>, oneshot::Sender<Result<Accepted>>),
    Settle(Box<Settlement>),
    Serve(QueueId, Option<Pace>),
    Job(Job),
    WindDown,
}

pub struct Writer {
    pub driver: Box<dyn Driver>,
    options: Arc<Options>,
    hand_out: Option<UnboundedSender<Vec<Claim>>>,
    news: Arc<Notify>,
    served: HashMap<QueueId, Pace>,
    holdings: Holdings,
    caches: Caches,
    timers: Timers,
    /// Queues that may have something to claim.
    to_look_at: BTreeSet<QueueId>,
    unwritten: Vec<Settlement>,
    jobs: VecDeque<Job>,
    winding_down: bool,
    last_group: usize,
    /// When the last write failed, unless one has succeeded since.
    failed_at: Option<Instant>,
    healthy_since: Instant,
    complaints: crate::logging::Throttle,
}

impl Writer {
    pub fn new(
        driver: Box<dyn Driver>,
        options: Arc<Options>,
        hand_out: UnboundedSender<Vec<Claim>>,
        news: Arc<Notify>,
    ) -> Self {
        Self {
            driver,
            options,
            hand_out: Some(hand_out),
            news,
            served: HashMap::new(),
            holdings: Holdings::new(),
            caches: Caches::default(),
            timers: Timers::default(),
            to_look_at: BTreeSet::new(),
            unwritten: Vec::new(),
            jobs: VecDeque::new(),
            winding_down: false,
            last_group: 0,
            failed_at: None,
            healthy_since: Instant::now(),
            complaints: crate::logging::Throttle::default(),
        }
    }

    /// Runs until every handle to the store is dropped.
    pub fn run(mut self, messages: &Receiver<Message>) {
        let mut next_tick = Instant::now();
        loop {
            let wake = self.next_work().map_or(next_tick, |at| at.min(next_tick));
            let first = match messages.recv_timeout(wake.saturating_duration_since(Instant::now())) {
                Ok(message) => Some(message),
                Err(RecvTimeoutError::Timeout) => None,
                Err(RecvTimeoutError::Disconnected) => return,
            };
            let posts = self.gather(first.into_iter().chain(arrivals(messages, self.last_group >= BUSY_GROUP)));
            self.last_group = posts.len() + self.unwritten.len();
            let now = Instant::now();
            if now >= next_tick {
                self.tick();
                next_tick = now + TICK;
            }
            self.to_look_at.extend(std::iter::from_fn(|| self.timers.pop_due(now)));
            if !posts.is_empty() || self.leftovers_due().is_some_and(|at| at <= Instant::now()) {
                self.commit_group(posts);
            }
            // One job between two groups, so that neither can starve the other.
            if let Some(job) = self.jobs.pop_front() {
                job(&mut self);
            }
            if self.winding_down && self.holdings.is_empty() {
                self.hand_out = None;
            }
        }
    }

    fn leftovers_due(&self) -> Option<Instant> {
        let any = !self.unwritten.is_empty() || !self.to_look_at.is_empty();
        any.then(|| self.failed_at.map_or_else(Instant::now, |at| at + RETRY_DELAY))
    }

    fn next_work(&self) -> Option<Instant> {
        [self.jobs.front().map(|_| Instant::now()), self.leftovers_due(), self.timers.first()]
            .into_iter()
            .flatten()
            .min()
    }

    fn gather(&mut self, messages: impl Iterator<Item = Message>) -> Vec<Post> {
        let (mut posts, mut bytes) = (Vec::new(), 0);
        for message in messages.take(GROUP_MESSAGES) {
            match message {
                Message::Enqueue(batch, reply) => {
                    bytes += batch.bytes();
                    posts.push((batch, reply));
                }
                Message::Settle(settlement) => self.unwritten.push(*settlement),
                Message::Serve(queue, Some(pace)) if !self.winding_down => {
                    self.served.insert(queue, pace);
                    self.to_look_at.insert(queue);
                }
                Message::Serve(queue, _) => {
                    self.served.remove(&queue);
                    self.timers.set(queue, None);
                }
                Message::Job(job) => self.jobs.push_back(job),
                Message::WindDown => {
                    self.winding_down = true;
                    self.served.clear();
                }
            }
            if bytes > GROUP_BYTES {
                break;
            }
        }
        posts
    }

    /// Sends a sign of life, and looks for work that another replica has left behind.
    fn tick(&mut self) {
        self.hand_out(Vec::new());
        self.caches.usage.forget_old();
        if self.driver.is_shared() {
            let sql = "SELECT id FROM queues WHERE wake_at <= $1";
            match self.driver.now().and_then(|now| self.driver.query(sql, params![now])) {
                Ok(rows) => {
                    self.to_look_at.extend(ints(rows).into_iter().filter(|queue| self.served.contains_key(queue)));
                    if self.leftovers_due().is_none() {
                        self.note(Ok(()));
                    }
                }
                Err(error) => self.note(Err(&error)),
            }
        }
    }

    fn hand_out(&self, claims: Vec<Claim>) {
        let _ = self.hand_out.as_ref().map(|sender| sender.send(claims));
    }

    fn commit_group(&mut self, posts: Vec<Post>) {
        let batches: Vec<&Batch> = posts.iter().map(|(batch, _)| &**batch).collect();
        let mut answers = self.write_group(&batches, true);
        // An outcome matters more than its line in the log, and more than new events.
        if matches!(answers, Err(StoreError::Failed(_))) && !self.unwritten.is_empty() {
            answers = self.write_group(&batches, false);
            if answers.is_err() && !batches.is_empty() {
                let _ = self.write_group(&[], false);
            }
        }
        self.note(answers.as_ref().map(drop));
        let answers = answers.unwrap_or_else(|error| vec![Err(error); posts.len()]);
        for ((_, reply), answer) in posts.into_iter().zip(answers) {
            let _ = reply.send(answer);
        }
    }

    fn write_group(&mut self, batches: &[&Batch], with_log: bool) -> Result<Vec<Result<Accepted>>> {
        let (settlements, mut caches) = (std::mem::take(&mut self.unwritten), std::mem::take(&mut self.caches));
        let mut queues = self.to_look_at.clone();
        queues.extend(
            settlements
                .iter()
                .map(|settlement| settlement.claim.queue)
                .chain(batches.iter().flat_map(|batch| batch.queues())),
        );
        settlements.iter().for_each(|settlement| self.holdings.remove(&settlement.claim));
        let owner = self.holdings.owner;
        let answers = self.transact(queues.into_iter().collect(), |transaction| {
            transaction.settle(&settlements, owner, with_log)?;
            transaction.enqueue(batches, &mut caches)
        });
        if answers.is_ok() {
            self.to_look_at.clear();
            self.caches = caches;
        } else {
            settlements.iter().for_each(|settlement| self.holdings.add(&settlement.claim));
            self.unwritten = settlements;
        }
        answers
    }

    /// Runs `work`, claims from every queue that it touched, commits, and only then hands the claims out.
    pub fn transact<T>(&mut self, queues: Vec<QueueId>, work: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
        let expire = self.failed_at.is_none() && self.healthy_since.elapsed() > GRACE_AFTER_OUTAGE;
        let Self { driver, options, holdings, served, .. } = self;
        let mut claims = Vec::new();
        let result = schema::atomically(driver.as_mut(), |driver| {
            let mut transaction = Transaction::new(driver, options, queues)?;
            let value = work(&mut transaction)?;
            transaction.drop_dead_claims(holdings, expire);
            for id in transaction.queues.keys().copied().collect::<Vec<_>>() {
                match served.get(&id) {
                    Some(pace) => transaction.claim(id, pace, holdings, &mut claims)?,
                    None => transaction
                        .queue(id)
                        .map(|queue| queue.wake_at = if queue.state.pending > 0 { 0 } else { NEVER })?,
                }
            }
            transaction.queues.values().try_for_each(|queue| queue.save(transaction.db))?;
            let wakes: Vec<_> = transaction.queues.values().map(|queue| (queue.id, queue.wake_at)).collect();
            Ok((value, wakes, transaction.now, transaction.began, transaction.has_news))
        });
        let (value, wakes, now, began, has_news) =
            result.inspect_err(|_| claims.iter().for_each(|claim| holdings.remove(claim)))?;
        if !claims.is_empty() {
            self.hand_out(claims);
        }
        for (queue, wake_at) in wakes {
            let timed = wake_at != NEVER && self.served.contains_key(&queue);
            self.timers.set(queue, timed.then(|| began + crate::clock::until(wake_at, now)));
        }
        if has_news {
            self.news.notify_one();
        }
        Ok(value)
    }

    fn note(&mut self, result: Result<(), &StoreError>) {
        match result {
            Ok(()) if self.failed_at.take().is_some() => {
                self.healthy_since = Instant::now();
                if self.complaints.clear() {
                    tracing::info!("the store works again");
                }
            }
            Ok(()) => {}
            Err(error) => {
                self.failed_at = Some(Instant::now());
                if self.complaints.allow() {
                    tracing::warn!(%error, "events are refused and deliveries wait until the store works again");
                }
            }
        }
    }
}

/// The messages that are waiting. With `linger`, also those that keep coming for up to 2 ms: a commit costs as much CPU
/// time as several events do, so under load it pays to have fewer. A quiet store never waits.
fn arrivals(messages: &Receiver<Message>, linger: bool) -> impl Iterator<Item = Message> {
    let (mut count, mut lingers) = (0, 0);
    std::iter::from_fn(move || {
        count += 1;
        messages.try_recv().ok().or_else(|| {
            lingers += 1;
            (linger && count < FULL_GROUP && lingers <= MAX_LINGERS).then(|| std::thread::sleep(LINGER))?;
            messages.try_recv().ok()
        })
    })
}

/// At most one timer for each queue.
#[derive(Default)]
struct Timers {
    by_time: BTreeSet<(Instant, QueueId)>,
    by_queue: HashMap<QueueId, Instant>,
}

impl Timers {
    fn set(&mut self, queue: QueueId, at: Option<Instant>) {
        if let Some(old) = self.by_queue.remove(&queue) {
            self.by_time.remove(&(old, queue));
        }
        self.by_queue.extend(at.map(|at| (queue, at)));
        self.by_time.extend(at.map(|at| (at, queue)));
    }

    fn first(&self) -> Option<Instant> {
        self.by_time.first().map(|(at, _)| *at)
    }

    fn pop_due(&mut self, now: Instant) -> Option<QueueId> {
        let (_, queue) = *self.by_time.first().filter(|(at, _)| *at <= now)?;
        self.set(queue, None);
        Some(queue)
    }
}
