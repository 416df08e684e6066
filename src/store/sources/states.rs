//! Reading a feed's states.

use std::collections::HashMap;
use std::sync::Arc;

use crate::store::db::{Driver, FromRow, Json, params, record};
use crate::store::model::{FeedId, ObjectState};
use crate::store::transaction::aside::{row_fault, set_aside};
use crate::store::{Result, Store};

const NAMES_AT_ONCE: i64 = 500;
const BYTES_AT_ONCE: i64 = 2 << 20;

record! {
    /// What tells whether a state has changed, without the state itself.
    #[derive(Clone, Debug)]
    pub struct Latest { pub id: i64, pub deleted: bool, pub version: String, pub digest: String, pub size: i64 }
}

/// Names in order, each with its object's state if that exists.
pub type Page = Vec<(String, Option<Arc<ObjectState>>)>;

/// How many of the first sizes fit, and at least one.
pub fn fitting(sizes: impl Iterator<Item = i64>) -> usize {
    let mut bytes = 0;
    let fits = |size: &i64| {
        bytes += size;
        bytes - size < BYTES_AT_ONCE
    };
    sizes.take_while(fits).count()
}

/// For each name and id, the object's last row before that id. A row that cannot be read is as good as none.
pub fn latest_before(
    db: &mut dyn Driver,
    feed: FeedId,
    wanted: impl Iterator<Item = (String, i64)>,
) -> Result<Vec<Option<Latest>>> {
    let sql = "SELECT id, deleted, version, digest, size FROM objects WHERE feed = $1 AND name = $2 AND id < $3 ORDER BY id DESC LIMIT 1";
    let found = db.query_each(sql, wanted.map(|(name, before)| params![feed, name, before]).collect())?;
    Ok(found.iter().map(|rows| Latest::from_row(rows.first()?).ok()).collect())
}

impl Store {
    /// The last row of each name that exists.
    pub async fn latest_states(&self, feed: FeedId, names: Vec<String>) -> Result<HashMap<String, Latest>> {
        self.read(move |db| {
            let found = latest_before(db, feed, names.iter().map(|name| (name.clone(), i64::MAX)))?;
            let living =
                |(name, latest): (String, Option<Latest>)| Some((name, latest.filter(|latest| !latest.deleted)?));
            Ok(names.into_iter().zip(found).filter_map(living).collect())
        })
        .await
    }

    /// The states with these ids. One that cannot be read is set aside, and its object then counts as new.
    pub async fn object_states(&self, ids: Vec<i64>) -> Result<HashMap<i64, Arc<ObjectState>>> {
        let mut states = HashMap::new();
        if ids.is_empty() {
            return Ok(states);
        }
        let sql = "SELECT id, name, state FROM objects WHERE id = ANY($1) AND size > 0";
        for row in self.read(move |db| db.query(sql, params![ids])).await? {
            match row_fault(row.get::<Json<ObjectState>>("state"))? {
                Ok(Json(state)) => drop(states.insert(row.get("id")?, Arc::new(state))),
                Err(cause) => {
                    self.write(None, move |transaction| {
                        set_aside(transaction.db, "objects", &row, 0, &cause, transaction.now)
                    })
                    .await?
                }
            }
        }
        Ok(states)
    }

    /// The next few objects of a feed, as they are now.
    pub async fn objects_after(&self, feed: FeedId, after: &str) -> Result<Page> {
        self.objects_named(feed, self.object_names(feed, after).await?).await
    }

    /// As many of the first of these as fit.
    pub async fn objects_named(&self, feed: FeedId, mut names: Vec<String>) -> Result<Page> {
        let latest = self.latest_states(feed, names.clone()).await?;
        names.truncate(fitting(names.iter().map(|name| latest.get(name).map_or(0, |latest| latest.size))));
        let id = |name: &String| latest.get(name).map(|latest| latest.id);
        let states = self.object_states(names.iter().filter_map(id).collect()).await?;
        Ok(names.iter().map(|name| (name.clone(), id(name).and_then(|id| states.get(&id).cloned()))).collect())
    }

    /// The next page of the names that a feed has a row for.
    pub async fn object_names(&self, feed: FeedId, after: &str) -> Result<Vec<String>> {
        let values = params![feed, after, NAMES_AT_ONCE];
        let sql = "SELECT DISTINCT name FROM objects WHERE feed = $1 AND name > $2 ORDER BY name LIMIT $3";
        self.read(move |db| db.select_readable(sql, values)).await
    }
}
