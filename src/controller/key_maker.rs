//! Getting a trigger its generated key, in a task of its own: an admission webhook that hangs must hold up no status.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::leader::Leader;
use super::signing_secret;
use crate::registry::Entry;
use crate::tasks::{Task, spawn_vital};
use crate::trigger::Problem;

const RETRY_DELAY: Duration = Duration::from_secs(2);
static TURNS: Semaphore = Semaphore::const_new(16);

/// It keeps trying until it is dropped.
pub struct KeyMaker {
    problem: Arc<Mutex<Option<Problem>>>,
    _task: Task,
}

impl KeyMaker {
    pub fn start(leader: Arc<Leader>, entry: Arc<Entry>, name: String) -> Self {
        let problem = Arc::<Mutex<Option<Problem>>>::default();
        let shared = problem.clone();
        let trying = async move {
            loop {
                let turn = TURNS.acquire().await;
                let problem = Box::pin(signing_secret::ensure(&leader, &entry, &name)).await.err();
                drop(turn);
                if std::mem::replace(&mut *shared.lock(), problem.clone()) != problem {
                    entry.reconcile.notify_one();
                }
                tokio::time::sleep(RETRY_DELAY).await;
            }
        };
        Self { problem, _task: spawn_vital("signing key", trying) }
    }

    /// `Ok` while the key is on its way to the cache.
    pub fn progress(&self) -> Result<(), Problem> {
        self.problem.lock().clone().map_or(Ok(()), Err)
    }
}
