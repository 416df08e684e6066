//! Syncing SQLite's log on a thread of its own, and then doing what waited for that.

use std::fs::File;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};

use crate::store::{Result, StoreError};

/// It is told whether all that was committed before it is on disk.
pub type AfterSync = Box<dyn FnOnce(Result<()>) + Send>;

pub struct Syncer {
    /// `None` if a commit is on disk when it returns.
    tickets: Option<mpsc::Sender<AfterSync>>,
    /// The kernel tells of a failed write once, and later syncs succeed without it. So they prove nothing.
    in_doubt: Arc<AtomicBool>,
    /// Whether something was committed after the last ticket.
    has_unsynced: bool,
}

impl Syncer {
    pub fn start(log: Option<File>) -> Result<Self> {
        let in_doubt = Arc::<AtomicBool>::default();
        let mut syncer = Self { tickets: None, in_doubt: in_doubt.clone(), has_unsynced: false };
        if let Some(log) = log {
            // A killed process may have left commits that are not on disk yet.
            log.sync_data().map_err(|error| StoreError::Refused(format!("cannot sync the store's log: {error}")))?;
            let (tickets, waiting) = mpsc::channel();
            crate::tasks::spawn_vital_thread("store-syncer", move || run(&log, &waiting, &in_doubt))
                .map_err(StoreError::Refused)?;
            syncer.tickets = Some(tickets);
        }
        Ok(syncer)
    }

    pub fn committed(&mut self) {
        self.has_unsynced = true;
    }

    pub fn after_sync(&mut self, then: AfterSync) {
        self.has_unsynced = false;
        let Some(tickets) = &self.tickets else { return then(Ok(())) };
        let _ = tickets.send(then);
    }

    /// Syncs what nobody has waited for.
    pub fn catch_up(&mut self) {
        if self.has_unsynced {
            self.after_sync(Box::new(drop));
        }
    }

    pub fn is_in_doubt(&self) -> bool {
        self.in_doubt.load(Ordering::Acquire)
    }

    /// To be called once the whole log has been written again, by a checkpoint.
    pub fn end_doubt(&self) {
        self.in_doubt.store(false, Ordering::Release);
    }
}

fn run(log: &File, tickets: &mpsc::Receiver<AfterSync>, in_doubt: &AtomicBool) {
    while let Ok(first) = tickets.recv() {
        let served: Vec<AfterSync> = std::iter::once(first).chain(tickets.try_iter()).collect();
        let result = match log.sync_data() {
            Ok(()) if !in_doubt.load(Ordering::Acquire) => Ok(()),
            Ok(()) => Err(StoreError::Failed("an earlier sync has failed".to_owned())),
            Err(error) => {
                crate::warn_calmly!(%error, "cannot sync the store, so events are refused");
                in_doubt.store(true, Ordering::Release);
                Err(StoreError::Failed(format!("cannot sync: {error}")))
            }
        };
        for then in served {
            then(result.clone());
        }
    }
}
