//! Choosing which deliveries to send now.
//!
//! A queue's open claims, its rate and its `Retry-After` are in its row, and are read under its lock. That is how the
//! limits hold over all replicas. No lock is held while a request is open.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::driver::{Row, params};
use super::queue::{NEVER, OpenClaim};
use super::transaction::Transaction;
use super::{Queue, QueueId, Result};
use crate::api::AttemptSummary;
use crate::clock::{SECOND, micros};
use crate::event::Event;

/// A claim outlasts the attempt's timeout by this much.
const CLAIM_MARGIN: i64 = 10 * SECOND;
/// So an attempt must start within this time of its claim.
const START_WITHIN: Duration = Duration::from_secs(5);
/// A rate limit makes up for this much delay, so that the time a commit takes does not lower the rate.
const RATE_SLACK: i64 = 10_000;

const CONTEND_FOR: i64 = 200_000;

/// These bound the memory that open requests take. A queue may always have one, so no queue can starve another.
const QUEUE_BYTES: i64 = 16 << 20;
const PROCESS_BYTES: i64 = 64 << 20;
const PROCESS_CLAIMS: usize = 4096;

/// How fast a trigger may send.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Pace {
    pub max_in_flight: usize,
    /// The least time between the starts of two requests.
    pub interval: Option<Duration>,
    pub timeout: Duration,
    pub ordered: bool,
}

/// What a delivery carries from one attempt to the next. Stored as JSON.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
pub struct Progress {
    pub id: String,
    /// Attempts so far, over all replays.
    #[serde(default, skip_serializing_if = "is_default")]
    pub attempts: i64,
    /// Retries spent since it was queued or replayed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub retries: usize,
    #[serde(default, skip_serializing_if = "is_default")]
    pub unfiltered: bool,
    /// For a test event, the request that it answers.
    #[serde(default, skip_serializing_if = "is_default")]
    pub test: Option<i64>,
    /// For a replay, the dead letter.
    #[serde(default, skip_serializing_if = "is_default")]
    pub letter: Option<i64>,
    /// The last failed attempts.
    #[serde(default, skip_serializing_if = "is_default")]
    pub history: Vec<AttemptSummary>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Progress {
    pub(super) fn new() -> Self {
        Self { id: uuid::Uuid::new_v4().to_string(), ..Self::default() }
    }
}

/// A delivery that this process must attempt and then settle.
#[derive(Debug)]
pub struct Claim {
    pub queue: QueueId,
    pub event: Arc<Event>,
    pub progress: Progress,
    pub accepted_at: i64,
    /// The longest that the attempt may take.
    pub timeout: Duration,
    /// After this the claim could run out during the attempt, and it must be released instead.
    pub start_by: Option<Instant>,
    pub(super) row: i64,
    pub(super) subject: i64,
    pub(super) size: i64,
}

/// The claims that this process has been handed and has not settled.
pub struct Holdings {
    pub owner: u32,
    sizes: HashMap<i64, i64>,
    bytes: i64,
}

impl Holdings {
    pub fn new() -> Self {
        Self { owner: rand::random(), sizes: HashMap::new(), bytes: 0 }
    }

    pub fn add(&mut self, claim: &Claim) {
        self.bytes += claim.size - self.sizes.insert(claim.row, claim.size).unwrap_or(0);
    }

    pub fn remove(&mut self, claim: &Claim) {
        self.bytes -= self.sizes.remove(&claim.row).unwrap_or(0);
    }

    pub fn is_empty(&self) -> bool {
        self.sizes.is_empty()
    }
}

struct Candidate {
    row: i64,
    due: i64,
    size: i64,
}

impl Transaction<'_> {
    /// Drops the claims that nobody will settle. `expire` says whether other replicas' may time out.
    pub fn drop_dead_claims(&mut self, holdings: &Holdings, expire: bool) {
        let (shared, now) = (self.db.is_shared(), self.now);
        for queue in self.queues.values_mut() {
            queue.claims.retain(|claim| match claim.owner == holdings.owner {
                true => holdings.sizes.contains_key(&claim.row),
                false => shared && (claim.until > now || !expire),
            });
        }
    }

    /// Claims what the pace allows of a locked queue, and sets when to look again.
    pub fn claim(&mut self, id: QueueId, pace: &Pace, holdings: &mut Holdings, claims: &mut Vec<Claim>) -> Result<()> {
        let now = self.now;
        let queue = self.queue(id)?;
        let (allowed, mut wake_at) = allowance(queue, pace, now);
        let allowed = share(queue, pace, holdings.owner, now, allowed, &mut wake_at);
        let mut chosen = Vec::new();
        if allowed > 0 {
            let mut own: Vec<i64> =
                queue.claims.iter().filter_map(|claim| holdings.sizes.get(&claim.row).copied()).collect();
            let (mut own_bytes, mut all_bytes) = (own.iter().sum::<i64>(), holdings.bytes);
            for candidate in self.candidates(id, allowed + 1, pace.ordered)? {
                // With no order, rows that were queued behind a subject need not wait.
                if candidate.due > now && (pace.ordered || candidate.due != NEVER) {
                    wake_at = wake_at.min(candidate.due);
                    continue;
                }
                if chosen.len() == allowed {
                    wake_at = pace.interval.map_or(wake_at, |_| now);
                    break;
                }
                (own_bytes, all_bytes) = (own_bytes + candidate.size, all_bytes + candidate.size);
                let crowded = all_bytes > PROCESS_BYTES || holdings.sizes.len() + chosen.len() >= PROCESS_CLAIMS;
                // A replica may hold a row whose claim has run out. It must not send that a second time.
                if holdings.sizes.contains_key(&candidate.row)
                    || (!own.is_empty() && (own_bytes > QUEUE_BYTES || crowded))
                {
                    break;
                }
                own.push(candidate.size);
                chosen.push(candidate);
            }
        }

        let queue = self.queue(id)?;
        let until = now + micros(pace.timeout) + CLAIM_MARGIN;
        queue.claims.extend(chosen.iter().map(|candidate| OpenClaim {
            row: candidate.row,
            owner: holdings.owner,
            until,
        }));
        if let (Some(interval), false) = (pace.interval.map(micros), chosen.is_empty()) {
            let first = queue.state.last_start.saturating_add(interval).max(now - RATE_SLACK);
            queue.state.last_start = first + interval * (chosen.len() as i64 - 1);
            wake_at = wake_at.max(queue.state.last_start.saturating_add(interval));
        }
        queue.wake_at = queue.claims.iter().map(|claim| claim.until.max(now + SECOND)).fold(wake_at, i64::min);

        for claim in self.load(id, &chosen, pace)? {
            holdings.add(&claim);
            let letter = claim.progress.letter;
            claims.push(claim);
            letter.map_or(Ok(()), |letter| self.replay_started(letter))?;
        }
        Ok(())
    }

    /// The first unclaimed rows, by due time.
    fn candidates(&mut self, id: QueueId, count: usize, ordered: bool) -> Result<Vec<Candidate>> {
        let now = self.now;
        let queue = self.queue(id)?;
        let claimed: HashSet<i64> = queue.claims.iter().map(|claim| claim.row).collect();
        let (floor, pending, limit) = (queue.state.due_floor, queue.state.pending, (claimed.len() + count) as i64);
        let sql = "SELECT id, due, size FROM deliveries WHERE queue = $1 AND due >= $2 ORDER BY due, id LIMIT $3";
        let mut rows = self.db.query(sql, params![id, floor, limit])?;
        self.queue(id)?.state.due_floor = rows.first().map_or(NEVER, |row| row.int(1));
        if !ordered && pending > limit && rows.last().is_some_and(|row| (now + 1..NEVER).contains(&row.int(1))) {
            rows.extend(self.db.query(sql, params![id, NEVER, limit])?);
        }
        let candidate = |row: &Row| Candidate { row: row.int(0), due: row.int(1), size: row.int(2) };
        Ok(rows.iter().map(candidate).filter(|candidate| !claimed.contains(&candidate.row)).collect())
    }

    fn load(&mut self, queue: QueueId, chosen: &[Candidate], pace: &Pace) -> Result<Vec<Claim>> {
        let absent: Vec<i64> =
            chosen.iter().map(|candidate| candidate.row).filter(|row| !self.added.contains_key(row)).collect();
        let mut stored = HashMap::new();
        if !absent.is_empty() {
            let sql = "SELECT id, subject, accepted_at, progress, event FROM deliveries WHERE id = ANY($1)";
            stored.extend(self.db.query(sql, params![absent])?.into_iter().map(|row| (row.int(0), row)));
        }
        let start_by = self.db.is_shared().then(|| self.began + START_WITHIN);
        let mut claims = Vec::with_capacity(chosen.len());
        for &Candidate { row, size, .. } in chosen {
            let (subject, accepted_at, progress, event) = match (self.added.remove(&row), stored.get(&row)) {
                (Some(added), _) => (added.subject, self.now, added.progress, added.event),
                (None, Some(row)) => {
                    (row.int(1), row.int(2), row.json(3)?, Arc::new(Event::from_encoded(row.blob(4))?))
                }
                (None, None) => continue,
            };
            claims.push(Claim {
                queue,
                event,
                progress,
                accepted_at,
                timeout: pace.timeout,
                start_by,
                row,
                subject,
                size,
            });
        }
        Ok(claims)
    }
}

/// How many requests may start now, and when that changes by time alone.
fn allowance(queue: &Queue, pace: &Pace, now: i64) -> (usize, i64) {
    let state = &queue.state;
    let free = pace.max_in_flight.saturating_sub(queue.claims.len());
    if free == 0 || state.held || state.deleted_at.is_some() || state.pending <= queue.claims.len() as i64 {
        return (0, NEVER);
    }
    let interval = pace.interval.map(|interval| micros(interval).max(1));
    let earliest = interval.map_or(0, |interval| state.last_start.saturating_add(interval)).max(state.paused_until);
    match interval {
        _ if earliest > now => (0, earliest),
        Some(interval) => (free.min(1 + ((now - earliest).min(RATE_SLACK) / interval) as usize), NEVER),
        None => (free, NEVER),
    }
}

/// A replica refills its places as it settles, so under steady load the first one would keep them all. Another that
/// finds none says so, and for a moment a quarter of them is left to it.
fn share(queue: &mut Queue, pace: &Pace, owner: u32, now: i64, allowed: usize, wake_at: &mut i64) -> usize {
    let has_claims = queue.claims.iter().any(|claim| claim.owner == owner);
    let contender = &mut queue.state.contender;
    match contender.filter(|(_, until)| *until > now) {
        Some((other, until)) if other != owner && has_claims => {
            *wake_at = until.min(*wake_at);
            return allowed.saturating_sub(pace.max_in_flight / 4);
        }
        None if !has_claims && queue.claims.len() >= pace.max_in_flight => {
            *contender = Some((owner, now + CONTEND_FOR))
        }
        Some((other, _)) if other != owner || allowed == 0 => {}
        _ => *contender = None,
    }
    allowed
}
