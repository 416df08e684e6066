//! The writer's loop: gathering messages into groups, and fitting jobs and upkeep in between.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::sync::mpsc::UnboundedSender;

use super::commit::{Committer, Then};
use super::group::{Groups, Post};
use super::linger;
use super::space::Space;
use super::syncer::Syncer;
use crate::clock::{Micros, SECOND};
use crate::logging::Throttle;
use crate::store::arrivals::Count;
use crate::store::db::{Driver, params};
use crate::store::handle::{Job, Message, ReplyWhen, Signals, Vitals};
use crate::store::log::held::Held;
use crate::store::log::trim;
use crate::store::model::{Claim, QueueId};
use crate::store::queue::claim::Claimer;
use crate::store::{Options, Result};

const TICK: Duration = Duration::from_secs(1);
const RETRY_DELAY: Duration = Duration::from_millis(250);
/// A group takes no more once it has passed one of these.
const GROUP_MESSAGES: usize = 4096;
const GROUP_BYTES: usize = 8 << 20;
const GROUP_DELIVERIES: usize = 4096;
/// A log that has to give way does so by this part of the limit more, so that it need not after every group.
const TRIM_SLACK_DIVISOR: i64 = 32;
/// The most steps of trimming that a group waits for, if its posts would otherwise be refused.
const URGENT_TRIM_STEPS: usize = 16;

pub struct Writer {
    committer: Committer,
    groups: Groups,
    jobs: VecDeque<Job>,
    winding_down: bool,
    last_group: Count,
    /// The store's clock at the last tick.
    last_time: Micros,
    /// Whether the logs have anything to give, as far as is known.
    log_can_give: bool,
    /// When the last write failed, unless one has succeeded since.
    failed_at: Option<Instant>,
    complaints: Throttle,
    space_complaints: Throttle,
}

/// What has come in for the next group.
#[derive(Default)]
struct Gathered {
    posts: Vec<Post>,
    messages: usize,
    bytes: usize,
    deliveries: usize,
}

impl Writer {
    pub fn new(
        db: Box<dyn Driver>,
        options: Arc<Options>,
        hand_out: UnboundedSender<Vec<Claim>>,
        signals: Arc<Signals>,
    ) -> Result<Self> {
        let groups = Groups { unwritten: Vec::new(), held: Held::new(options.attempt_log_limit as usize) };
        let committer = Committer {
            syncer: Syncer::start(db.log_file()?)?,
            space: Space::new(options.max_store_bytes),
            db,
            options,
            signals,
            caches: Default::default(),
            claimer: Claimer::new(),
            hand_out: Some(hand_out),
            timers: Default::default(),
            to_look_at: Default::default(),
            grown: Default::default(),
            reachable_since: Instant::now(),
        };
        Ok(Self {
            committer,
            groups,
            jobs: VecDeque::new(),
            winding_down: false,
            last_group: Count::default(),
            last_time: 0,
            log_can_give: true,
            failed_at: None,
            complaints: Throttle::new(),
            space_complaints: Throttle::new(),
        })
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
            let posts = self.gather(first, messages);
            self.last_group = self.count_with(&posts);
            let now = Instant::now();
            if now >= next_tick {
                self.tick();
                next_tick = now + TICK;
            }
            while let Some(queue) = self.committer.timers.pop_due(now) {
                self.committer.to_look_at.insert(queue);
            }
            if !posts.is_empty() || self.leftovers_due().is_some_and(|at| at <= Instant::now()) {
                // Outcomes add to a log that may have had nothing left to give.
                self.log_can_give |= !self.groups.unwritten.is_empty() && !self.committer.space.is_out();
                let result = self.groups.commit(&mut self.committer, posts);
                self.note(result);
            }
            // One job and a little trimming between two groups, so that none can starve the others.
            if let Some(job) = self.jobs.pop_front() {
                self.run_job(job);
            }
            self.keep_log_in_bounds();
            self.tell_handles();
            if self.winding_down && self.committer.claimer.holding.is_empty() {
                self.committer.hand_out = None;
            }
        }
    }

    fn leftovers_due(&self) -> Option<Instant> {
        let any = !self.groups.unwritten.is_empty() || !self.committer.to_look_at.is_empty();
        any.then(|| self.failed_at.map_or_else(Instant::now, |at| at + RETRY_DELAY))
    }

    fn next_work(&self) -> Option<Instant> {
        let must_trim =
            !self.committer.grown.is_empty() || (self.log_can_give && self.committer.space.wanted_from_log() > 0);
        let at_once = (must_trim || !self.jobs.is_empty()).then(Instant::now);
        [at_once, self.leftovers_due(), self.committer.timers.first()].into_iter().flatten().min()
    }

    fn count_with(&self, posts: &[Post]) -> Count {
        Count { posts: posts.len(), outcomes: self.groups.unwritten.len() }
    }

    /// Takes the messages that are waiting, and under load also those that keep coming.
    fn gather(&mut self, first: Option<Message>, messages: &Receiver<Message>) -> Vec<Post> {
        let mut gathered = Gathered::default();
        let began = Instant::now();
        let mut next = first;
        while let Some(message) = next {
            self.take(message, &mut gathered);
            if gathered.messages >= GROUP_MESSAGES
                || gathered.bytes > GROUP_BYTES
                || gathered.deliveries > GROUP_DELIVERIES
            {
                break;
            }
            next = messages.try_recv().ok().or_else(|| self.linger(messages, &gathered.posts, began));
        }
        gathered.posts
    }

    fn linger(&self, messages: &Receiver<Message>, posts: &[Post], began: Instant) -> Option<Message> {
        let (arrivals, gathered) = (&self.committer.signals.arrivals, self.count_with(posts));
        loop {
            let (wanted, limit) = linger::patience(self.last_group, gathered, began.elapsed(), arrivals.silence())?;
            arrivals.wait_for(wanted, limit);
            if let Ok(message) = messages.try_recv() {
                return Some(message);
            }
        }
    }

    fn take(&mut self, message: Message, gathered: &mut Gathered) {
        let Committer { claimer, to_look_at, timers, .. } = &mut self.committer;
        gathered.messages += 1;
        match message {
            Message::Enqueue(batch, reply) => {
                gathered.bytes += batch.data_bytes();
                gathered.deliveries += batch.deliveries();
                gathered.posts.push((batch, reply));
            }
            Message::Settle(settlement) => self.groups.unwritten.push(*settlement),
            Message::Serve(queue, Some(pace)) if !self.winding_down => {
                claimer.served.insert(queue, pace);
                to_look_at.insert(queue);
            }
            Message::Serve(queue, _) => {
                claimer.served.remove(&queue);
                timers.set(queue, None);
            }
            Message::Job(job) => self.jobs.push_back(job),
            Message::WindDown => {
                self.winding_down = true;
                claimer.served.clear();
            }
        }
    }

    fn run_job(&mut self, job: Job) {
        match job {
            Job::Write(_, reply, _) if reply.is_closed() => {}
            Job::Write(work, reply, when) => match self.committer.transact(Vec::new(), Then::Claim(&[]), work) {
                Ok(()) if when == ReplyWhen::Synced => {
                    self.committer.syncer.after_sync(Box::new(move |synced| drop(reply.send(synced))));
                }
                result => drop(reply.send(result)),
            },
            Job::Upkeep(work) => work(self.committer.db.as_mut()),
            Job::FlushLog(reply) => {
                self.groups.flush_log(&mut self.committer);
                let _ = reply.send(());
            }
        }
    }

    /// Sends a sign of life, and does what is due once a second.
    fn tick(&mut self) {
        if let Some(hand_out) = &self.committer.hand_out {
            let _ = hand_out.send(Vec::new());
        }
        self.groups.flush_log(&mut self.committer);
        self.groups.held.next_second();
        self.committer.syncer.catch_up();
        self.committer.caches.usage.forget_old();
        self.committer.claimer.tidy();
        self.committer.to_look_at.extend(self.committer.claimer.room.next_in_line());
        self.log_can_give = true;
        let result = self.look_around();
        self.trim_for_space();
        if result.is_err() || self.leftovers_due().is_none() {
            self.note(result);
        }
    }

    /// Measures the space, and looks for work that another replica or a clock that was set back has left behind.
    fn look_around(&mut self) -> Result<()> {
        let Committer { db, space, syncer, claimer, to_look_at, .. } = &mut self.committer;
        if syncer.is_in_doubt() {
            db.checkpoint()?;
            syncer.end_doubt();
        }
        space.renew(db.as_mut())?;
        let now = db.now()?;
        if now < std::mem::replace(&mut self.last_time, now) - SECOND {
            to_look_at.extend(claimer.served.keys());
        }
        if db.is_shared() {
            let due: Vec<QueueId> = db.select("SELECT id FROM queues WHERE wake_at <= $1", params![now])?;
            to_look_at.extend(due.into_iter().filter(|queue| claimer.served.contains_key(queue)));
        }
        Ok(())
    }

    /// Moves towards a log that fits: in memory, on the volume, and in each namespace that has grown.
    fn keep_log_in_bounds(&mut self) {
        if self.groups.held.is_full() {
            self.groups.flush_log(&mut self.committer);
        }
        self.trim_for_space();
        if self.trim_a_namespace().is_err() {
            self.committer.grown.clear();
        }
    }

    /// Takes one step, and more for as long as the store is out of space.
    fn trim_for_space(&mut self) {
        for _ in 0..URGENT_TRIM_STEPS {
            let wanted = self.committer.space.wanted_from_log();
            if wanted == 0 || !self.log_can_give {
                break;
            }
            let trimmed = self
                .committer
                .transact(Vec::new(), Then::Claim(&[]), |transaction| trim::make_way(transaction, None, wanted));
            self.log_can_give = trimmed == Ok(true) && self.committer.space.renew(self.committer.db.as_mut()).is_ok();
            if !self.committer.space.is_out() {
                break;
            }
        }
    }

    fn trim_a_namespace(&mut self) -> Result<()> {
        let Committer { db, caches, grown, options, .. } = &mut self.committer;
        let limit = options.max_namespace_bytes;
        let unknown = grown.iter().filter(|namespace| caches.usage.get(namespace).is_none()).cloned().collect();
        caches.usage.refresh(db.as_mut(), unknown)?;
        grown.retain(|namespace| {
            caches.usage.get(namespace).is_some_and(|usage| usage.total() > limit && usage.spare > 0)
        });
        let Some(namespace) = grown.iter().next().cloned() else { return Ok(()) };
        let excess = caches.usage.get(&namespace).unwrap_or_default().total() - limit + limit / TRIM_SLACK_DIVISOR;
        if !self.committer.transact(Vec::new(), Then::Claim(&[]), |transaction| {
            trim::make_way(transaction, Some(&namespace), excess)
        })? {
            self.committer.grown.remove(&namespace);
        }
        Ok(())
    }

    fn tell_handles(&mut self) {
        let Committer { signals, space, syncer, .. } = &self.committer;
        let out_of_space = space.is_out();
        if out_of_space && self.space_complaints.allow() {
            tracing::warn!("the store is out of space: events are refused until it has drained or has more");
        } else if !out_of_space && self.space_complaints.clear() {
            tracing::info!("the store has space again");
        }
        let writes_fail = self.failed_at.is_some() || syncer.is_in_doubt();
        *signals.vitals.lock() = Vitals { writes_fail, out_of_space, volume: space.volume() };
        signals.holds_attempts.store(!self.groups.held.is_empty(), Ordering::Release);
    }

    fn note(&mut self, result: Result<()>) {
        match result {
            Ok(()) if self.failed_at.take().is_some() => {
                self.committer.reachable_since = Instant::now();
                if self.complaints.clear() {
                    tracing::info!("the store works again");
                }
            }
            Ok(()) => {}
            Err(error) => {
                self.failed_at = Some(Instant::now());
                if !self.committer.space.is_out() && self.complaints.allow() {
                    tracing::warn!(%error, "events are refused and deliveries wait until the store works again");
                }
            }
        }
    }
}
