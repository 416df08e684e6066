//! What a database must do for the store.
//!
//! Statements are in PostgreSQL's dialect, with one addition: `LIST($n)` is a table `list` whose column `value` holds
//! the items of a list of integers.

use std::fs::File;

use super::row::{FromRow, Row, Value};
use crate::clock::Micros;
use crate::store::{Result, StoreError};

pub const META_TABLE: &str =
    "CREATE TABLE IF NOT EXISTS meta (name TEXT PRIMARY KEY, number INTEGER NOT NULL, text TEXT NOT NULL)";

/// In bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Volume {
    pub capacity: i64,
    /// With what is free inside the store.
    pub free: i64,
}

pub trait Driver: Send {
    /// Whether other processes use the database too.
    fn is_shared(&self) -> bool;
    fn begin(&mut self) -> Result<()>;
    /// The transaction then outlives the process. It outlives the machine too, unless there is a `log_file`.
    fn commit(&mut self) -> Result<()>;
    fn rollback(&mut self);
    /// The database's clock.
    fn now(&mut self) -> Result<Micros>;
    /// Runs a statement once for each set of parameters, in order and in one round trip.
    fn query_each(&mut self, sql: &'static str, calls: Vec<Vec<Value>>) -> Result<Vec<Vec<Row>>>;
    /// May only be sent with the next query or the commit, which then reports its error.
    fn execute(&mut self, sql: &'static str, params: Vec<Value>) -> Result<()>;
    /// Runs `sql`, whose `VALUES ROWS` stands for the rows. Errors come as for `execute`.
    fn insert(&mut self, sql: &'static str, rows: Vec<Vec<Value>>) -> Result<()>;
    /// Ids that rise, and that no row has had.
    fn reserve_ids(&mut self, count: usize) -> Result<Vec<i64>>;
    /// Within a transaction: waits for other processes that are changing the schema, and makes `meta` if need be.
    fn lock_schema(&mut self) -> Result<()>;
    /// Runs a migration.
    fn change_schema(&mut self, script: &str) -> Result<()>;
    fn size_in_bytes(&mut self) -> Result<i64>;

    // The rest is for a database whose files are in this process's care. It is called outside transactions.

    /// The file that must be synced before a commit outlives the machine.
    fn log_file(&self) -> Result<Option<File>> {
        Ok(None)
    }

    fn volume(&mut self) -> Result<Option<Volume>> {
        Ok(None)
    }

    /// Holds back room to drain in. It fails with `NoSpace` if there is not that much and some more.
    fn keep_reserve(&mut self) -> Result<()> {
        Ok(())
    }

    fn spend_reserve(&mut self) -> Result<()> {
        Ok(())
    }

    /// Gives some free space back. Returns whether there is more to give.
    fn reclaim(&mut self) -> Result<bool> {
        Ok(false)
    }

    /// Leaves the store whole and synced in its main file.
    fn checkpoint(&mut self) -> Result<()> {
        Ok(())
    }
}

impl dyn Driver + '_ {
    pub fn query(&mut self, sql: &'static str, params: Vec<Value>) -> Result<Vec<Row>> {
        Ok(self.query_each(sql, vec![params])?.pop().unwrap_or_default())
    }

    pub fn select<T: FromRow>(&mut self, sql: &'static str, params: Vec<Value>) -> Result<Vec<T>> {
        self.query(sql, params)?.iter().map(T::from_row).collect()
    }

    pub fn select_one<T: FromRow>(&mut self, sql: &'static str, params: Vec<Value>) -> Result<Option<T>> {
        self.query(sql, params)?.first().map(T::from_row).transpose()
    }

    pub fn select_each<T: FromRow>(&mut self, sql: &'static str, calls: Vec<Vec<Value>>) -> Result<Vec<Vec<T>>> {
        self.query_each(sql, calls)?.iter().map(|rows| rows.iter().map(T::from_row).collect()).collect()
    }

    /// For rows that the store can do without: one that cannot be read is passed over.
    pub fn select_readable<T: FromRow>(&mut self, sql: &'static str, params: Vec<Value>) -> Result<Vec<T>> {
        let mut readable = Vec::new();
        for row in self.query(sql, params)? {
            match T::from_row(&row) {
                Err(error @ StoreError::Unreadable(_)) => crate::warn_calmly!(%error, "a row is passed over"),
                other => readable.push(other?),
            }
        }
        Ok(readable)
    }

    /// The one integer that a statement gives.
    pub fn number(&mut self, sql: &'static str, params: Vec<Value>) -> Result<i64> {
        self.select_one(sql, params)?.ok_or_else(|| StoreError::Failed(format!("no row came of {sql}")))
    }

    pub fn new_id(&mut self) -> Result<i64> {
        self.reserve_ids(1)?.pop().ok_or_else(|| StoreError::Failed("no id was given".to_owned()))
    }
}

pub fn atomically<T>(driver: &mut dyn Driver, work: impl FnOnce(&mut dyn Driver) -> Result<T>) -> Result<T> {
    let result = driver.begin().and_then(|()| work(driver)).and_then(|value| driver.commit().map(|()| value));
    if result.is_err() {
        driver.rollback();
    }
    result
}
