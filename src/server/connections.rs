//! The open connections. When there are too many, the oldest goes, and first those that have shown no good token.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::task::AbortHandle;

const MAX_UNTRUSTED: usize = 1024;
const MAX_TRUSTED: usize = 2048;

/// Connections by age.
#[derive(Default)]
struct Open {
    untrusted: BTreeMap<u64, AbortHandle>,
    trusted: BTreeMap<u64, AbortHandle>,
}

fn insert(
    connections: &mut BTreeMap<u64, AbortHandle>,
    id: u64,
    task: AbortHandle,
    limit: usize,
) -> Option<AbortHandle> {
    let evicted = (connections.len() >= limit).then(|| connections.pop_first()).flatten();
    connections.insert(id, task);
    evicted.map(|(_, task)| task)
}

#[derive(Default)]
pub struct Connections(Arc<Mutex<Open>>);

impl Connections {
    /// Lists the task that `spawn` starts for a connection. Ids must rise.
    pub fn add(&self, id: u64, spawn: impl FnOnce(Connection) -> AbortHandle) {
        // The lock is held over the spawn, so that the task cannot end before it is listed.
        let mut open = self.0.lock();
        let task = spawn(Connection { id, trusted: AtomicBool::new(false), open: self.0.clone() });
        let evicted = insert(&mut open.untrusted, id, task, MAX_UNTRUSTED);
        drop(open);
        if let Some(task) = evicted {
            task.abort();
        }
    }
}

pub struct Connection {
    id: u64,
    trusted: AtomicBool,
    open: Arc<Mutex<Open>>,
}

impl Connection {
    pub fn trust(&self) {
        if !self.trusted.swap(true, Ordering::Relaxed) {
            let mut open = self.open.lock();
            let evicted =
                open.untrusted.remove(&self.id).and_then(|task| insert(&mut open.trusted, self.id, task, MAX_TRUSTED));
            drop(open);
            evicted.inspect(|task| task.abort());
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let mut open = self.open.lock();
        open.untrusted.remove(&self.id);
        open.trusted.remove(&self.id);
    }
}
