//! Doing most of each checkpoint on another thread.
//!
//! SQLite copies its log to the main file at the commit that makes the log long enough, and posts wait for that. This
//! starts a little earlier, so that only the last few pages are left by then. Nothing depends on its success.

use std::fs::File;
use std::path::Path;
use std::sync::{Arc, mpsc};

use parking_lot::{Mutex, MutexGuard};
use rusqlite::Connection;

use super::sqlite_space as space;

/// SQLite's own checkpoint comes when the log has so many pages: 16 MiB.
pub const LOG_PAGES: i64 = 4000;
const HEAD_START_PAGES: i64 = 128;

#[derive(Default)]
pub struct Checkpointer {
    /// At the last commit.
    was_due: bool,
    running: Arc<Mutex<()>>,
    asks: Option<mpsc::Sender<()>>,
}

impl Checkpointer {
    /// `lock` is the store's, which is kept until the thread has closed its files.
    pub fn after_commit(&mut self, connection: &Connection, path: &Path, lock: &Arc<File>) {
        let pages = space::log_pages(connection).unwrap_or(0);
        let is_due = pages >= LOG_PAGES - HEAD_START_PAGES;
        let was_due = std::mem::replace(&mut self.was_due, is_due);
        if pages >= LOG_PAGES {
            // SQLite has skipped its own if the thread was still at work, and the log must not grow on.
            let _alone = self.hold_off();
            let _ = space::checkpoint(connection, "PASSIVE");
        } else if is_due && !was_due {
            if self.asks.is_none() {
                self.asks = start(path, self.running.clone(), lock.clone());
            }
            if let Some(asks) = &self.asks {
                let _ = asks.send(());
            }
        }
    }

    /// SQLite refuses a checkpoint while another runs, so one that must succeed holds this.
    pub fn hold_off(&self) -> MutexGuard<'_, ()> {
        self.running.lock()
    }
}

fn start(path: &Path, running: Arc<Mutex<()>>, lock: Arc<File>) -> Option<mpsc::Sender<()>> {
    let (asks, asked) = mpsc::channel();
    let (connection, path) = (Connection::open(path).ok()?, path.to_owned());
    space::grow_in_chunks(&connection).ok()?;
    let work = move || {
        // Closing any descriptor of the main file drops SQLite's locks on it, so this one stays open to the end.
        let file = File::options().write(true).open(path);
        while asked.recv().is_ok() {
            let _running = running.lock();
            let _ = space::checkpoint(&connection, "PASSIVE");
            // SQLite syncs the main file only if no commit came in between.
            let _ = file.as_ref().map(File::sync_data);
        }
        drop(connection);
        drop((file, lock));
    };
    crate::tasks::spawn_vital_thread("store-copier", work).ok().map(|()| asks)
}
