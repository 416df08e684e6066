//! Moving a feed on: new states, the events that followers make of them, and the followers' positions, all together.
//!
//! Only the task that watches a feed changes its states, so what it has read is still there when it writes.

use std::collections::{BTreeSet, HashMap};

use super::alerts::{self, Observations};
use super::followers::{self, Placed};
use super::retention::{Pins, Version};
use crate::store::db::{Driver, params, record};
use crate::store::handle::ReplyWhen;
use crate::store::model::{Accepted, Batch, FeedId, FollowerId, Position, Sighting, Term};
use crate::store::queue::intake;
use crate::store::transaction::Transaction;
use crate::store::{Result, Store, StoreError};

#[derive(Debug)]
pub struct FeedStep {
    pub feed: FeedId,
    /// New states, at most one for each name. A follower that is in step and does not take them falls behind.
    pub appended: Vec<Sighting>,
    /// Names whose old states the takers are done with.
    pub passed: Vec<String>,
    pub takers: Vec<Taker>,
    /// Where the takers are, and where those go whose batches are accepted.
    pub from: Position,
    pub to: Position,
}

#[derive(Debug)]
pub struct Taker {
    pub follower: FollowerId,
    pub takings: Takings,
}

/// What a follower makes of a step.
#[derive(Debug)]
pub enum Takings {
    Nothing,
    Events(Box<Batch>),
    Alerts(Observations),
}

impl Takings {
    fn batch(&self) -> Option<&Batch> {
        if let Self::Events(batch) = self { Some(batch) } else { None }
    }

    pub fn observations(&self) -> Option<&Observations> {
        if let Self::Alerts(observations) = self { Some(observations) } else { None }
    }

    pub fn filter_errors(&self) -> usize {
        match self {
            Self::Nothing => 0,
            Self::Events(batch) => batch.events.iter().map(|event| event.filter_errors.len()).sum(),
            Self::Alerts(observations) => observations.errors.len(),
        }
    }
}

#[derive(Debug)]
pub struct Stepped {
    /// For each taker. `NoQueue` means that it is not where it was thought to be.
    pub answers: Vec<Result<Accepted>>,
    /// Where those are now that were in step and took nothing.
    pub left_at: Position,
}

record! {
    struct Stored { id: i64, deleted: bool }
}

impl Store {
    /// It fails with `NoQueue` if nobody follows the feed any more.
    pub async fn step_feed(&self, term: Term, step: FeedStep) -> Result<Stepped> {
        self.write_until(ReplyWhen::Committed, Some(term), move |transaction| take_step(transaction, step)).await
    }

    /// Drops those of these names' states that were kept for followers which have since gone.
    pub async fn compact_feed(&self, term: Term, feed: FeedId, names: Vec<String>) -> Result<()> {
        let needless = self.read(move |db| {
            let pins = Pins::of(followers::of_feed(db, feed)?.into_iter().map(|Placed(_, position)| position));
            Ok(versions(db, feed, &names)?.iter().flat_map(|versions| pins.needless(versions)).collect::<Vec<i64>>())
        });
        let needless = needless.await?;
        if needless.is_empty() {
            return Ok(());
        }
        self.write(Some(term), move |transaction| delete(transaction.db, needless)).await
    }
}

fn take_step(transaction: &mut Transaction, step: FeedStep) -> Result<Stepped> {
    let FeedStep { feed, appended, passed, takers, from, to } = step;
    let with_events = takers.iter().filter_map(|taker| taker.takings.batch()).flat_map(Batch::queues);
    let with_alerts = takers.iter().filter_map(|taker| Some(taker.takings.observations()?.queue));
    transaction.lock(Vec::from_iter(BTreeSet::from_iter(with_events.chain(with_alerts))))?;
    let mut positions: HashMap<FollowerId, Position> =
        followers::of_feed(transaction.db, feed)?.into_iter().map(|Placed(id, position)| (id, position)).collect();
    if positions.is_empty() {
        return Err(StoreError::NoQueue);
    }
    if transaction.out_of_space && !appended.is_empty() {
        return Err(StoreError::NoSpace);
    }
    let is_there = |taker: &Taker| positions.get(&taker.follower) == Some(&from);
    let takings = takers.iter().filter(|taker| is_there(taker)).map(|taker| &taker.takings);
    let mut stored =
        intake::enqueue(transaction, &Vec::from_iter(takings.clone().filter_map(Takings::batch)))?.into_iter();
    let mut observed =
        alerts::observe(transaction, &Vec::from_iter(takings.filter_map(Takings::observations)))?.into_iter();
    let mut answer = |taker: &Taker| match &taker.takings {
        _ if !is_there(taker) => Err(StoreError::NoQueue),
        Takings::Events(_) => stored.next().unwrap_or(Err(StoreError::Closed)),
        Takings::Alerts(_) => observed.next().unwrap_or(Err(StoreError::Closed)),
        Takings::Nothing => Ok(Accepted::default()),
    };
    let answers: Vec<Result<Accepted>> = takers.iter().map(&mut answer).collect();
    let took = takers.iter().zip(&answers).filter(|(_, answer)| answer.is_ok());
    let took: BTreeSet<FollowerId> = took.map(|(taker, _)| taker.follower).collect();

    let db = &mut *transaction.db;
    let mut ids = db.reserve_ids(if appended.is_empty() { 0 } else { appended.len() + 1 })?.into_iter();
    let left_at = ids.next().map_or(Position::InStep, |seen| Position::Behind { seen });
    if left_at != Position::InStep {
        let left = positions.iter().filter(|(id, position)| **position == Position::InStep && !took.contains(id));
        let left = left.map(|(id, _)| *id).collect();
        move_to(db, &mut positions, left, left_at)?;
    }
    if to != from {
        move_to(db, &mut positions, took.into_iter().collect(), to)?;
    }
    append(db, feed, &Pins::of(positions.into_values()), appended.into_iter().zip(ids).collect(), passed)?;
    Ok(Stepped { answers, left_at })
}

fn move_to(
    db: &mut dyn Driver,
    positions: &mut HashMap<FollowerId, Position>,
    ids: Vec<FollowerId>,
    to: Position,
) -> Result<()> {
    positions.extend(ids.iter().map(|id| (*id, to)));
    followers::place(db, ids, to)
}

/// Adds states with these ids, and drops the ones of their names and of `passed` that nobody needs any more.
fn append(
    db: &mut dyn Driver,
    feed: FeedId,
    pins: &Pins,
    appended: Vec<(Sighting, i64)>,
    passed: Vec<String>,
) -> Result<()> {
    let names = Vec::from_iter(appended.iter().map(|(sighting, _)| sighting.name.clone()).chain(passed));
    let mut needless = Vec::new();
    for (at, mut versions) in versions(db, feed, &names)?.into_iter().enumerate() {
        versions.extend(appended.get(at).map(|(sighting, id)| Version { id: *id, deleted: sighting.deleted }));
        needless.extend(pins.needless(&versions));
    }
    let mut rows = Vec::with_capacity(appended.len());
    for (Sighting { name, state, deleted }, id) in appended.into_iter().filter(|(_, id)| !needless.contains(id)) {
        let (version, digest) = state.as_ref().map_or(("", ""), |state| (&state.version, &state.digest));
        let encoded = state.as_ref().map(serde_json::to_vec).transpose()?.unwrap_or_default();
        rows.push(params![id, feed, name, deleted, version, digest, encoded.len() as i64, encoded]);
    }
    delete(db, needless)?;
    db.insert("INSERT INTO objects VALUES ROWS", rows)
}

fn versions(db: &mut dyn Driver, feed: FeedId, names: &[String]) -> Result<Vec<Vec<Version>>> {
    let sql = "SELECT id, CAST(deleted AS BIGINT) AS deleted FROM objects WHERE feed = $1 AND name = $2 ORDER BY id";
    let found = db.select_each::<Stored>(sql, names.iter().map(|name| params![feed, name]).collect())?;
    Ok(found.iter().map(|rows| rows.iter().map(|row| Version { id: row.id, deleted: row.deleted }).collect()).collect())
}

fn delete(db: &mut dyn Driver, ids: Vec<i64>) -> Result<()> {
    if ids.is_empty() { Ok(()) } else { db.execute("DELETE FROM objects WHERE id = ANY($1)", params![ids]) }
}
