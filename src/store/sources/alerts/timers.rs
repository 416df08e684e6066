//! Alerts whose time has come.

use std::collections::HashMap;

use super::table::Sheet;
use crate::alert::{Alert, Finding, Origin, Timing};
use crate::clock::{Micros, NEVER};
use crate::store::db::{Json, params, record};
use crate::store::model::{FeedId, ObjectState, QueueId, Term};
use crate::store::sources::states::{fitting, latest_before};
use crate::store::transaction::Transaction;
use crate::store::{Result, Store};

const ALERTS_AT_ONCE: i64 = 500;

/// The alerts that one follower of a feed sees to.
#[derive(Clone, Debug)]
pub struct Beat {
    pub queue: QueueId,
    pub feed: FeedId,
    pub origin: Origin,
    /// It is empty for all.
    pub namespace: String,
}

record! {
    struct State { id: i64, state: Json<ObjectState> }
}

impl Store {
    /// The time until the next alert is due, which can be negative.
    pub async fn next_alert_in(&self, beat: &Beat) -> Result<Option<Micros>> {
        let values = params![beat.queue, beat.origin.key(), &beat.namespace, NEVER];
        let sql = "SELECT due FROM alerts WHERE queue = $1 AND kind = $2 AND ($3 = '' OR namespace = $3) AND due < $4
                   ORDER BY due LIMIT 1";
        self.read(move |db| {
            let due = db.select_readable::<Micros>(sql, values)?.pop();
            due.map(|due| Ok(due.saturating_sub(db.now()?))).transpose()
        })
        .await
    }

    /// Lets some of the timers run out that are due. The feed must be current. Returns how many messages have come of it.
    pub async fn tick_alerts(&self, term: Term, beat: Beat, timing: Timing) -> Result<usize> {
        self.write(Some(term), move |transaction| tick(transaction, &beat, timing)).await?
    }
}

fn tick(transaction: &mut Transaction, beat: &Beat, timing: Timing) -> Result<Result<usize>> {
    let now = transaction.now;
    transaction.queue(beat.queue)?;
    let sql = "SELECT * FROM alerts WHERE queue = $1 AND kind = $2 AND ($3 = '' OR namespace = $3) AND due <= $4
               ORDER BY due LIMIT $5";
    let rows =
        transaction.db.query(sql, params![beat.queue, beat.origin.key(), &beat.namespace, now, ALERTS_AT_ONCE])?;
    let mut sheet = Sheet::new(transaction, beat.queue, &beat.origin, timing, &rows)?;
    let names = sheet.names();
    let mut latest = latest_before(transaction.db, beat.feed, names.iter().map(|name| (name.clone(), i64::MAX)))?;
    latest.truncate(fitting(latest.iter().map(|latest| latest.as_ref().map_or(0, |latest| latest.size))));
    let ids = Vec::from_iter(latest.iter().flatten().map(|latest| latest.id));
    let sql = "SELECT id, state FROM objects WHERE id = ANY($1) AND deleted = 0";
    let states = transaction.db.select_readable::<State>(sql, params![ids])?;
    let states: HashMap<i64, ObjectState> = states.into_iter().map(|row| (row.id, row.state.0)).collect();
    for (name, latest) in names.iter().zip(latest) {
        let Some(saved) = sheet.get(name) else { continue };
        let object = latest.and_then(|latest| states.get(&latest.id)).filter(|object| object.uid == saved.uid);
        let next = match object {
            Some(_) => saved.alert.tick(timing, now),
            None => Alert::find(Some(saved.alert), Finding::Gone, timing, now),
        };
        sheet.step(name, saved, next, object);
    }
    sheet.write(transaction)
}
