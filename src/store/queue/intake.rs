//! Taking events in: duplicates, room, and where each event and delivery goes.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;

use super::once::{self, KEY_BYTES, Keys};
use super::parcels::{self, ENTRY_COUNTED_BYTES, Entry, ROWS_AT_ONCE};
use super::rows::{self, Content, NewRow, subject_key};
use crate::event::Event;
use crate::store::db::{params, record};
use crate::store::model::{Accepted, Batch, Checkpoints, EventKey, NewEvent, Progress, QueueId, Target, footprint};
use crate::store::transaction::Transaction;
use crate::store::transaction::payloads::{self, MAX_INLINE_BYTES, NewPayload};
use crate::store::transaction::usage::Namespace;
use crate::store::{Result, StoreError};

/// With fewer deliveries than this for a trigger, a parcel saves nothing.
const WORTH_A_PARCEL: i64 = 8;
/// More than the largest attributes and their row can take.
const ATTRIBUTE_ALLOWANCE: i64 = 256 << 10;

/// What the batches accepted so far will add.
#[derive(Default)]
struct Plan<'b> {
    seen: HashSet<EventKey>,
    new_keys: Vec<EventKey>,
    once: Keys,
    events: Vec<Planned<'b>>,
    /// Where in `events` each is, by its address and its namespace.
    places: HashMap<(*const Event, &'b str), usize>,
    backlog: BTreeMap<QueueId, i64>,
    /// By the namespace's UID.
    bytes: HashMap<&'b str, i64>,
}

struct Planned<'b> {
    event: &'b Arc<Event>,
    namespace: &'b str,
    attributes: Bytes,
    targets: Vec<Target>,
}

impl Planned<'_> {
    fn size(&self) -> usize {
        self.attributes.len() + 1 + self.event.data.len()
    }
}

record! {
    struct View { namespace: String, number: i64 }
}

/// The batches' queues must be locked. Returns an answer for each batch. The outer error fails them all.
pub fn enqueue(transaction: &mut Transaction, batches: &[&Batch]) -> Result<Vec<Result<Accepted>>> {
    let keys = batches.iter().flat_map(|batch| &batch.events).filter_map(|event| event.key);
    let seen = transaction.caches.recent.find(transaction.db, keys, transaction.now)?;
    let views = view_versions(transaction, batches)?;
    refresh_usage(transaction, batches)?;
    let targets = batches.iter().flat_map(|batch| &batch.events).flat_map(|event| &event.targets);
    let mut plan = Plan { seen, once: Keys::read(transaction, targets)?, ..Plan::default() };
    let mut answers = Vec::with_capacity(batches.len());
    for batch in batches {
        let version = views.get(&batch.namespace).copied().unwrap_or(0);
        let answer = match batch.view {
            Some(view) if view < version => Err(StoreError::Stale(version)),
            _ => admit(transaction, batch, &mut plan)?,
        };
        answers.push(answer);
    }
    transaction.caches.recent.remember(transaction.db, std::mem::take(&mut plan.new_keys), transaction.now)?;
    std::mem::take(&mut plan.once).write(transaction)?;
    write(transaction, plan)?;
    Ok(answers)
}

fn view_versions(transaction: &mut Transaction, batches: &[&Batch]) -> Result<HashMap<String, i64>> {
    let asking: HashSet<_> =
        batches.iter().filter(|batch| batch.view.is_some()).map(|batch| &batch.namespace).collect();
    if asking.is_empty() {
        return Ok(HashMap::new());
    }
    let asking: Vec<String> = asking.into_iter().cloned().collect();
    let sql = "SELECT namespace, number FROM views WHERE namespace = ANY($1)";
    let views = transaction.db.select_readable::<View>(sql, params![asking])?;
    Ok(views.into_iter().map(|view| (view.namespace, view.number)).collect())
}

fn namespace_of(batch: &Batch) -> Namespace {
    Namespace { name: batch.namespace.clone(), uid: batch.namespace_uid.clone() }
}

/// Another replica may have made room since a sum was taken, so a refusal must rest on a fresh one.
fn refresh_usage(transaction: &mut Transaction, batches: &[&Batch]) -> Result<()> {
    let mut wanted = HashMap::<&str, (&Batch, i64)>::new();
    for batch in batches.iter().filter(|batch| batch.deliveries() > 0) {
        let (_, bytes) = wanted.entry(&batch.namespace_uid).or_insert((batch, 0));
        *bytes += batch.data_bytes() as i64 + batch.deliveries() as i64 * (ENTRY_COUNTED_BYTES + KEY_BYTES);
        *bytes += batch.events.len() as i64 * ATTRIBUTE_ALLOWANCE;
    }
    let mut doubtful = Vec::new();
    for (batch, bytes) in wanted.into_values() {
        let namespace = namespace_of(batch);
        let is_near = |kept| transaction.db.is_shared() && kept + bytes > transaction.options.max_namespace_bytes;
        if transaction.caches.usage.get(&namespace).is_none_or(|usage| is_near(usage.kept)) {
            doubtful.push(namespace);
        }
    }
    transaction.caches.usage.refresh(transaction.db, doubtful)
}

/// The inner error refuses this batch alone.
fn admit<'b>(transaction: &mut Transaction, batch: &'b Batch, plan: &mut Plan<'b>) -> Result<Result<Accepted>> {
    match batch.term.map(|term| transaction.require_term(term)) {
        Some(Err(StoreError::Deposed)) => return Ok(Err(StoreError::Deposed)),
        other => other.transpose()?,
    };
    if !batch.queues().all(|queue| transaction.queues.contains_key(&queue)) {
        return Ok(Err(StoreError::NoQueue));
    }
    let mut own_keys = HashSet::new();
    let is_new = |event: &&NewEvent| event.key.is_none_or(|key| !plan.seen.contains(&key) && own_keys.insert(key));
    let new: Vec<&NewEvent> = batch.events.iter().filter(is_new).collect();
    if transaction.out_of_space && !new.is_empty() {
        return Ok(Err(StoreError::NoSpace));
    }
    let (mut sent, mut once_keys, mut suppressed) = (Vec::new(), HashSet::new(), Vec::new());
    for NewEvent { event, targets, .. } in &new {
        let mut firsts = Vec::with_capacity(targets.len());
        for target in targets {
            match once::key_of(target).is_none_or(|key| !plan.once.is_taken(&key) && once_keys.insert(key)) {
                true => firsts.push(*target),
                false => suppressed.push(target.queue),
            }
        }
        if !firsts.is_empty() {
            sent.push(Planned {
                event,
                namespace: &batch.namespace,
                attributes: event.encode_attributes(),
                targets: firsts,
            });
        }
    }
    if let Err(refusal) = reserve_room(transaction, batch, &sent, plan) {
        return Ok(Err(refusal));
    }

    let deliveries = sent.iter().map(|planned| planned.targets.len()).sum();
    for planned in sent {
        let place = *plan.places.entry((Arc::as_ptr(planned.event), planned.namespace)).or_insert(plan.events.len());
        match plan.events.get_mut(place) {
            Some(same) => same.targets.extend(planned.targets),
            None => plan.events.push(planned),
        }
    }
    let now = transaction.now;
    for queue in new.iter().flat_map(|event| &event.filter_errors) {
        let message = batch.filter_messages.get(queue).map_or("", String::as_str);
        transaction.queue(*queue)?.state.count_filter_error(message, now);
    }
    for queue in suppressed {
        transaction.queue(queue)?.state.once.suppressed += 1;
    }
    plan.once.take(once_keys);
    plan.new_keys.extend(&own_keys);
    plan.seen.extend(own_keys);
    if let Some(checkpoints) = &batch.checkpoints {
        save_checkpoints(transaction, checkpoints)?;
    }
    Ok(Ok(Accepted { accepted: new.len(), duplicates: batch.events.len() - new.len(), deliveries }))
}

fn reserve_room<'b>(
    transaction: &Transaction,
    batch: &'b Batch,
    sent: &[Planned<'b>],
    plan: &mut Plan<'b>,
) -> Result<()> {
    if sent.is_empty() {
        return Ok(());
    }
    let mut wanted = BTreeMap::<QueueId, (i64, &Target)>::new();
    let mut bytes = 0;
    for planned in sent {
        for target in &planned.targets {
            wanted.entry(target.queue).or_insert((0, target)).0 += 1;
            bytes += if target.once.is_some() { KEY_BYTES } else { 0 };
        }
        bytes += planned.targets.len() as i64 * ENTRY_COUNTED_BYTES;
        if !plan.places.contains_key(&(Arc::as_ptr(planned.event), planned.namespace)) {
            bytes += footprint(planned.size() as i64);
        }
    }
    let needed = |more: i64| if batch.squeeze { 1 } else { more };
    let max_bytes = if batch.is_counted { i64::MAX } else { transaction.options.max_namespace_bytes };
    // What could never fit comes first, so that a caller is not told to repeat it.
    for (id, (more, Target { max_backlog, .. })) in &wanted {
        if needed(*more) > *max_backlog {
            let name = &transaction.queues[id].name;
            return Err(StoreError::TooLarge(format!(
                "this has {more} events for trigger {name}, whose maxBacklog is {max_backlog}: send it in parts"
            )));
        }
    }
    if needed(bytes) > max_bytes {
        return Err(StoreError::TooLarge(format!(
            "this takes {bytes} bytes, and --max-namespace-bytes is {max_bytes}"
        )));
    }
    for (id, (more, Target { max_backlog, .. })) in &wanted {
        let queue = &transaction.queues[id];
        let waiting = queue.state.pending + plan.backlog.get(id).unwrap_or(&0);
        if waiting + needed(*more) > *max_backlog {
            let name = &queue.name;
            return Err(StoreError::Full(format!(
                "trigger {name} is full: it has {waiting} waiting, this adds {more}, and its maxBacklog is {max_backlog}"
            )));
        }
    }
    let planned = plan.bytes.entry(&batch.namespace_uid).or_default();
    let used = transaction.caches.usage.get(&namespace_of(batch)).unwrap_or_default().kept + *planned;
    if used + needed(bytes) > max_bytes {
        return Err(StoreError::Full(format!(
            "the namespace is full: its waiting events and dead letters take {used} bytes, this adds {bytes}, and --max-namespace-bytes is {max_bytes}"
        )));
    }
    *planned += bytes;
    for (queue, (more, _)) in wanted {
        *plan.backlog.entry(queue).or_default() += more;
    }
    Ok(())
}

fn save_checkpoints(transaction: &mut Transaction, Checkpoints { queue, source, changes }: &Checkpoints) -> Result<()> {
    let saved = changes.iter().filter_map(|(name, state)| Some(params![*queue, source, name, state.clone()?]));
    let sql =
        "INSERT INTO checkpoints VALUES ROWS ON CONFLICT (queue, source, name) DO UPDATE SET state = excluded.state";
    transaction.db.insert(sql, saved.collect())?;
    let gone: Vec<String> = changes.iter().filter(|(_, state)| state.is_none()).map(|(name, _)| name.clone()).collect();
    if gone.is_empty() {
        return Ok(());
    }
    transaction.db.execute(
        "DELETE FROM checkpoints WHERE queue = $1 AND source = $2 AND name = ANY($3)",
        params![*queue, source, gone],
    )
}

fn write(transaction: &mut Transaction, plan: Plan) -> Result<()> {
    let too_many_rows = plan.backlog.values().sum::<i64>() > ROWS_AT_ONCE as i64;
    let mut packed = BTreeMap::<QueueId, Vec<Entry>>::new();
    for (id, count) in &plan.backlog {
        if transaction.queues[id].state.parcels > 0 || (too_many_rows && *count >= WORTH_A_PARCEL) {
            packed.insert(*id, Vec::new());
        }
    }
    let stays_inline = |planned: &Planned| {
        matches!(planned.targets[..], [only] if !packed.contains_key(&only.queue)) && planned.size() <= MAX_INLINE_BYTES
    };
    let inline: Vec<bool> = plan.events.iter().map(stays_inline).collect();
    let mut payload_ids = transaction.db.reserve_ids(inline.iter().filter(|inline| !**inline).count())?.into_iter();

    let (mut new_payloads, mut new_rows) = (Vec::new(), Vec::new());
    for (planned, inline) in plan.events.into_iter().zip(inline) {
        let (size, sharers, event) = (planned.size(), planned.targets.len(), planned.event);
        let content = match if inline { None } else { payload_ids.next() } {
            None => Content::Inline(event.encode_after(&planned.attributes)),
            Some(id) => {
                let Planned { namespace, attributes, .. } = planned;
                new_payloads.push(NewPayload { id, namespace, attributes, data: event.data.clone(), sharers });
                Content::Payload { id, size: size as i64 }
            }
        };
        let hashed = subject_key(event);
        for Target { queue, ordered, unfiltered, .. } in planned.targets {
            let subject = if ordered { hashed } else { 0 };
            match (packed.get_mut(&queue), &content) {
                (Some(entries), Content::Payload { id, .. }) => {
                    entries.push(Entry { payload: *id, size: size as u32, subject, unfiltered });
                }
                _ => new_rows.push(NewRow {
                    queue,
                    subject,
                    accepted_at: transaction.now,
                    progress: Progress { unfiltered, ..Progress::new() },
                    content: content.clone(),
                    event: Some((event.clone(), sharers)),
                }),
            }
        }
    }
    payloads::insert(transaction.db, new_payloads)?;
    parcels::pack(transaction, packed)?;
    rows::add(transaction, new_rows).map(drop)
}
