//! The table `alerts`, and the changes that one transaction makes to one trigger's rows.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::alert::{Alert, Message, Origin, Phase, Timing};
use crate::clock::Micros;
use crate::event::Event;
use crate::store::db::{FromRow, Json, Row, params, record};
use crate::store::model::{ObjectState, Queue, QueueId, footprint};
use crate::store::transaction::Transaction;
use crate::store::transaction::aside::{row_fault, set_aside};
use crate::store::transaction::usage::Namespace;
use crate::store::{Result, StoreError};

/// Past this, or past its namespace's limit, a trigger's watches and timers pause.
const MOST_MESSAGES: i64 = 10_000;
const MILLISECOND: Micros = 1000;
const ROWS_AT_ONCE: i64 = 500;

/// Its serde form is part of the store's format.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
pub struct Saved {
    pub alert: Alert,
    pub origin: Origin,
    pub uid: String,
    /// As they were when it last spoke.
    labels: BTreeMap<String, String>,
}

record! {
    pub struct Stored { pub id: i64, pub name: String, phase: i64, due: Micros, counted: i64, pub state: Json<Saved> }
}

impl Saved {
    pub fn new(alert: Alert, origin: &Origin, object: &ObjectState) -> Self {
        Self { alert, origin: origin.clone(), uid: object.uid.clone(), labels: BTreeMap::new() }
    }

    /// For an object whose state is gone, or that the trigger may no longer see.
    fn stand_in(&self, name: &str) -> String {
        let mut metadata = json!({"labels": self.labels, "name": name, "uid": self.uid});
        if let Some((namespace, name)) = name.split_once('/') {
            (metadata["namespace"], metadata["name"]) = (namespace.into(), name.into());
        }
        json!({"apiVersion": self.origin.api_version, "kind": self.origin.kind, "metadata": metadata}).to_string()
    }
}

struct Said {
    name: String,
    is_reminder: bool,
    event: Event,
}

/// Some of a locked queue's alerts for one kind. Nothing is changed until `write`.
pub struct Sheet {
    queue: QueueId,
    kind: String,
    timing: Timing,
    stored: BTreeMap<String, Stored>,
    current: BTreeMap<String, Option<Saved>>,
    /// When the last alert began that has ended here.
    ended: BTreeMap<String, Micros>,
    said: Vec<Said>,
}

impl Sheet {
    /// `rows` are from `SELECT * FROM alerts`.
    pub fn new(
        transaction: &mut Transaction,
        queue: QueueId,
        origin: &Origin,
        timing: Timing,
        rows: &[Row],
    ) -> Result<Self> {
        let mut stored = BTreeMap::new();
        for row in rows {
            match row_fault(Stored::from_row(row))? {
                Ok(read) => drop(stored.insert(read.name.clone(), read)),
                Err(cause) => {
                    set_aside(transaction.db, "alerts", row, queue, &cause, transaction.now)?;
                    transaction.db.execute("DELETE FROM alerts WHERE id = $1", params![row.get::<i64>("id")?])?;
                    count_out(transaction.queue(queue)?, row);
                }
            }
        }
        let current = stored.iter().map(|(name, row)| (name.clone(), Some(row.state.0.clone()))).collect();
        Ok(Self { queue, kind: origin.key(), timing, stored, current, ended: BTreeMap::new(), said: Vec::new() })
    }

    pub fn names(&self) -> Vec<String> {
        self.current.keys().cloned().collect()
    }

    /// When an alert that starts now begins. Within one transaction it is after the last one's, which it is known by.
    pub fn start_of_next(&self, name: &str, now: Micros) -> Micros {
        self.ended.get(name).map_or(now, |since| now.max(since + MILLISECOND))
    }

    pub fn get(&self, name: &str) -> Option<Saved> {
        self.current.get(name).cloned().flatten()
    }

    /// Takes the alert of `saved` a step on. `object` is its latest state, if that is known.
    pub fn step(
        &mut self,
        name: &str,
        mut saved: Saved,
        next: (Option<Alert>, Option<Message>),
        object: Option<&ObjectState>,
    ) {
        if let Some(message) = next.1 {
            let text = object.map_or_else(|| saved.stand_in(name), |object| object.object.get().to_owned());
            let event = message.event(saved.uid.clone(), &saved.origin.path, name, &text);
            self.said.push(Said { name: name.to_owned(), is_reminder: message.repeat > 0, event });
            saved.labels = object.map_or(saved.labels, |object| object.labels.clone());
        }
        if next.0.is_none() {
            self.ended.insert(name.to_owned(), saved.alert.since);
        }
        self.current.insert(name.to_owned(), next.0.map(|alert| Saved { alert, ..saved }));
    }

    pub fn message_bytes(&self) -> usize {
        self.said.iter().map(|said| said.event.data.len()).sum()
    }

    /// Returns how many messages it has left. The inner error refuses it for want of room.
    pub fn write(self, transaction: &mut Transaction) -> Result<Result<usize>> {
        let Self { queue: id, kind, timing, stored, current, said, .. } = self;
        let grows = !said.is_empty() || current.values().flatten().count() > stored.len();
        if grows && let Some(refusal) = refusal(transaction, id)? {
            return Ok(Err(refusal));
        }
        let is_same = |name: &String, saved: &Option<Saved>| match (stored.get(name), saved) {
            (Some(old), Some(new)) => old.state.0 == *new && old.due == new.alert.due(timing),
            (old, new) => old.is_none() && new.is_none(),
        };
        let changed = Vec::from_iter(current.iter().filter(|(name, saved)| !is_same(name, saved)));
        if changed.is_empty() && said.is_empty() {
            return Ok(Ok(0));
        }
        let mut ids = transaction.db.reserve_ids(changed.len() + said.len())?.into_iter();
        let (mut deleted, mut added, mut messages) = (Vec::new(), Vec::new(), Vec::new());
        let queue = transaction.queue(id)?;
        for ((name, saved), row) in changed.into_iter().zip(&mut ids) {
            if let Some(old) = stored.get(name) {
                count(queue, old.phase, old.counted, -1);
                deleted.push(old.id);
            }
            if let Some(saved @ Saved { alert, .. }) = saved {
                let (state, phase) = (serde_json::to_vec(saved)?, alert.phase as i64);
                let counted = footprint((state.len() + 3 * (name.len() + kind.len())) as i64);
                let namespace = name.split_once('/').map_or("", |(namespace, _)| namespace);
                count(queue, phase, counted, 1);
                added.push(params![
                    row,
                    id,
                    &kind,
                    name,
                    namespace,
                    phase,
                    alert.since,
                    alert.due(timing),
                    counted,
                    state
                ]);
            }
        }
        for (Said { name, is_reminder, event }, row) in said.into_iter().zip(ids) {
            let event = Event { id: format!("{}-{row}", event.id), ..event }.encode();
            let counted = footprint(event.len() as i64);
            queue.bytes += counted;
            queue.state.alerts.messages += 1;
            messages.push(params![row, id, format!("{kind}/{name}"), is_reminder, counted, event]);
        }
        let left = messages.len();
        transaction.db.execute("DELETE FROM alerts WHERE id = ANY($1)", params![deleted])?;
        transaction.db.insert("INSERT INTO alerts VALUES ROWS", added)?;
        transaction.db.insert("INSERT INTO alert_messages VALUES ROWS", messages)?;
        Ok(Ok(left))
    }
}

/// A trigger with nothing waiting is never refused by its namespace, or alerts that fill that could never end.
fn refusal(transaction: &mut Transaction, id: QueueId) -> Result<Option<StoreError>> {
    if transaction.out_of_space {
        return Ok(Some(StoreError::NoSpace));
    }
    let queue = transaction.queue(id)?;
    let (namespace, messages, pending) = (Namespace::of(queue), queue.state.alerts.messages, queue.state.pending);
    if transaction.caches.usage.get(&namespace).is_none() {
        transaction.caches.usage.refresh(transaction.db, vec![namespace.clone()])?;
    }
    let used = transaction.caches.usage.get(&namespace).unwrap_or_default().kept;
    let is_full =
        messages >= MOST_MESSAGES || (messages + pending > 0 && used >= transaction.options.max_namespace_bytes);
    Ok(is_full.then(|| StoreError::Full("there is no room for more alerts".to_owned())))
}

/// `sign` is -1 to count a row out.
fn count(queue: &mut Queue, phase: i64, counted: i64, sign: i64) {
    let counts = &mut queue.state.alerts;
    counts.all += sign;
    counts.pending += sign * i64::from(phase == Phase::Pending as i64);
    counts.firing += sign * i64::from(phase == Phase::Firing as i64);
    counts.changes += 1;
    queue.bytes += sign * counted;
}

fn count_out(queue: &mut Queue, row: &Row) {
    count(queue, row.get("phase").unwrap_or(0), row.get("counted").unwrap_or(0), -1);
}

/// Deletes some of a queue's alerts, and tells nobody. Returns whether there were any.
pub fn erase(transaction: &mut Transaction, id: QueueId) -> Result<bool> {
    transaction.lock(vec![id])?;
    let sql =
        "DELETE FROM alerts WHERE id IN (SELECT id FROM alerts WHERE queue = $1 LIMIT $2) RETURNING phase, counted";
    let rows = transaction.db.query(sql, params![id, ROWS_AT_ONCE])?;
    for row in &rows {
        count_out(transaction.queue(id)?, row);
    }
    let sql =
        "DELETE FROM announced WHERE queue = $1 AND alert IN (SELECT alert FROM announced WHERE queue = $1 LIMIT $2)
               RETURNING queue";
    Ok(rows.len() + transaction.db.query(sql, params![id, ROWS_AT_ONCE])?.len() > 0)
}
