//! Syncing SQLite's log on a thread of its own, and then doing what waited for that.

use std::fs::File;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::sync::{Arc, mpsc};

use crate::store::model::RowId;
use crate::store::{Result, StoreError};

/// It is told whether all that was committed before it is on disk.
pub type AfterSync = Box<dyn FnOnce(Result<()>) + Send>;

struct Ticket {
    newest_row: RowId,
    then: AfterSync,
}

#[derive(Default)]
struct Progress {
    /// Every delivery up to this one is on disk.
    synced_row: AtomicI64,
    /// The kernel tells of a failed write once, and later syncs succeed without it. So they prove nothing.
    in_doubt: AtomicBool,
}

pub struct Syncer {
    /// `None` if a commit is on disk when it returns.
    tickets: Option<mpsc::Sender<Ticket>>,
    progress: Arc<Progress>,
    newest_row: RowId,
    /// Whether something was committed after the last ticket.
    has_unsynced: bool,
}

impl Syncer {
    /// `newest_row` is no lower than any id in the store.
    pub fn start(log: Option<File>, newest_row: RowId) -> Result<Self> {
        let progress = Arc::new(Progress { synced_row: newest_row.into(), ..Progress::default() });
        let mut syncer = Self { tickets: None, progress: progress.clone(), newest_row, has_unsynced: false };
        if let Some(log) = log {
            // A killed process may have left commits that are not on disk yet.
            log.sync_data().map_err(|error| StoreError::Refused(format!("cannot sync the store's log: {error}")))?;
            let (tickets, waiting) = mpsc::channel();
            crate::tasks::spawn_vital_thread("store-syncer", move || run(&log, &waiting, &progress))
                .map_err(StoreError::Refused)?;
            syncer.tickets = Some(tickets);
        }
        Ok(syncer)
    }

    /// `newest_row` is the last delivery that the commit added, or 0.
    pub fn committed(&mut self, newest_row: RowId) {
        self.newest_row = self.newest_row.max(newest_row);
        self.has_unsynced = true;
    }

    pub fn is_synced(&self, row: RowId) -> bool {
        self.tickets.is_none() || row <= self.progress.synced_row.load(Ordering::Acquire)
    }

    pub fn after_sync(&mut self, then: AfterSync) {
        self.has_unsynced = false;
        let Some(tickets) = &self.tickets else { return then(Ok(())) };
        let _ = tickets.send(Ticket { newest_row: self.newest_row, then });
    }

    /// Syncs what nobody has waited for.
    pub fn catch_up(&mut self) {
        if self.has_unsynced {
            self.after_sync(Box::new(drop));
        }
    }

    pub fn is_in_doubt(&self) -> bool {
        self.progress.in_doubt.load(Ordering::Acquire)
    }

    /// To be called once the whole log has been written again, by a checkpoint.
    pub fn end_doubt(&self) {
        self.progress.in_doubt.store(false, Ordering::Release);
    }
}

fn run(log: &File, tickets: &mpsc::Receiver<Ticket>, progress: &Progress) {
    while let Ok(first) = tickets.recv() {
        let served: Vec<Ticket> = std::iter::once(first).chain(tickets.try_iter()).collect();
        let result = match log.sync_data() {
            Ok(()) if !progress.in_doubt.load(Ordering::Acquire) => Ok(()),
            Ok(()) => Err(StoreError::Failed("an earlier sync has failed".to_owned())),
            Err(error) => {
                crate::warn_calmly!(%error, "cannot sync the store, so events are refused");
                progress.in_doubt.store(true, Ordering::Release);
                Err(StoreError::Failed(format!("cannot sync: {error}")))
            }
        };
        for Ticket { newest_row, then } in served {
            progress.synced_row.fetch_max(newest_row, Ordering::Release);
            then(result.clone());
        }
    }
}
