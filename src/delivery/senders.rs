//! The senders of the triggers that have sent lately. An idle trigger has none, and so takes little memory.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use super::outbound::Outbound;
use super::sender::Sender;
use super::token_source::TokenSource;
use super::transport::IDLE_LIMIT;
use crate::store::QueueId;
use crate::trigger::prepared::Prepared;

/// Connections that are kept for reuse take memory too. Past this many, the triggers that sent longest ago lose theirs.
const MAX_KEPT_CONNECTIONS: usize = 1024;
/// A sender with no connection takes about as much memory as this many.
const SENDER_WEIGHT: usize = 1;
/// How many connections may be added between two looks at their number.
const SWEEP_AFTER: usize = 128;

pub struct Senders {
    outbound: Arc<Outbound>,
    by_queue: HashMap<QueueId, Kept>,
    /// These outlive their senders, for as long as their tokens last.
    token_sources: HashMap<QueueId, Arc<TokenSource>>,
    added_since_sweep: usize,
}

struct Kept {
    sender: Arc<Sender>,
    last_used: Instant,
    /// The most requests that it has had open, and so the most connections that it can have.
    connections: usize,
}

impl Kept {
    fn open_requests(&self) -> usize {
        Arc::strong_count(&self.sender) - 1
    }

    fn idle_weight(&self) -> usize {
        SENDER_WEIGHT + self.connections.saturating_sub(self.open_requests())
    }
}

impl Senders {
    pub fn new(outbound: Arc<Outbound>) -> Self {
        Self { outbound, by_queue: HashMap::new(), token_sources: HashMap::new(), added_since_sweep: 0 }
    }

    /// The sender for one request, which holds it until it has ended.
    pub fn get(&mut self, queue: QueueId, prepared: Arc<Prepared>, now: Instant) -> Arc<Sender> {
        let mut new = |previous: Option<&Sender>| {
            let source = TokenSource::of(&prepared.credentials, &self.outbound, self.token_sources.remove(&queue));
            self.token_sources.extend(source.clone().map(|source| (queue, source)));
            Arc::new(Sender::new(prepared.clone(), self.outbound.clone(), previous, source))
        };
        let kept =
            self.by_queue.entry(queue).or_insert_with(|| Kept { sender: new(None), last_used: now, connections: 0 });
        if !Arc::ptr_eq(&kept.sender.prepared, &prepared) {
            kept.sender = new(Some(&kept.sender));
        }
        let sender = kept.sender.clone();
        kept.last_used = now;
        if kept.open_requests() > kept.connections {
            kept.connections += 1;
            self.added_since_sweep += 1;
        }
        if self.added_since_sweep > SWEEP_AFTER {
            self.sweep(now);
        }
        sender
    }

    /// Drops the senders whose connections have timed out, and then others until few enough are left.
    pub fn sweep(&mut self, now: Instant) {
        self.added_since_sweep = 0;
        self.by_queue.retain(|_, kept| kept.open_requests() > 0 || now - kept.last_used < IDLE_LIMIT);
        let mut idle: Vec<(&QueueId, &Kept)> =
            self.by_queue.iter().filter(|(_, kept)| kept.open_requests() < kept.connections).collect();
        idle.sort_unstable_by_key(|(_, kept)| std::cmp::Reverse(kept.last_used));
        let mut weight = 0;
        let mut surplus = Vec::new();
        for (queue, kept) in idle {
            if weight > MAX_KEPT_CONNECTIONS {
                surplus.push(*queue);
            }
            weight += kept.idle_weight();
        }
        for queue in surplus {
            self.by_queue.remove(&queue);
        }
        self.token_sources.retain(|_, source| Arc::strong_count(source) > 1 || source.shrink());
    }
}
