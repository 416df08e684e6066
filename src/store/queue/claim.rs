//! Claiming the deliveries that may be sent now. The rules for how many are in `pacing`.
//!
//! A queue's open claims and its gate are in its row, and are read under its lock. That is how the limits hold over all
//! replicas. No lock is held while a request is open. Each step here is one round trip for all queues together.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::load::{InMemory, Loaded, load, set_delivery_aside};
use super::rows::TEST_DUE;
use crate::clock::{Micros, NEVER, SECOND, micros};
use crate::pacing::{Applicant, Need, Open, Pace, Place, Replica, Room};
use crate::store::Result;
use crate::store::db::{FromRow, params, record};
use crate::store::model::{Claim, OpenClaim, PayloadId, Queue, QueueId, RowId};
use crate::store::transaction::Transaction;
use crate::store::transaction::aside::row_fault;

/// A claim outlasts the attempt's timeout by this much.
const CLAIM_MARGIN: Micros = 10 * SECOND;
/// So an attempt must start within this time of its claim.
const START_WITHIN: Duration = Duration::from_secs(5);
/// These bound one transaction. What is left over is claimed by the next.
const CLAIMS_AT_ONCE: usize = 2048;
const BYTES_AT_ONCE: usize = 8 << 20;

/// This process, as one that claims.
pub struct Claimer {
    pub replica: Replica,
    pub served: HashMap<QueueId, Pace>,
    /// The rows that it has been handed, and whose outcomes are not written yet.
    pub holding: HashSet<RowId>,
    pub room: Room,
    in_memory: InMemory,
}

record! {
    struct Candidate { id: RowId, due: Micros, size: i64, payload: PayloadId }
}

/// A queue that may start requests.
struct Asker {
    queue: QueueId,
    pace: Pace,
    allowed: usize,
    takes: Takes,
    candidates: Vec<Candidate>,
    chosen: Vec<Chosen>,
    /// When to look again, on the queue's clock.
    wake_at: Micros,
}

#[derive(Clone, Copy, PartialEq)]
enum Takes {
    DueRows,
    /// Its first row, due or not. Otherwise long retry timers would keep a circuit open after the recovery.
    Probe,
    /// The gate lets nothing else through.
    Test,
}

struct Chosen {
    row: RowId,
    place: Place,
    is_early: bool,
}

impl Claimer {
    pub fn new() -> Self {
        Self {
            replica: rand::random(),
            served: HashMap::new(),
            holding: HashSet::new(),
            room: Room::default(),
            in_memory: InMemory::default(),
        }
    }

    pub fn tidy(&mut self) {
        self.room.tidy();
        self.in_memory.tidy();
    }

    /// Drops the locked queues' claims that nobody will settle. Other replicas' go if they ran out by `expired_at`.
    pub fn drop_dead_claims(&self, transaction: &mut Transaction, expired_at: Micros) {
        let shared = transaction.db.is_shared();
        for queue in transaction.queues.values_mut() {
            let expired_at = queue.state.gate.time(expired_at);
            queue.claims.retain(|claim| match claim.owner == self.replica {
                true => self.holding.contains(&claim.row),
                false => shared && claim.until > expired_at,
            });
        }
    }

    /// Claims what may be sent of the locked queues, and sets when to look at each again. `first` have the first pick.
    pub fn claim(&mut self, transaction: &mut Transaction, first: &[QueueId]) -> Result<Vec<Claim>> {
        let mut askers = self.ask(transaction, first);
        find_candidates(transaction, &mut askers)?;
        self.choose(transaction, &mut askers);
        let chosen = askers.iter().flat_map(|asker| &asker.chosen).map(|chosen| chosen.row).collect();
        let mut loaded = load(transaction, chosen, &mut self.in_memory)?;

        let start_by = transaction.db.is_shared().then(|| transaction.began + START_WITHIN);
        let mut claims = Vec::with_capacity(loaded.len());
        for Asker { queue: id, pace, chosen, mut wake_at, .. } in askers {
            let now = transaction.time_of(id)?;
            let queue = transaction.queue(id)?;
            let before = queue.claims.len();
            for Chosen { row, place, is_early } in chosen {
                let Some(Loaded { delivery, accepted_at, progress, event, sharers }) = loaded.remove(&row) else {
                    wake_at = now;
                    continue;
                };
                queue.claims.push(OpenClaim {
                    row,
                    owner: self.replica,
                    until: now + micros(pace.timeout) + CLAIM_MARGIN,
                });
                let timeout = pace.timeout;
                claims.push(Claim {
                    queue: id,
                    event,
                    progress,
                    accepted_at,
                    timeout,
                    start_by,
                    place,
                    is_early,
                    last_success_at: queue.state.last_success_at,
                    delivery,
                    sharers,
                    breaker: pace.breaker,
                });
            }
            let started = queue.claims.len() - before;
            queue.state.gate.start(&pace, started, now);
            if started > 0 {
                wake_at = wake_at.max(queue.state.gate.next_start(&pace));
            }
            set_wake(queue, wake_at, now);
        }
        Ok(claims)
    }

    /// Sets when to look again at those that may start nothing.
    fn ask(&self, transaction: &mut Transaction, first: &[QueueId]) -> Vec<Asker> {
        let mut askers = Vec::new();
        for queue in transaction.queues.values_mut() {
            let now = queue.state.gate.time(transaction.now);
            let state = &mut queue.state;
            let Some(pace) = self.served.get(&queue.id) else {
                // Another replica may serve it.
                queue.wake_at = if state.pending > 0 { 0 } else { NEVER };
                continue;
            };
            state.gate.follow_settings(pace, now);
            let waiting = usize::try_from(state.pending).unwrap_or(0).saturating_sub(queue.claims.len());
            if waiting == 0 || state.held || state.deleted_at.is_some() {
                set_wake(queue, NEVER, now);
                continue;
            }
            let own = queue.claims.iter().filter(|claim| claim.owner == self.replica).count();
            let open = Open { in_all: queue.claims.len(), own };
            let mut allowance = state.gate.ask(pace, open, self.replica, now);
            let mut takes = if state.gate.is_probing() { Takes::Probe } else { Takes::DueRows };
            if allowance.requests == 0 && state.awaits_test() {
                let for_test = state.gate.ask_for_test(pace, open, now);
                allowance.requests = for_test.requests;
                allowance.grows_at = allowance.grows_at.min(for_test.grows_at);
                takes = Takes::Test;
            }
            match allowance.requests.min(waiting) {
                0 => set_wake(queue, allowance.grows_at, now),
                allowed => askers.push(Asker {
                    queue: queue.id,
                    pace: *pace,
                    allowed,
                    takes,
                    candidates: Vec::new(),
                    chosen: Vec::new(),
                    wake_at: allowance.grows_at,
                }),
            }
        }
        let ranks: HashMap<QueueId, usize> = first.iter().copied().zip(0..).collect();
        askers.sort_by_key(|asker| ranks.get(&asker.queue).copied().unwrap_or(usize::MAX));
        let share = (CLAIMS_AT_ONCE / askers.len().max(1)).max(1);
        for asker in askers.iter_mut().filter(|asker| asker.allowed > share) {
            asker.allowed = share;
            asker.wake_at = 0;
        }
        askers
    }

    /// Gives places to the candidates that are due, one to each queue in turn.
    fn choose(&self, transaction: &Transaction, askers: &mut [Asker]) {
        let (mut bytes, mut payloads) = (0, HashSet::new());
        let mut choosing: Vec<&mut Asker> = askers.iter_mut().collect();
        while !choosing.is_empty() {
            choosing.retain_mut(|asker| {
                let queue = &transaction.queues[&asker.queue];
                let now = queue.state.gate.time(transaction.now);
                let Some(Candidate { id, due, size, payload }) = asker.candidates.pop() else { return false };
                if asker.takes == Takes::Test && due != TEST_DUE {
                    return false;
                }
                let is_early = due > now && due != NEVER;
                // With no order, rows that were queued behind a subject need not wait.
                if (is_early && asker.takes != Takes::Probe) || (due == NEVER && asker.pace.ordered) {
                    asker.wake_at = asker.wake_at.min(due);
                    return true;
                }
                if bytes > BYTES_AT_ONCE || (asker.chosen.len() == asker.allowed && asker.pace.interval.is_some()) {
                    asker.wake_at = now;
                    return false;
                }
                // A replica may hold a row whose claim has run out. It must not send that a second time.
                if asker.chosen.len() == asker.allowed || self.holding.contains(&id) {
                    return false;
                }
                let applicant = Applicant {
                    trigger: queue.id,
                    namespace: &queue.namespace,
                    failing: queue.state.failure.is_some(),
                };
                let need = Need {
                    bytes: size.clamp(0, BYTES_AT_ONCE as i64) as usize,
                    shared: (payload != 0).then_some(payload),
                };
                let Some(place) = self.room.admit(applicant, need) else {
                    // The room says when there is a place.
                    asker.wake_at = NEVER;
                    return false;
                };
                if payload == 0 || payloads.insert(payload) {
                    bytes += need.bytes;
                }
                asker.chosen.push(Chosen { row: id, place, is_early });
                true
            });
        }
    }
}

/// Another replica must look when a claim runs out, in case its owner has died.
fn set_wake(queue: &mut Queue, wake_at: Micros, now: Micros) {
    let wake_at = queue.claims.iter().map(|claim| claim.until.max(now + SECOND)).fold(wake_at, Micros::min);
    queue.wake_at = queue.state.gate.wall_time(wake_at);
}

/// Finds each queue's first unclaimed rows by due time, one more than it may start. The first comes last.
fn find_candidates(transaction: &mut Transaction, askers: &mut [Asker]) -> Result<()> {
    let mut all: Vec<&mut Asker> = askers.iter_mut().collect();
    let floors = all.iter().map(|asker| transaction.queues[&asker.queue].state.due_floor).collect();
    let first_dues = add_candidates(transaction, &mut all, floors)?;
    for (asker, due) in all.iter().zip(first_dues) {
        transaction.queue(asker.queue)?.state.due_floor = due;
    }
    // Retries that are not due must not hide the rows that need not wait behind their subjects.
    all.retain(|asker| {
        let now = transaction.queues[&asker.queue].state.gate.time(transaction.now);
        let is_later = |candidate: &Candidate| (now + 1..NEVER).contains(&candidate.due);
        !asker.pace.ordered && asker.candidates.len() > asker.allowed && asker.candidates.last().is_some_and(is_later)
    });
    let floors = vec![NEVER; all.len()];
    add_candidates(transaction, &mut all, floors)?;
    for asker in askers {
        asker.candidates.reverse();
    }
    Ok(())
}

/// Returns the first due time that each queue has from its floor on, claimed or not.
fn add_candidates(
    transaction: &mut Transaction,
    askers: &mut [&mut Asker],
    floors: Vec<Micros>,
) -> Result<Vec<Micros>> {
    let sql = "SELECT id, due, size, payload FROM deliveries WHERE queue = $1 AND due >= $2 ORDER BY due, id LIMIT $3";
    let call = |(asker, floor): (&&mut Asker, Micros)| {
        params![asker.queue, floor, (transaction.queues[&asker.queue].claims.len() + asker.allowed + 1) as i64]
    };
    let calls = askers.iter().zip(floors).map(call).collect();
    let mut first_dues = Vec::with_capacity(askers.len());
    for (asker, rows) in askers.iter_mut().zip(transaction.db.query_each(sql, calls)?) {
        let claimed: HashSet<RowId> = transaction.queues[&asker.queue].claims.iter().map(|claim| claim.row).collect();
        let mut first_due = rows.first().map_or(NEVER, |row| row.get("due").unwrap_or(0));
        for row in rows {
            let id = row.get("id")?;
            if claimed.contains(&id) {
                continue;
            }
            match row_fault(Candidate::from_row(&row))? {
                Ok(candidate) => asker.candidates.push(candidate),
                Err(cause) => {
                    set_delivery_aside(transaction, id, &cause)?;
                    (first_due, asker.wake_at) = (0, 0);
                }
            }
        }
        first_dues.push(first_due);
    }
    Ok(first_dues)
}
