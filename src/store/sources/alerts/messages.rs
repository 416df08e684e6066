//! From alerts' messages to deliveries: `oncePer`, room, and no Resolved without its Firing.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;

use crate::alert::Operation;
use crate::event::Event;
use crate::store::db::{Driver, Row, params, record};
use crate::store::model::{Batch, NewEvent, Progress, QueueId, Term};
use crate::store::queue::intake;
use crate::store::queue::once::{self, Keys};
use crate::store::queue::rows::{self, Content, NewRow, subject_key};
use crate::store::sources::states::fitting;
use crate::store::transaction::Transaction;
use crate::store::transaction::aside::{row_fault, set_aside};
use crate::store::{Result, Store, StoreError};

const MESSAGES_AT_ONCE: i64 = 500;

pub struct Unsaid {
    id: i64,
    alert: String,
    is_reminder: bool,
    pub event: Arc<Event>,
}

/// A message, with what the trigger's filter has made of it.
pub struct Judged {
    pub message: Unsaid,
    pub routed: NewEvent,
}

record! {
    struct Size { id: i64, counted: i64 }
}

fn next_rows(db: &mut dyn Driver, queue: QueueId) -> Result<Vec<Row>> {
    let sql = "SELECT id, CAST(counted AS BIGINT) AS counted FROM alert_messages WHERE queue = $1 ORDER BY id LIMIT $2";
    let mut sizes = db.select::<Size>(sql, params![queue, MESSAGES_AT_ONCE])?;
    sizes.truncate(fitting(sizes.iter().map(|size| size.counted)));
    let ids = Vec::from_iter(sizes.iter().map(|size| size.id));
    db.query("SELECT * FROM alert_messages WHERE id = ANY($1) ORDER BY id", params![ids])
}

fn read(row: &Row) -> Result<Unsaid> {
    let event = Event::from_encoded(row.get::<Bytes>("event")?);
    let event = Arc::new(event.map_err(|_| StoreError::Unreadable("event has an error in its JSON".to_owned()))?);
    Ok(Unsaid { id: row.get("id")?, alert: row.get("alert")?, is_reminder: row.get("reminder")?, event })
}

fn remove(transaction: &mut Transaction, id: QueueId, messages: Vec<i64>) -> Result<()> {
    transaction.lock(vec![id])?;
    let sql = "DELETE FROM alert_messages WHERE id = ANY($1) RETURNING counted";
    for row in transaction.db.query(sql, params![messages])? {
        let queue = transaction.queue(id)?;
        queue.bytes -= row.get("counted").unwrap_or(0);
        queue.state.alerts.messages -= 1;
    }
    Ok(())
}

fn put_aside(transaction: &mut Transaction, queue: QueueId, row: &Row, cause: &StoreError) -> Result<()> {
    set_aside(transaction.db, "alert_messages", row, queue, cause, transaction.now)?;
    remove(transaction, queue, vec![row.get("id")?])
}

/// For a queue whose trigger is gone: gives some messages the rows of deliveries that have yet to be filtered, so that
/// they go the way of its backlog.
pub fn release(transaction: &mut Transaction, queue: QueueId) -> Result<()> {
    if transaction.queue(queue)?.state.alerts.messages == 0 {
        return Ok(());
    }
    let (mut ids, mut new_rows) = (Vec::new(), Vec::new());
    for row in next_rows(transaction.db, queue)? {
        match row_fault(read(&row))? {
            Ok(Unsaid { id, event, .. }) => {
                let (subject, content) = (subject_key(&event), Content::Inline(event.encode()));
                let progress = Progress { unfiltered: true, ..Progress::new() };
                new_rows.push(NewRow { queue, subject, accepted_at: transaction.now, progress, content, event: None });
                ids.push(id);
            }
            Err(cause) => put_aside(transaction, queue, &row, &cause)?,
        }
    }
    remove(transaction, queue, ids)?;
    rows::add(transaction, new_rows).map(drop)
}

impl Store {
    /// The next few messages of a queue.
    pub async fn unsaid(&self, queue: QueueId) -> Result<Vec<Unsaid>> {
        loop {
            let (mut messages, rows) = (Vec::new(), self.read(move |db| next_rows(db, queue)).await?);
            let had_any = !rows.is_empty();
            for row in rows {
                match row_fault(read(&row))? {
                    Ok(message) => messages.push(message),
                    Err(cause) => {
                        self.write(None, move |transaction| put_aside(transaction, queue, &row, &cause)).await?
                    }
                }
            }
            if !had_any || !messages.is_empty() {
                return Ok(messages);
            }
        }
    }

    /// Is done with as many of these messages as there is room for. `batch` has no events yet. Returns how many
    /// failures of the filter it has counted.
    pub async fn say(&self, term: Term, queue: QueueId, batch: Batch, messages: Vec<Judged>) -> Result<u64> {
        self.write(Some(term), move |transaction| say(transaction, queue, batch, messages)).await
    }
}

fn say(transaction: &mut Transaction, queue: QueueId, mut batch: Batch, messages: Vec<Judged>) -> Result<u64> {
    let mut waiting = transaction.queue(queue)?.state.pending;
    // After a write whose outcome was not known, some may be done with already.
    let ids = Vec::from_iter(messages.iter().map(|judged| judged.message.id));
    let unsaid = transaction.db.select::<i64>("SELECT id FROM alert_messages WHERE id = ANY($1)", params![ids])?;
    let names = Vec::from_iter(messages.iter().map(|judged| judged.message.alert.clone()));
    let sql = "SELECT alert FROM announced WHERE queue = $1 AND alert = ANY($2)";
    let before = HashSet::<String>::from_iter(transaction.db.select(sql, params![queue, names])?);
    let mut keys = Keys::read(transaction, messages.iter().flat_map(|judged| &judged.routed.targets))?;

    let (mut announced, mut done, mut suppressed) = (BTreeMap::new(), Vec::new(), 0);
    for Judged { message, mut routed } in messages.into_iter().filter(|judged| unsaid.contains(&judged.message.id)) {
        if routed.targets.iter().any(|target| waiting >= target.max_backlog) {
            break;
        }
        let is_firing = Operation::of_type(&message.event.type_) == Some(Operation::Firing);
        let was_announced = announced.get(&message.alert).copied().unwrap_or(before.contains(&message.alert));
        // A reminder of what nobody was told is a first Firing.
        let is_first = is_firing && !(message.is_reminder && was_announced);
        let key = routed.targets.first().and_then(once::key_of).filter(|_| is_first);
        if key.is_some_and(|key| keys.is_taken(&key)) {
            suppressed += 1;
            routed.targets.clear();
        } else if !is_first && !was_announced {
            routed.targets.clear();
        }
        keys.take(key.filter(|_| !routed.targets.is_empty()));
        for target in &mut routed.targets {
            target.once = None;
            waiting += 1;
        }
        announced.insert(message.alert, is_firing && !(is_first && routed.targets.is_empty()));
        done.push(message.id);
        batch.events.push(routed);
    }

    let errors = batch.events.iter().map(|event| event.filter_errors.len() as u64).sum();
    remove(transaction, queue, done)?;
    transaction.queue(queue)?.state.once.suppressed += suppressed;
    keys.write(transaction)?;
    let (open, closed): (Vec<_>, Vec<_>) = announced.into_iter().partition(|(_, is_open)| *is_open);
    let closed = Vec::from_iter(closed.into_iter().map(|(alert, _)| alert));
    transaction.db.execute("DELETE FROM announced WHERE queue = $1 AND alert = ANY($2)", params![queue, closed])?;
    let open = open.into_iter().map(|(alert, _)| params![queue, alert]).collect();
    transaction.db.insert("INSERT INTO announced VALUES ROWS ON CONFLICT (queue, alert) DO NOTHING", open)?;
    intake::enqueue(transaction, &[&Batch { is_counted: true, ..batch }])?.pop().transpose()?;
    Ok(errors)
}
