//! What a database must do for the store. The store's logic and its SQL are written once, above this.
//!
//! Statements are in PostgreSQL's dialect, with one addition: `LIST($n)` is a table `list` whose column `value` holds
//! the items of a list of integers.

pub mod postgres;
mod postgres_address;
pub mod sqlite;

use bytes::Bytes;

use super::{Result, StoreError};

pub use postgres_address::PostgresAddress;

pub trait Driver: Send {
    /// Whether other processes use the database too.
    fn is_shared(&self) -> bool;
    fn begin(&mut self) -> Result<()>;
    /// Returns once the transaction is on disk.
    fn commit(&mut self) -> Result<()>;
    fn rollback(&mut self);
    /// The database's clock.
    fn now(&mut self) -> Result<i64>;
    fn query(&mut self, sql: &'static str, params: Vec<Value>) -> Result<Vec<Row>>;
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
    /// Outside a transaction: gives some free space back. Returns whether there is more to give.
    fn reclaim(&mut self) -> Result<bool>;
}

const META_TABLE: &str =
    "CREATE TABLE IF NOT EXISTS meta (name TEXT PRIMARY KEY, number INTEGER NOT NULL, text TEXT NOT NULL)";

#[derive(Clone, Debug)]
pub enum Value {
    Null,
    Int(i64),
    Text(String),
    Blob(Bytes),
    Ints(Vec<i64>),
    Texts(Vec<String>),
}

macro_rules! value_from {
    ($($type:ty => $variant:ident),*) => {$(
        impl From<$type> for Value {
            fn from(value: $type) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}
value_from!(i64 => Int, bool => Int, String => Text, &str => Text, &String => Text, Bytes => Blob, Vec<u8> => Blob, Vec<i64> => Ints, Vec<String> => Texts);

macro_rules! params {
    ($($value:expr),* $(,)?) => { vec![$($crate::store::driver::Value::from($value)),*] };
}
pub(super) use params;

#[derive(Debug)]
pub struct Row(pub Vec<Value>);

impl Row {
    pub fn optional_int(&self, column: usize) -> Option<i64> {
        if let Some(Value::Int(number)) = self.0.get(column) { Some(*number) } else { None }
    }

    pub fn int(&self, column: usize) -> i64 {
        self.optional_int(column).unwrap_or_default()
    }

    pub fn text(&self, column: usize) -> String {
        if let Some(Value::Text(text)) = self.0.get(column) { text.clone() } else { String::new() }
    }

    pub fn blob(&self, column: usize) -> Bytes {
        if let Some(Value::Blob(bytes)) = self.0.get(column) { bytes.clone() } else { Bytes::new() }
    }

    pub fn json<T: serde::de::DeserializeOwned>(&self, column: usize) -> Result<T> {
        serde_json::from_slice(&self.blob(column)).map_err(StoreError::from)
    }
}

/// The first column of each row.
pub fn ints(rows: Vec<Row>) -> Vec<i64> {
    rows.iter().filter_map(|row| row.optional_int(0)).collect()
}
