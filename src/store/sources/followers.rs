//! Who follows each feed, and how far they have got.

use crate::store::db::{Driver, FromRow, Row, params};
use crate::store::model::{FeedId, FollowerId, Position, QueueId, Term};
use crate::store::{Result, Store, StoreError};

const UNSTARTED: i64 = -1;
const IN_STEP: i64 = i64::MAX;
/// In format 1, the checkpoint that an entry saved once its first list was complete. It sorts before every name.
pub const STARTED: &str = "!";

/// One entry of a trigger's `resources`, in one scope.
#[derive(Clone, Debug)]
pub struct Enrolment {
    pub queue: QueueId,
    pub source: String,
    pub include_existing: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Follower {
    pub id: FollowerId,
    pub position: Position,
    /// Whether it has states of its own from format 1.
    pub has_checkpoints: bool,
}

/// From `SELECT id, seen, joined FROM followers`.
pub struct Placed(pub FollowerId, pub Position);

impl FromRow for Placed {
    fn from_row(row: &Row) -> Result<Self> {
        let position = match (row.get("seen")?, row.get("joined")?) {
            (UNSTARTED, _) => Position::Unstarted,
            (IN_STEP, _) => Position::InStep,
            (seen, 0) => Position::Behind { seen },
            (seen, joined) => Position::Joining { seen, joined },
        };
        Ok(Self(row.get("id")?, position))
    }
}

pub fn of_feed(db: &mut dyn Driver, feed: FeedId) -> Result<Vec<Placed>> {
    db.select_readable("SELECT id, seen, joined FROM followers WHERE feed = $1", params![feed])
}

pub fn place(db: &mut dyn Driver, followers: Vec<FollowerId>, position: Position) -> Result<()> {
    if followers.is_empty() {
        return Ok(());
    }
    let (seen, joined) = match position {
        Position::Unstarted => (UNSTARTED, 0),
        Position::Joining { seen, joined } => (seen, joined),
        Position::Behind { seen } => (seen, 0),
        Position::InStep => (IN_STEP, 0),
    };
    db.execute("UPDATE followers SET seen = $2, joined = $3 WHERE id = ANY($1)", params![followers, seen, joined])
}

/// Lets go of every feed, as after a move to another cluster.
pub fn forget_all(db: &mut dyn Driver) -> Result<()> {
    db.execute("DELETE FROM followers", params![])?;
    db.execute("UPDATE feeds SET name = CAST(id AS TEXT)", params![])?;
    db.execute("DELETE FROM checkpoints WHERE source LIKE 'watch/%'", params![])
}

pub fn forget_of_queue(db: &mut dyn Driver, queue: QueueId) -> Result<()> {
    db.execute("DELETE FROM followers WHERE queue = $1", params![queue])?;
    db.execute("DELETE FROM checkpoints WHERE queue = $1 AND source LIKE 'watch/%'", params![queue])
}

fn enrol(db: &mut dyn Driver, name: &str, entries: &[Enrolment]) -> Result<(FeedId, Vec<Follower>)> {
    let mut ids = db.reserve_ids(entries.len() + 1)?;
    db.execute(
        "INSERT INTO feeds VALUES ($1, $2) ON CONFLICT (name) DO NOTHING",
        params![ids.pop().unwrap_or(0), name],
    )?;
    let feed = db.number("SELECT id FROM feeds WHERE name = $1", params![name])?;
    // A kind that has come back under another plural or scope is another feed.
    let sql = "INSERT INTO followers VALUES ($1, $2, $3, $4, -1, 0) ON CONFLICT (queue, source)
               DO UPDATE SET feed = $4, seen = -1, joined = 0 WHERE followers.feed <> $4";
    for (entry, id) in entries.iter().zip(ids) {
        db.execute(sql, params![id, entry.queue, &entry.source, feed])?;
    }
    let sql = "SELECT id, seen, joined, (SELECT count(*) FROM (SELECT name FROM checkpoints WHERE queue = $1 AND source = $2 LIMIT 1) AS one) AS own
               FROM followers WHERE queue = $1 AND source = $2";
    let mut followers = Vec::with_capacity(entries.len());
    for rows in db.query_each(sql, entries.iter().map(|entry| params![entry.queue, &entry.source]).collect())? {
        let row = rows.first().ok_or(StoreError::NoQueue)?;
        let id = row.get("id")?;
        let position = Placed::from_row(row).map_or(Position::Unstarted, |Placed(_, position)| position);
        followers.push(Follower { id, position, has_checkpoints: row.get("own")? });
    }
    Ok((feed, followers))
}

fn start(db: &mut dyn Driver, entries: Vec<(FollowerId, Enrolment)>) -> Result<Vec<Position>> {
    let sql = "SELECT queue FROM checkpoints WHERE queue = $1 AND source = $2 AND name = $3";
    let had_started =
        db.query_each(sql, entries.iter().map(|(_, entry)| params![entry.queue, &entry.source, STARTED]).collect())?;
    let joining = Position::Joining { seen: 0, joined: db.new_id()? };
    let mut positions = Vec::with_capacity(entries.len());
    for ((id, entry), mark) in entries.into_iter().zip(had_started) {
        let position = if entry.include_existing || !mark.is_empty() { joining } else { Position::InStep };
        if position == Position::InStep {
            db.execute("DELETE FROM checkpoints WHERE queue = $1 AND source = $2", params![entry.queue, entry.source])?;
        }
        place(db, vec![id], position)?;
        positions.push(position);
    }
    Ok(positions)
}

impl Store {
    /// Finds or makes the feed of this name, and each entry's place in it.
    pub async fn enrol(&self, term: Term, name: &str, entries: Vec<Enrolment>) -> Result<(FeedId, Vec<Follower>)> {
        let name = name.to_owned();
        self.write(Some(term), move |transaction| enrol(transaction.db, &name, &entries)).await
    }

    /// Starts followers of a feed that is up to date. They go through its objects if they are to announce those that
    /// exist, or have states of their own to compare them with. Otherwise they are in step at once.
    pub async fn start_followers(&self, term: Term, entries: Vec<(FollowerId, Enrolment)>) -> Result<Vec<Position>> {
        self.write(Some(term), move |transaction| start(transaction.db, entries)).await
    }

    /// The sources of a queue that follow a feed, each with that.
    pub async fn followed(&self, queue: QueueId) -> Result<Vec<(String, FeedId)>> {
        let sql = "SELECT source, feed FROM followers WHERE queue = $1 ORDER BY source";
        let rows = self.read(move |db| db.query(sql, params![queue])).await?;
        rows.iter().map(|row| Ok((row.get("source")?, row.get("feed")?))).collect()
    }

    /// Deletes some of a feed that nobody follows. Returns whether there was one.
    pub async fn clear_unfollowed(&self, term: Term) -> Result<bool> {
        let sql = "SELECT id FROM feeds WHERE NOT EXISTS (SELECT id FROM followers WHERE feed = feeds.id) LIMIT 1";
        if self.read(move |db| db.query(sql, params![])).await?.is_empty() {
            return Ok(false);
        }
        self.write(Some(term), move |transaction| {
            let db = &mut *transaction.db;
            let Some(feed) = db.select_one::<FeedId>(sql, params![])? else { return Ok(false) };
            // With no name to be found by, it cannot be followed again while it is half gone.
            db.execute("UPDATE feeds SET name = CAST(id AS TEXT) WHERE id = $1", params![feed])?;
            let sql = "DELETE FROM objects WHERE id IN (SELECT id FROM objects WHERE feed = $1 LIMIT 200) RETURNING id";
            if db.query(sql, params![feed])?.is_empty() {
                db.execute("DELETE FROM feeds WHERE id = $1", params![feed])?;
            }
            Ok(true)
        })
        .await
    }
}
