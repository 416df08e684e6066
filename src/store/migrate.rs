//! Moving a stopped SQLite store to PostgreSQL.
//!
//! Both have the same tables, so rows are copied as they are. The database is marked until the last row is in, and no
//! operator starts on a marked one. A run after an interruption begins again, in case the file was used meanwhile.
//! A file of an older format is upgraded inside a transaction that is never committed, so it stays as it was.

use std::path::Path;

use super::db::{Driver, Postgres, Sqlite, atomically, params, record};
use super::schema::{MOVED_FROM, Meta, meta, set_meta, upgrade};
use super::transaction::duplicates;
use super::{PostgresAddress, Result, StoreError};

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
            sizes: concat!(
                "SELECT rowid AS id, ",
                $size,
                " AS bytes FROM ",
                $name,
                " WHERE rowid >= $1 ORDER BY rowid LIMIT $2"
            ),
            select: concat!("SELECT * FROM ", $name, " WHERE rowid >= $1 AND rowid <= $2"),
            insert: concat!("INSERT INTO ", $name, " VALUES ROWS"),
        }
    };
}

const TABLES: [Table; 23] = [
    table!("queues", "0"),
    table!("payloads", "length(data)"),
    table!("holds", "0"),
    table!("accounts", "0"),
    table!("deliveries", "length(event)"),
    table!("parcels", "length(entries)"),
    table!("letters", "length(state)"),
    table!("letter_events", "length(event)"),
    table!("attempts", "length(record)"),
    table!("activity", "length(counts)"),
    table!("history", "length(event)"),
    table!("checkpoints", "length(state)"),
    table!("feeds", "0"),
    table!("objects", "length(state)"),
    table!("followers", "0"),
    table!("set_aside", "length(content)"),
    table!("past_requests", "0"),
    table!("alerts", "length(state)"),
    table!("alert_messages", "length(event)"),
    table!("announced", "0"),
    table!("once_keys", "0"),
    table!("seen", "0"),
    table!("views", "0"),
];

record! {
    struct Size { id: i64, bytes: i64 }
}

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
    let source: &mut dyn Driver = &mut Sqlite::open(from)?;
    let target: &mut dyn Driver = &mut Postgres::checked(to)?;
    source.begin()?;
    upgrade(source)?;
    atomically(target, upgrade)?;
    let id = meta(source, "store")?.unwrap_or_default().text;
    // It is held until the connection closes, and keeps a second run out.
    if target.number("SELECT CAST(pg_try_advisory_lock(1752133483) AS INT)", params![])? != 1 {
        return Err(StoreError::Refused("another `hookyard migrate` is writing to this database".to_owned()));
    }
    match meta(target, MOVED_FROM)? {
        Some(Meta { number: 1, text }) if text == id => return Ok(Moved::Before),
        Some(Meta { number: 0, .. }) => {}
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
        set_meta(target, MOVED_FROM, 0, &id)
    })?;
    for table in &TABLES {
        copy(table, source, target, &mut report)?;
    }
    let last_id = meta(source, "ids")?.unwrap_or_default().number;
    let cluster = meta(source, "cluster")?;
    atomically(target, |target| {
        duplicates::copy_log(source, target)?;
        target.execute("SELECT setval('ids', $1)", params![last_id + 1])?;
        if let Some(cluster) = cluster {
            set_meta(target, "cluster", 0, &cluster.text)?;
        }
        set_meta(target, MOVED_FROM, 1, &id)
    })?;
    Ok(Moved::Now)
}

fn copy(
    table: &Table,
    source: &mut dyn Driver,
    target: &mut dyn Driver,
    report: &mut impl FnMut(&str, i64, i64),
) -> Result<()> {
    let total = source.number(table.count, params![])?;
    let (mut from, mut copied) = (Some(i64::MIN), 0);
    while let Some(first) = from {
        let mut bytes = 0;
        let sizes = source.select::<Size>(table.sizes, params![first, ROWS_AT_ONCE as i64])?;
        let fitting = sizes.iter().take_while(|row| {
            bytes += row.bytes;
            bytes - row.bytes < BYTES_AT_ONCE
        });
        let Some(last) = fitting.last().map(|row| row.id) else { break };
        let rows: Vec<_> =
            source.query(table.select, params![first, last])?.into_iter().map(|row| row.values).collect();
        copied += rows.len() as i64;
        atomically(target, |target| target.insert(table.insert, rows))?;
        report(table.name, copied, total);
        from = last.checked_add(1);
    }
    Ok(())
}
