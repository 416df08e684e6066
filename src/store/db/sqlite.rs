//! SQLite: one file, one process, and a write-ahead log that the store syncs by itself.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use regex::Regex;
use rusqlite::config::DbConfig;
use rusqlite::types::{Assign, ValueRef};
use rusqlite::{Connection, ErrorCode, ffi, params_from_iter};

use super::driver::{Driver, META_TABLE, Volume};
use super::row::{Row, Value, params};
use super::sqlite_checkpointer::{Checkpointer, LOG_PAGES};
use super::sqlite_space as space;
use crate::store::{Result, StoreError};

/// `auto_vacuum` must be set before the first table is made. Temporary tables stay in memory, because the pod's root
/// is read-only. `NORMAL` leaves out only the sync at each commit.
const SETTINGS: &str = "
    PRAGMA auto_vacuum = INCREMENTAL;
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    PRAGMA temp_store = MEMORY;
    PRAGMA cache_size = -8000;
    PRAGMA journal_size_limit = 20971520;
";
const IDS_RESERVED_AT_ONCE: i64 = 100_000;

pub struct Sqlite {
    connection: Connection,
    path: PathBuf,
    /// By the address and the length of their source.
    statements: HashMap<(usize, usize), Translated>,
    /// The database's size at the last commit, all of which the main file has room for.
    pages: i64,
    reserve_spent: bool,
    /// Ids that `meta` already counts as used.
    ids: std::ops::Range<i64>,
    checkpointer: Checkpointer,
    lock: Arc<File>,
}

struct Translated {
    sql: String,
    columns: Arc<[String]>,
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
            TryLockError::WouldBlock => StoreError::Locked(path.display().to_string()),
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
        configure_library();
        let connection = Connection::open(path)?;
        connection.busy_timeout(Duration::from_secs(2))?;
        // Otherwise a statement is compiled again whenever a parameter could change its plan.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        connection.set_prepared_statement_cache_capacity(200);
        connection.execute_batch(settings)?;
        connection.pragma_update(None::<&str>, "wal_autocheckpoint", LOG_PAGES)?;
        space::grow_in_chunks(&connection)?;
        Ok(Self {
            connection,
            path: path.to_owned(),
            statements: HashMap::new(),
            pages: 0,
            reserve_spent: false,
            ids: 0..0,
            checkpointer: Checkpointer::default(),
            lock,
        })
    }

    /// The statement, and the names of the columns that it gives. `width` is that of its `VALUES ROWS`.
    fn statement(&mut self, sql: &'static str, width: usize) -> Result<(rusqlite::CachedStatement<'_>, Arc<[String]>)> {
        let translated = match self.statements.entry((sql.as_ptr().addr(), sql.len())) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(slot) => {
                let sql = translate(sql, width);
                let columns = self.connection.prepare_cached(&sql)?.column_names().map(str::to_owned).collect();
                slot.insert(Translated { sql, columns })
            }
        };
        Ok((self.connection.prepare_cached(&translated.sql)?, translated.columns.clone()))
    }
}

/// Spares every allocation a global lock. It is set here because no build flag would reach a `cargo install --git`.
fn configure_library() {
    static ONCE: std::sync::Once = std::sync::Once::new();
    // SAFETY: the option takes one int. This process opens no connection before it, and later SQLite would only refuse.
    ONCE.call_once(|| unsafe {
        ffi::sqlite3_config(ffi::SQLITE_CONFIG_MEMSTATUS, 0);
    });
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
        let pages = space::pages(&self.connection)?;
        if pages > self.pages {
            space::allocate(&self.connection, pages)?;
        }
        self.execute("COMMIT", params![])?;
        self.pages = pages;
        self.checkpointer.after_commit(&self.connection, &self.path, &self.lock);
        Ok(())
    }

    fn rollback(&mut self) {
        // The reservation may be part of what is undone. After some errors SQLite has rolled back by itself.
        self.ids = 0..0;
        let _ = self.connection.execute_batch("ROLLBACK");
    }

    fn now(&mut self) -> Result<i64> {
        Ok(crate::clock::now())
    }

    fn query_each(&mut self, sql: &'static str, calls: Vec<Vec<Value>>) -> Result<Vec<Vec<Row>>> {
        if calls.is_empty() {
            return Ok(Vec::new());
        }
        let (mut statement, columns) = self.statement(sql, 0)?;
        let read = |row: &rusqlite::Row| {
            let mut values = Vec::with_capacity(columns.len());
            for column in 0..columns.len() {
                values.push(row.get_ref(column)?.into());
            }
            Ok(Row { columns: columns.clone(), values })
        };
        let run =
            |params: Vec<Value>| Ok(statement.query_map(params_from_iter(&params), read)?.collect::<Result<_, _>>()?);
        calls.into_iter().map(run).collect()
    }

    fn execute(&mut self, sql: &'static str, params: Vec<Value>) -> Result<()> {
        self.statement(sql, 0)?.0.execute(params_from_iter(&params))?;
        Ok(())
    }

    fn insert(&mut self, sql: &'static str, rows: Vec<Vec<Value>>) -> Result<()> {
        let Some(first) = rows.first() else { return Ok(()) };
        let (mut statement, _) = self.statement(sql, first.len())?;
        for row in rows {
            statement.execute(params_from_iter(row))?;
        }
        Ok(())
    }

    fn reserve_ids(&mut self, count: usize) -> Result<Vec<i64>> {
        if self.ids.end - self.ids.start < count as i64 {
            let block = IDS_RESERVED_AT_ONCE.max(count as i64);
            let sql = "INSERT INTO meta VALUES ('ids', $1, '') ON CONFLICT (name) DO UPDATE SET number = number + $1 RETURNING number";
            let last = <dyn Driver>::number(self, sql, params![block])?;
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

    fn log_file(&self) -> Result<Option<File>> {
        // SQLite's locks are on the other two files, so closing this one drops none of them.
        let file = File::options().write(true).open(sibling(&self.path, "-wal"));
        file.map(Some).map_err(|error| StoreError::Refused(format!("cannot open the store's log: {error}")))
    }

    fn volume(&mut self) -> Result<Option<Volume>> {
        space::volume(&self.connection, &self.path)
    }

    fn keep_reserve(&mut self) -> Result<()> {
        self.pages = 0;
        if self.reserve_spent || space::missing_ballast(&self.connection)? > 0 {
            space::add_ballast(&self.connection)?;
        }
        self.reserve_spent = false;
        space::trim_ballast(&self.connection)
    }

    fn spend_reserve(&mut self) -> Result<()> {
        self.reserve_spent = true;
        let _alone = self.checkpointer.hold_off();
        space::spend_reserve(&self.connection)
    }

    fn reclaim(&mut self) -> Result<bool> {
        self.pages = 0;
        let _alone = self.checkpointer.hold_off();
        space::reclaim(&self.connection)
    }

    fn checkpoint(&mut self) -> Result<()> {
        let _alone = self.checkpointer.hold_off();
        space::checkpoint(&self.connection, "TRUNCATE")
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
        match error.sqlite_error() {
            Some(cause) if cause.code == ErrorCode::DiskFull => Self::NoSpace,
            // A quota, or a limit on a file's size, gives these.
            Some(cause)
                if [ffi::SQLITE_IOERR_WRITE, ffi::SQLITE_IOERR_SHMSIZE].contains(&cause.extended_code.get()) =>
            {
                Self::NoSpace
            }
            _ => Self::Failed(error.to_string()),
        }
    }
}
