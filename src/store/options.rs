//! Where the store is, and its limits.

use std::path::PathBuf;
use std::time::Duration;

use super::db::PostgresAddress;

#[derive(Clone)]
pub enum Location {
    Sqlite(PathBuf),
    Postgres(Box<PostgresAddress>),
}

impl Location {
    /// No error quotes `text`, which may hold a password.
    pub fn parse(text: &str) -> Result<Self, String> {
        match text.trim().split_once("://") {
            Some(("postgres" | "postgresql", _)) => Ok(Self::Postgres(Box::new(PostgresAddress::parse(text.trim())?))),
            None if !text.contains("password=") && !text.contains("host=") && !text.is_empty() => {
                Ok(Self::Sqlite(text.into()))
            }
            _ => Err("the store must be a file's path, or a postgres:// URL".to_owned()),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Options {
    pub max_namespace_bytes: i64,
    /// For all namespaces together.
    pub max_store_bytes: Option<i64>,
    pub attempt_log_limit: i64,
    pub attempt_log_age: Duration,
}
