//! Applying what has been found out about objects.

use std::sync::Arc;

use super::table::{self, Saved, Sheet};
use crate::alert::{Alert, Finding, Origin, Timing};
use crate::clock::Micros;
use crate::store::db::params;
use crate::store::model::{Accepted, ObjectState, QueueId, Term};
use crate::store::transaction::Transaction;
use crate::store::{Result, Store, StoreError};

/// Each trigger's messages have their own copies of objects. The triggers that come after this many wait for the next.
const MESSAGE_BYTES_AT_ONCE: usize = 16 << 20;

#[derive(Debug)]
pub struct Observation {
    pub name: String,
    /// It is `None` only for an object that is gone.
    pub object: Option<Arc<ObjectState>>,
    pub finding: Finding,
}

/// One trigger's, of one kind, in order.
#[derive(Debug)]
pub struct Observations {
    pub queue: QueueId,
    pub origin: Origin,
    pub timing: Timing,
    pub list: Vec<Observation>,
    /// The failures of `when`.
    pub errors: Vec<String>,
}

/// The queues must be locked, and all different. Each answer's `accepted` is the number of messages.
pub fn observe(transaction: &mut Transaction, all: &[&Observations]) -> Result<Vec<Result<Accepted>>> {
    if all.is_empty() {
        return Ok(Vec::new());
    }
    let call = |one: &&Observations| {
        params![one.queue, one.origin.key(), Vec::from_iter(one.list.iter().map(|seen| seen.name.clone()))]
    };
    let sql = "SELECT * FROM alerts WHERE queue = $1 AND kind = $2 AND name = ANY($3)";
    let found = transaction.db.query_each(sql, all.iter().map(call).collect())?;
    let (now, mut answers, mut bytes) = (transaction.now, Vec::with_capacity(all.len()), 0);
    for (one, rows) in all.iter().zip(found) {
        if !transaction.queues.contains_key(&one.queue) {
            answers.push(Err(StoreError::NoQueue));
            continue;
        }
        if bytes > MESSAGE_BYTES_AT_ONCE {
            answers.push(Err(StoreError::Full("the transaction is full".to_owned())));
            continue;
        }
        let mut sheet = Sheet::new(transaction, one.queue, &one.origin, one.timing, &rows)?;
        for seen in &one.list {
            apply(&mut sheet, seen, &one.origin, one.timing, now);
        }
        bytes += sheet.message_bytes();
        let written = sheet.write(transaction)?;
        for error in one.errors.iter().filter(|_| written.is_ok()) {
            transaction.queue(one.queue)?.state.count_filter_error(error, now);
        }
        answers.push(written.map(|accepted| Accepted { accepted, ..Accepted::default() }));
    }
    Ok(answers)
}

fn apply(
    sheet: &mut Sheet,
    Observation { name, object, finding }: &Observation,
    origin: &Origin,
    timing: Timing,
    now: Micros,
) {
    let object = object.as_deref();
    if let Some(replaced) = sheet.get(name).filter(|saved| object.is_some_and(|object| object.uid != saved.uid)) {
        let next = Alert::find(Some(replaced.alert), Finding::Gone, timing, now);
        sheet.step(name, replaced, next, None);
    }
    let saved = sheet.get(name);
    let next = Alert::find(saved.as_ref().map(|saved| saved.alert), *finding, timing, sheet.start_of_next(name, now));
    if let Some(saved) = saved.or_else(|| Some(Saved::new(next.0?, origin, object?))) {
        sheet.step(name, saved, next, object);
    }
}

impl Store {
    /// Returns how many messages have come of them.
    pub async fn observe(&self, term: Term, observations: Observations) -> Result<usize> {
        let answer = self.write(Some(term), move |transaction| {
            transaction.lock(vec![observations.queue])?;
            Ok(observe(transaction, &[&observations])?.pop())
        });
        Ok(answer.await?.unwrap_or(Err(StoreError::Closed))?.accepted)
    }

    /// Deletes some of a queue's alerts, and tells nobody. Returns whether there were any.
    pub async fn erase_alerts(&self, term: Term, queue: QueueId) -> Result<bool> {
        self.write(Some(term), move |transaction| table::erase(transaction, queue)).await
    }
}
