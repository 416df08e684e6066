//! What a follower that is behind has yet to see.

use std::ops::Range;
use std::sync::Arc;

use super::followers::{Enrolment, STARTED};
use super::states::{Latest, fitting, latest_before};
use crate::store::db::{Json, params, record};
use crate::store::model::{FeedId, ObjectState, Position, Sighting, Transition};
use crate::store::{Result, Store};

/// The next few changes.
#[derive(Debug)]
pub struct Backlog {
    pub transitions: Vec<Transition>,
    /// Every name that was looked at, also those that made no transition.
    pub names: Vec<String>,
    /// Where the follower is once it has taken them.
    pub then: Position,
}

record! {
    struct Next { id: i64, name: String, deleted: bool, size: i64 }
}

record! {
    struct OwnSize { name: String, size: i64 }
}

record! {
    struct OwnState { name: String, state: Json<ObjectState> }
}

impl Store {
    /// `own` is the follower, if it has states of its own from format 1. Those then stand for what it has seen.
    pub async fn backlog(
        &self,
        feed: FeedId,
        from: Position,
        own: Option<&Enrolment>,
        limit: usize,
    ) -> Result<Backlog> {
        match from {
            Position::Joining { seen, joined } => self.existing(feed, seen..joined, own, limit).await,
            Position::Behind { seen } => self.missed(feed, seen, limit).await,
            Position::Unstarted | Position::InStep => {
                Ok(Backlog { transitions: Vec::new(), names: Vec::new(), then: from })
            }
        }
    }

    /// The rows after `range.start` and before its end.
    async fn next_rows(&self, feed: FeedId, range: Range<i64>, limit: usize) -> Result<Vec<Next>> {
        let sql =
            "SELECT id, name, deleted, size FROM objects WHERE feed = $1 AND id > $2 AND id < $3 ORDER BY id LIMIT $4";
        self.read(move |db| db.select_readable(sql, params![feed, range.start, range.end, limit as i64])).await
    }

    async fn missed(&self, feed: FeedId, seen: i64, limit: usize) -> Result<Backlog> {
        let mut rows = self.next_rows(feed, seen..i64::MAX, limit).await?;
        let wanted = Vec::from_iter(rows.iter().map(|row| (row.name.clone(), row.id)));
        let before = self.read(move |db| latest_before(db, feed, wanted.into_iter())).await?;
        let before = Vec::from_iter(before.into_iter().map(|latest| latest.filter(|latest| !latest.deleted)));
        rows.truncate(fitting(
            rows.iter().zip(&before).map(|(row, old)| row.size + old.as_ref().map_or(0, |old| old.size)),
        ));

        let ids = rows.iter().map(|row| row.id).chain(before[..rows.len()].iter().flatten().map(|old| old.id));
        let states = self.object_states(ids.collect()).await?;
        let then = rows.last().map_or(Position::InStep, |last| Position::Behind { seen: last.id });
        let names = rows.iter().map(|row| row.name.clone()).collect();
        let mut transitions = Vec::new();
        for (Next { id, name, deleted, .. }, old) in rows.into_iter().zip(before) {
            let new = Sighting { name, state: states.get(&id).cloned(), deleted };
            if deleted || new.state.is_some() {
                transitions.push(Transition { old: old.and_then(|old| states.get(&old.id).cloned()), new });
            }
        }
        Ok(Backlog { transitions, names, then })
    }

    /// The objects as they were at `range.end`, and at last the follower's own states of those that were not there.
    async fn existing(
        &self,
        feed: FeedId,
        range: Range<i64>,
        own: Option<&Enrolment>,
        limit: usize,
    ) -> Result<Backlog> {
        let joined = range.end;
        let mut rows = self.next_rows(feed, range.clone(), limit).await?;
        if rows.is_empty() {
            return self.left_over(range, own, limit).await;
        }
        let wanted = Vec::from_iter(rows.iter().map(|row| (row.name.clone(), joined)));
        let own_sizes = self.own_sizes(own, wanted.iter().map(|(name, _)| name.clone()).collect()).await?;
        let own_size = |row: &Next| own_sizes.iter().find(|own| own.name == row.name).map_or(0, |own| own.size);
        rows.truncate(fitting(rows.iter().map(|row| row.size + own_size(row))));
        let then = Position::Joining { seen: rows.last().map_or(joined, |last| last.id), joined };

        let latest = self.read(move |db| latest_before(db, feed, wanted.into_iter())).await?;
        let is_current = |(row, latest): &(Next, Option<_>)| {
            !row.deleted && latest.as_ref().is_some_and(|latest: &Latest| latest.id == row.id)
        };
        let rows = Vec::from_iter(rows.into_iter().zip(latest).filter(is_current).map(|(row, _)| row));
        let states = self.object_states(rows.iter().map(|row| row.id).collect()).await?;
        let names = Vec::from_iter(rows.iter().map(|row| row.name.clone()));
        let own_states = self.own_states(own, names.clone()).await?;
        let transition = |Next { id, name, .. }| {
            let old = own_states.iter().find(|(own, _)| *own == name).map(|(_, state)| state.clone());
            Some(Transition { old, new: Sighting { name, state: Some(states.get(&id)?.clone()), deleted: false } })
        };
        Ok(Backlog { transitions: rows.into_iter().filter_map(transition).collect(), names, then })
    }

    /// Own states that are still there when the feed's objects have been gone through are of deleted objects.
    async fn left_over(&self, range: Range<i64>, own: Option<&Enrolment>, limit: usize) -> Result<Backlog> {
        let mut left: Vec<OwnSize> = Vec::new();
        if let Some(own) = own {
            let values = params![own.queue, &own.source, STARTED, limit as i64];
            let sql =
                "SELECT name, length(state) AS size FROM checkpoints WHERE queue = $1 AND source = $2 AND name > $3
                       ORDER BY name LIMIT $4";
            left = self.read(move |db| db.select_readable(sql, values)).await?;
        }
        if left.is_empty() {
            let then = Position::Behind { seen: range.end };
            return Ok(Backlog { transitions: Vec::new(), names: vec![STARTED.to_owned()], then });
        }
        left.truncate(fitting(left.iter().map(|own| own.size)));
        let names = Vec::from_iter(left.into_iter().map(|own| own.name));
        let gone = |(name, state)| Transition { old: Some(state), new: Sighting { name, state: None, deleted: true } };
        let transitions = self.own_states(own, names.clone()).await?.into_iter().map(gone).collect();
        Ok(Backlog { transitions, names, then: Position::Joining { seen: range.start, joined: range.end } })
    }

    async fn own_sizes(&self, own: Option<&Enrolment>, names: Vec<String>) -> Result<Vec<OwnSize>> {
        let Some(own) = own else { return Ok(Vec::new()) };
        let values = params![own.queue, &own.source, names];
        let sql =
            "SELECT name, length(state) AS size FROM checkpoints WHERE queue = $1 AND source = $2 AND name = ANY($3)";
        self.read(move |db| db.select_readable(sql, values)).await
    }

    async fn own_states(&self, own: Option<&Enrolment>, names: Vec<String>) -> Result<Vec<(String, Arc<ObjectState>)>> {
        let Some(own) = own else { return Ok(Vec::new()) };
        let values = params![own.queue, &own.source, names];
        let sql =
            "SELECT name, state FROM checkpoints WHERE queue = $1 AND source = $2 AND name = ANY($3) ORDER BY name";
        let rows = self.read(move |db| db.select_readable::<OwnState>(sql, values)).await?;
        Ok(rows.into_iter().map(|own| (own.name, Arc::new(own.state.0))).collect())
    }
}
