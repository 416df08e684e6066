//! Keeping SQLite able to write on a full volume.
//!
//! Left to itself, SQLite commits pages to its log that the main file has no room for. The log can then never be
//! emptied, and not even a delete can be written. So the main file is grown before each commit, and it holds ballast
//! whose pages are freed when growing fails. Neither needs the file system to say how much is free.

use std::path::Path;

use rusqlite::{Connection, FileControl, MAIN_DB};

use super::driver::Volume;
use crate::store::{Result, StoreError};

const PAGE_BYTES: i64 = 4096;
const CHUNK_BYTES: i32 = 256 << 10;
/// Free pages up to this many are kept for reuse: 16 MiB.
const SPARE_PAGES: i64 = 4096;
const RECLAIMED_AT_ONCE: i64 = 1024;
const BALLAST_ROW_PAGES: i64 = 64;
/// The ballast is this part of the store, up to 32 MiB.
const BALLAST_DIVISOR: i64 = 16;
const MAX_BALLAST_ROWS: i64 = 128;
/// What must be free beyond the ballast for it to be worth taking events.
const MARGIN_PAGES: i64 = 256;

fn number(connection: &Connection, sql: &str) -> Result<i64> {
    Ok(connection.prepare_cached(sql)?.query_row([], |row| row.get(0))?)
}

pub fn pages(connection: &Connection) -> Result<i64> {
    number(connection, "PRAGMA page_count")
}

pub fn log_pages(connection: &Connection) -> Result<i64> {
    Ok(connection.prepare_cached("PRAGMA wal_checkpoint(NOOP)")?.query_row([], |row| row.get("log"))?)
}

fn free_pages(connection: &Connection) -> Result<i64> {
    number(connection, "PRAGMA freelist_count")
}

/// Without this, `allocate` does nothing.
pub fn grow_in_chunks(connection: &Connection) -> rusqlite::Result<()> {
    connection.file_control(Some(MAIN_DB), FileControl::ChunkSize(&mut { CHUNK_BYTES }))
}

/// Gives the main file room for so many pages.
pub fn allocate(connection: &Connection, pages: i64) -> Result<()> {
    let grown = connection.file_control(Some(MAIN_DB), FileControl::SizeHint(&mut (pages * PAGE_BYTES)));
    grown.map_err(|_| StoreError::NoSpace)
}

/// `None` if the file system does not tell.
pub fn volume(connection: &Connection, path: &Path) -> Result<Option<Volume>> {
    let Some(system) = rustix::fs::statvfs(path).ok().filter(|system| system.f_blocks > 0) else { return Ok(None) };
    let bytes = |blocks: u64| i64::try_from(blocks.saturating_mul(system.f_frsize)).unwrap_or(i64::MAX);
    let free = bytes(system.f_bavail).saturating_add(free_pages(connection)? * PAGE_BYTES);
    Ok(Some(Volume { capacity: bytes(system.f_blocks), free }))
}

/// In rows. It is negative if there are too many.
pub fn missing_ballast(connection: &Connection) -> Result<i64> {
    let used = pages(connection)? - free_pages(connection)?;
    let wanted = (used / BALLAST_DIVISOR / BALLAST_ROW_PAGES).min(MAX_BALLAST_ROWS);
    Ok(wanted - number(connection, "SELECT count(*) FROM reserve")?)
}

/// It fails before it writes anything, unless there is room for all that is missing and for the margin.
pub fn add_ballast(connection: &Connection) -> Result<()> {
    let rows = missing_ballast(connection)?.max(0);
    let needed = rows * (BALLAST_ROW_PAGES + 1) + MARGIN_PAGES;
    allocate(connection, pages(connection)? + (needed - free_pages(connection)?).max(0))?;
    // A row at a time, as the log may have no room for more.
    for _ in 0..rows {
        let transaction = connection.unchecked_transaction()?;
        transaction.execute("INSERT INTO reserve (filler) VALUES (zeroblob(?1))", [BALLAST_ROW_PAGES * PAGE_BYTES])?;
        allocate(connection, pages(connection)?)?;
        transaction.commit()?;
    }
    Ok(())
}

/// Lets the ballast shrink with the store, some way behind it.
pub fn trim_ballast(connection: &Connection) -> Result<()> {
    let surplus = -missing_ballast(connection)?;
    if surplus > 2 {
        connection.execute("DELETE FROM reserve WHERE id IN (SELECT id FROM reserve LIMIT ?1)", [surplus])?;
    }
    Ok(())
}

/// The log then starts again from its beginning, in the room that it already has.
pub fn spend_reserve(connection: &Connection) -> Result<()> {
    checkpoint(connection, "RESTART")?;
    Ok(connection.execute_batch("DELETE FROM reserve WHERE id > 0")?)
}

pub fn reclaim(connection: &Connection) -> Result<bool> {
    let free = free_pages(connection)?;
    if free <= SPARE_PAGES {
        return Ok(false);
    }
    connection.pragma(None::<&str>, "incremental_vacuum", RECLAIMED_AT_ONCE, |_| Ok(()))?;
    if free - RECLAIMED_AT_ONCE <= SPARE_PAGES {
        // The file shrinks only at a checkpoint.
        checkpoint(connection, "PASSIVE")?;
    }
    Ok(true)
}

pub fn checkpoint(connection: &Connection, mode: &str) -> Result<()> {
    match number(connection, &format!("PRAGMA wal_checkpoint({mode})"))? {
        0 => Ok(()),
        _ => Err(StoreError::Failed("a reader holds up the checkpoint".to_owned())),
    }
}
