//! Taking events in: duplicates, room, and the rows.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::driver::{Driver, ints, params};
use super::rows::{NewRow, subject_key};
use super::seen::Recent;
use super::transaction::Transaction;
use super::{Checkpoints, EventKey, Progress, QueueId, Result, Store, StoreError, Term};
use crate::event::Event;

/// Events of one namespace that are stored together or not at all.
#[derive(Debug, Default)]
pub struct Batch {
    pub namespace: String,
    pub namespace_uid: String,
    pub events: Vec<NewEvent>,
    pub checkpoints: Option<Checkpoints>,
    /// For what only the leader may write.
    pub term: Option<Term>,
    /// The namespace's view version that the sender has caught up with, if that is to be checked.
    pub view: Option<i64>,
    /// Take the batch if there is any room at all. It is for a change that cannot be split further.
    pub squeeze: bool,
}

#[derive(Debug)]
pub struct NewEvent {
    pub event: Arc<Event>,
    /// With a key, the event is a duplicate if the key has come within 24 hours.
    pub key: Option<EventKey>,
    pub targets: Vec<Target>,
    pub filter_errors: Vec<(QueueId, String)>,
    encoded: Bytes,
}

#[derive(Clone, Copy, Debug)]
pub struct Target {
    pub queue: QueueId,
    pub max_backlog: i64,
    pub ordered: bool,
    /// The filter has not run yet, and must before the event is sent.
    pub unfiltered: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Accepted {
    pub accepted: usize,
    pub duplicates: usize,
    pub deliveries: usize,
}

impl NewEvent {
    pub fn new(event: Arc<Event>, key: Option<EventKey>) -> Self {
        Self { encoded: event.encode(), event, key, targets: Vec::new(), filter_errors: Vec::new() }
    }
}

impl Batch {
    pub(super) fn queues(&self) -> impl Iterator<Item = QueueId> {
        let targets = self.events.iter().flat_map(|event| &event.targets).map(|target| target.queue);
        let erring = self.events.iter().flat_map(|event| &event.filter_errors).map(|(queue, _)| *queue);
        targets.chain(erring).chain(self.checkpoints.as_ref().map(|checkpoints| checkpoints.queue))
    }

    pub(super) fn bytes(&self) -> usize {
        self.events.iter().map(|event| event.encoded.len() * event.targets.len()).sum()
    }
}

/// What the writer keeps from one group to the next. After a failed write it starts afresh.
#[derive(Default)]
pub struct Caches {
    pub usage: Usage,
    recent: Recent,
}

/// Each namespace's bytes as last summed, plus what this process has added since. Summing for every post would cost
/// as many rows as the namespace has triggers. Other replicas' additions show up within a second.
#[derive(Default)]
pub struct Usage(HashMap<String, (Instant, i64)>);

impl Usage {
    pub fn forget_old(&mut self) {
        self.0.retain(|_, (summed, _)| summed.elapsed() < Duration::from_secs(1));
    }
}

/// What the batches accepted so far will add.
#[derive(Default)]
struct Plan {
    seen: HashSet<EventKey>,
    new_keys: Vec<EventKey>,
    rows: Vec<NewRow>,
    backlog: BTreeMap<QueueId, i64>,
    bytes: HashMap<String, i64>,
}

impl Transaction<'_> {
    /// Returns an answer for each batch. The outer error fails them all.
    pub fn enqueue(
        &mut self,
        batches: &[&Batch],
        Caches { usage, recent }: &mut Caches,
    ) -> Result<Vec<Result<Accepted>>> {
        let keys = batches.iter().flat_map(|batch| &batch.events).filter_map(|event| event.key);
        let mut plan = Plan { seen: self.seen(keys, recent)?, ..Plan::default() };
        let views = self.view_versions(batches)?;
        let mut answers = Vec::with_capacity(batches.len());
        for batch in batches {
            let version = views.get(&batch.namespace).copied().unwrap_or(0);
            let answer = match batch.view {
                Some(view) if view < version => Err(StoreError::Stale(version)),
                _ => self.plan(batch, &mut plan, usage),
            };
            if let Err(error @ (StoreError::Failed(_) | StoreError::Unreachable(_))) = answer {
                return Err(error);
            }
            answers.push(answer);
        }
        self.remember(plan.new_keys, recent)?;
        self.add_rows(plan.rows)?;
        Ok(answers)
    }

    fn view_versions(&mut self, batches: &[&Batch]) -> Result<HashMap<String, i64>> {
        let asking: HashSet<_> =
            batches.iter().filter(|batch| batch.view.is_some()).map(|batch| &batch.namespace).collect();
        if asking.is_empty() {
            return Ok(HashMap::new());
        }
        let asking: Vec<String> = asking.into_iter().cloned().collect();
        let rows = self.db.query("SELECT namespace, version FROM views WHERE namespace = ANY($1)", params![asking])?;
        Ok(rows.iter().map(|row| (row.text(0), row.int(1))).collect())
    }

    fn plan(&mut self, batch: &Batch, plan: &mut Plan, usage: &mut Usage) -> Result<Accepted> {
        batch.term.map_or(Ok(()), |term| self.require_term(term))?;
        if !batch.queues().all(|queue| self.queues.contains_key(&queue)) {
            return Err(StoreError::NoQueue);
        }
        let mut own_keys = HashSet::new();
        let is_new = |event: &&NewEvent| event.key.is_none_or(|key| !plan.seen.contains(&key) && own_keys.insert(key));
        let new: Vec<&NewEvent> = batch.events.iter().filter(is_new).collect();
        self.reserve_room(batch, &new, plan, usage)?;

        let now = self.now;
        let planned = plan.rows.len();
        for event in &new {
            for (queue, message) in &event.filter_errors {
                self.queue(*queue)?.state.count_filter_error(message, now);
            }
            plan.rows.extend(event.targets.iter().map(|target| NewRow {
                queue: target.queue,
                subject: subject_key(&event.event, target.ordered),
                progress: Progress { unfiltered: target.unfiltered, ..Progress::new() },
                event: event.event.clone(),
                encoded: event.encoded.clone(),
            }));
        }
        plan.new_keys.extend(&own_keys);
        plan.seen.extend(own_keys);
        batch.checkpoints.as_ref().map_or(Ok(()), |checkpoints| self.save_checkpoints(checkpoints))?;
        Ok(Accepted {
            accepted: new.len(),
            duplicates: batch.events.len() - new.len(),
            deliveries: plan.rows.len() - planned,
        })
    }

    fn reserve_room(&mut self, batch: &Batch, new: &[&NewEvent], plan: &mut Plan, usage: &mut Usage) -> Result<()> {
        let mut wanted = BTreeMap::<QueueId, (i64, i64)>::new();
        for target in new.iter().flat_map(|event| &event.targets) {
            wanted.entry(target.queue).or_insert((0, target.max_backlog)).0 += 1;
        }
        if wanted.is_empty() {
            return Ok(());
        }
        let fits = |used: i64, more: i64, limit: i64| used + if batch.squeeze { 1 } else { more } <= limit;
        for (id, (more, limit)) in &wanted {
            let queue = self.queue(*id)?;
            let waiting = queue.state.pending + plan.backlog.get(id).unwrap_or(&0);
            if !fits(waiting, *more, *limit) {
                let name = &queue.name;
                return Err(StoreError::Full(format!(
                    "trigger {name} is full: it has {waiting} waiting, this adds {more}, and its maxBacklog is {limit}"
                )));
            }
        }

        let bytes = new.iter().map(|event| event.encoded.len() * event.targets.len()).sum::<usize>() as i64;
        let limit = self.options.max_namespace_bytes;
        let namespace = &batch.namespace_uid;
        let planned = plan.bytes.entry(namespace.clone()).or_default();
        // The estimate never sees bytes go, so a refusal always rests on a fresh sum.
        if !usage.0.get(namespace).is_some_and(|(_, used)| fits(*used, bytes, limit)) {
            let used = namespace_bytes(self.db, namespace)? + *planned;
            usage.0.insert(namespace.clone(), (Instant::now(), used));
            if !fits(used, bytes, limit) {
                return Err(StoreError::Full(format!(
                    "the namespace is full: its waiting events and dead letters take {used} bytes, this adds {bytes}, and --max-namespace-bytes is {limit}"
                )));
            }
        }
        usage.0.get_mut(namespace).into_iter().for_each(|(_, used)| *used += bytes);
        *planned += bytes;
        wanted.into_iter().for_each(|(queue, (more, _))| *plan.backlog.entry(queue).or_default() += more);
        Ok(())
    }
}

impl Store {
    /// Whether a queue and its namespace could take another event.
    pub async fn has_room(&self, queue: QueueId, max_backlog: i64) -> Result<bool> {
        let queue = self.queue(queue).await?;
        let used = self.read(move |driver| namespace_bytes(driver, &queue.namespace_uid)).await?;
        Ok(queue.state.pending < max_backlog && used < self.options.max_namespace_bytes)
    }
}

fn namespace_bytes(driver: &mut dyn Driver, namespace_uid: &str) -> Result<i64> {
    let sql = "SELECT CAST(sum(bytes) AS BIGINT) FROM queues WHERE namespace_uid = $1";
    Ok(ints(driver.query(sql, params![namespace_uid])?).pop().unwrap_or(0))
}
