//! SQLite: one file, one process, WAL with full sync.

use std::collections::HashMap;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use regex::Regex;
use rusqlite::config::DbConfig;
use rusqlite::types::{Assign, ValueRef};
use rusqlite::{Connection, params_from_iter};

use super::{Driver, META_TABLE, Row, Value, ints, params};
use crate::store::{Result, StoreError};

/// `auto_vacuum` must be set before the first table is made. Temporary tables stay in memory, because the pod's root
/// is read-only.
const SETTINGS: &str = "
    PRAGMA auto_vacuum = INCREMENTAL;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    PRAGMA temp_store = MEMORY;
    PRAGMA cache_size = -8000;
    PRAGMA wal_autocheckpoint = 4000;
    PRAGMA journal_size_limit = 33554432;
";
/// Free pages up to this many are kept for reuse: 16 MiB.
const SPARE_PAGES: i64 = 4096;
const IDS_RESERVED_AT_ONCE: i64 = 100_000;

pub struct Sqlite {
    connection: Connection,
    path: PathBuf,
    translated: HashMap<(usize, usize), Arc<str>>,
    /// Ids that `meta` already counts as used.
    ids: std::ops::Range<i64>,
    lock: Arc<File>,
}

impl Sqlite {
    pub fn open(path: &Path) -> Result<Self> {
        let refused = |cause: &dyn std::fmt::Display| {
            StoreError::Refused(format!("cannot open the store {}: {cause}", path.display()))
        };
        if let Some(folder) = path.parent() {
            std::fs::create_dir_all(folder).map_err(|error| refused(&error))?;
        }
        let lock = File::create(sibling(path, ".lock")).map_err(|error| refused(&error))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                refused(&"another process has it open. SQLite allows one replica; use PostgreSQL for more")
            }
            TryLockError::Error(error) => refused(&error),
        })?;
        Self::connect(path, Arc::new(lock), SETTINGS).map_err(|error| refused(&error))
    }

    /// A second connection, which reads while this one writes.
    pub fn reader(&self) -> Result<Self> {
        Ok(Self::connect(
            &self.path,
            self.lock.clone(),
            "PRAGMA query_only = ON; PRAGMA temp_store = MEMORY; PRAGMA cache_size = -1000;",
        )?)
    }

    fn connect(path: &Path, lock: Arc<File>, settings: &str) -> rusqlite::Result<Self> {
        let connection = Connection::open(path)?;
        connection.busy_timeout(Duration::from_secs(2))?;
        // Otherwise a statement is compiled again whenever a parameter could change its plan.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        connection.set_prepared_statement_cache_capacity(100);
        connection.execute_batch(settings)?;
        Ok(Self { connection, path: path.to_owned(), translated: HashMap::new(), ids: 0..0, lock })
    }

    fn statement(&mut self, sql: &'static str, columns: usize) -> Result<rusqlite::CachedStatement<'_>> {
        let sql =
            self.translated.entry((sql.as_ptr().addr(), sql.len())).or_insert_with(|| translate(sql, columns).into());
        Ok(self.connection.prepare_cached(sql)?)
    }
}

fn sibling(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn translate(sql: &str, columns: usize) -> String {
    static RULES: LazyLock<[(Regex, &str); 4]> = LazyLock::new(|| {
        [
            (r"= ANY\(\$([0-9]+)\)", "IN (SELECT value FROM json_each(?$1))"),
            (r"LIST\(\$([0-9]+)\)", "json_each(?$1) AS list"),
            (r"\$([0-9]+)", "?$1"),
            (" FOR (UPDATE|SHARE)", ""),
        ]
        .map(|(pattern, replacement)| (Regex::new(pattern).expect("the pattern is valid"), replacement))
    });
    let sql = sql.replace("VALUES ROWS", &format!("VALUES ({})", vec!["?"; columns].join(", ")));
    RULES.iter().fold(sql, |sql, (pattern, replacement)| pattern.replace_all(&sql, *replacement).into_owned())
}

impl Driver for Sqlite {
    fn is_shared(&self) -> bool {
        false
    }

    fn begin(&mut self) -> Result<()> {
        self.execute("BEGIN IMMEDIATE", params![])
    }

    fn commit(&mut self) -> Result<()> {
        self.execute("COMMIT", params![])
    }

    fn rollback(&mut self) {
        // The reservation may be part of what is undone. After some errors SQLite has rolled back by itself.
        self.ids = 0..0;
        let _ = self.connection.execute_batch("ROLLBACK");
    }

    fn now(&mut self) -> Result<i64> {
        Ok(crate::clock::now())
    }

    fn query(&mut self, sql: &'static str, params: Vec<Value>) -> Result<Vec<Row>> {
        let mut statement = self.statement(sql, 0)?;
        let columns = statement.column_count();
        let read = |row: &rusqlite::Row| {
            (0..columns).map(|column| row.get_ref(column).map(Value::from)).collect::<rusqlite::Result<_>>().map(Row)
        };
        Ok(statement.query_map(params_from_iter(&params), read)?.collect::<rusqlite::Result<_>>()?)
    }

    fn execute(&mut self, sql: &'static str, params: Vec<Value>) -> Result<()> {
        self.statement(sql, 0)?.execute(params_from_iter(&params))?;
        Ok(())
    }

    fn insert(&mut self, sql: &'static str, rows: Vec<Vec<Value>>) -> Result<()> {
        let Some(first) = rows.first() else { return Ok(()) };
        let mut statement = self.statement(sql, first.len())?;
        for row in &rows {
            statement.execute(params_from_iter(row))?;
        }
        Ok(())
    }

    fn reserve_ids(&mut self, count: usize) -> Result<Vec<i64>> {
        if self.ids.end - self.ids.start < count as i64 {
            let block = IDS_RESERVED_AT_ONCE.max(count as i64);
            let sql = "INSERT INTO meta VALUES ('ids', $1, '') ON CONFLICT (name) DO UPDATE SET number = number + $1 RETURNING number";
            let last = ints(self.query(sql, params![block])?).pop().unwrap_or(block);
            self.ids = last - block + 1..last + 1;
        }
        Ok(self.ids.by_ref().take(count).collect())
    }

    fn lock_schema(&mut self) -> Result<()> {
        self.change_schema(META_TABLE)
    }

    fn change_schema(&mut self, script: &str) -> Result<()> {
        Ok(self.connection.execute_batch(script)?)
    }

    fn size_in_bytes(&mut self) -> Result<i64> {
        let size = |path: PathBuf| std::fs::metadata(path).map_or(0, |file| file.len() as i64);
        Ok(size(self.path.clone()) + size(sibling(&self.path, "-wal")))
    }

    fn reclaim(&mut self) -> Result<bool> {
        let free = ints(self.query("PRAGMA freelist_count", params![])?).pop().unwrap_or(0);
        if free <= SPARE_PAGES {
            return Ok(false);
        }
        self.query("PRAGMA incremental_vacuum(1024)", params![])?;
        if free - 1024 <= SPARE_PAGES {
            // The file shrinks only at a checkpoint.
            self.query("PRAGMA wal_checkpoint(PASSIVE)", params![])?;
        }
        Ok(true)
    }
}

impl rusqlite::ToSql for Value {
    fn to_sql(&self, slot: Assign) -> rusqlite::Result<()> {
        let list = |json: serde_json::Result<String>| {
            json.map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))
        };
        match self {
            Self::Null => slot.assign_null(),
            Self::Int(number) => slot.assign_int(*number),
            Self::Text(text) => slot.assign_transient_text(text),
            Self::Blob(bytes) => slot.assign_transient_blob(bytes),
            Self::Ints(items) => slot.assign_transient_text(list(serde_json::to_string(items))?),
            Self::Texts(items) => slot.assign_transient_text(list(serde_json::to_string(items))?),
        }
    }
}

impl From<ValueRef<'_>> for Value {
    fn from(value: ValueRef) -> Self {
        match value {
            ValueRef::Integer(number) => Self::Int(number),
            ValueRef::Text(text) => Self::Text(String::from_utf8_lossy(text).into_owned()),
            ValueRef::Blob(bytes) => Self::Blob(Bytes::copy_from_slice(bytes)),
            ValueRef::Null | ValueRef::Real(_) => Self::Null,
        }
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Failed(error.to_string())
    }
}
