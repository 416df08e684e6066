//! Moving a stopped SQLite store to PostgreSQL.
//!
//! Both have the same tables, so rows are copied as they are. The database is marked until the last row is in, and no
//! operator starts on a marked one. A run after an interruption begins again, in case the file was used meanwhile.

use std::path::Path;

use super::driver::postgres::Postgres;
use super::driver::sqlite::Sqlite;
use super::driver::{Driver, ints, params};
use super::schema::{atomically, meta, set_meta, upgrade};
use super::{PostgresAddress, Result, StoreError};

/// Its text is the source's id. Its number is 1 once the move is complete.
const MARK: &str = "moved-from";
const ROWS_AT_ONCE: usize = 1000;
const BYTES_AT_ONCE: i64 = 8 << 20;

struct Table {
    name: &'static str,
    count: &'static str,
    sizes: &'static str,
    select: &'static str,
    insert: &'static str,
}

macro_rules! table {
    ($name:literal, $size:literal) => {
        Table {
            name: $name,
            count: concat!("SELECT count(*) FROM ", $name),
            sizes: concat!("SELECT rowid, ", $size, " FROM ", $name, " WHERE rowid >= $1 ORDER BY rowid LIMIT $2"),
            select: concat!("SELECT * FROM ", $name, " WHERE rowid >= $1 AND rowid <= $2"),
            insert: concat!("INSERT INTO ", $name, " VALUES ROWS"),
        }
    };
}

const TABLES: [Table; 8] = [
    table!("queues", "0"),
    table!("deliveries", "size"),
    table!("letters", "length(state)"),
    table!("letter_events", "length(event)"),
    table!("attempts", "length(record)"),
    table!("checkpoints", "length(state)"),
    table!("seen", "0"),
    table!("views", "0"),
];

#[derive(Debug, PartialEq)]
pub enum Moved {
    Now,
    Before,
}

/// `report` is told a table's name, the rows copied so far, and their total.
pub fn sqlite_to_postgres(from: &Path, to: PostgresAddress, mut report: impl FnMut(&str, i64, i64)) -> Result<Moved> {
    if !from.is_file() {
        return Err(StoreError::Refused(format!("there is no store at {}", from.display())));
    }
    let (source, target) = (&mut Sqlite::open(from)?, &mut Postgres::new(to)?);
    upgrade(source)?;
    upgrade(target)?;
    let (_, id) = meta(source, "store")?.unwrap_or_default();
    // It is held until the connection closes, and keeps a second run out.
    if ints(target.query("SELECT CAST(CAST(pg_try_advisory_lock(1752133483) AS INT) AS BIGINT)", params![])?) != [1] {
        return Err(StoreError::Refused("another `hookyard migrate` is writing to this database".to_owned()));
    }
    match meta(target, MARK)? {
        Some((1, marked)) if marked == id => return Ok(Moved::Before),
        Some((0, _)) => {}
        _ if target.query("SELECT id FROM queues LIMIT 1", params![])?.is_empty() => {}
        _ => {
            return Err(StoreError::Refused(
                "the database already holds a Hookyard store: migrate into an empty one".to_owned(),
            ));
        }
    }
    atomically(target, |target| {
        let names: Vec<&str> = TABLES.iter().map(|table| table.name).collect();
        target.change_schema(&format!("TRUNCATE {}", names.join(", ")))?;
        set_meta(target, MARK, 0, &id)
    })?;
    for table in &TABLES {
        copy(table, source, target, &mut report)?;
    }
    let (last_id, _) = meta(source, "ids")?.unwrap_or_default();
    let cluster = meta(source, "cluster")?;
    atomically(target, |target| {
        super::seen::copy_log(source, target)?;
        target.execute("SELECT setval('ids', $1)", params![last_id + 1])?;
        cluster.map_or(Ok(()), |(_, cluster)| set_meta(target, "cluster", 0, &cluster))?;
        set_meta(target, MARK, 1, &id)
    })?;
    Ok(Moved::Now)
}

fn copy(
    table: &Table,
    source: &mut dyn Driver,
    target: &mut dyn Driver,
    report: &mut impl FnMut(&str, i64, i64),
) -> Result<()> {
    let total = ints(source.query(table.count, params![])?).pop().unwrap_or(0);
    let (mut from, mut copied) = (Some(i64::MIN), 0);
    while let Some(first) = from {
        let mut bytes = 0;
        let sizes = source.query(table.sizes, params![first, ROWS_AT_ONCE as i64])?;
        let fitting = sizes.iter().take_while(|row| {
            bytes += row.int(1);
            bytes - row.int(1) < BYTES_AT_ONCE
        });
        let Some(last) = fitting.last().map(|row| row.int(0)) else { break };
        let rows: Vec<_> = source.query(table.select, params![first, last])?.into_iter().map(|row| row.0).collect();
        copied += rows.len() as i64;
        atomically(target, |target| target.insert(table.insert, rows))?;
        report(table.name, copied, total);
        from = last.checked_add(1);
    }
    Ok(())
}

pub(super) fn refuse_unfinished(driver: &mut dyn Driver) -> Result<()> {
    match meta(driver, MARK)? {
        Some((0, _)) => {
            Err(StoreError::Refused("a move into this database is unfinished: run `hookyard migrate` again".to_owned()))
        }
        _ => Ok(()),
    }
}
