//! Sharing watches: there is one for each kind and scope, for as long as it has a subscriber.

use std::collections::HashMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};

use hmac::Hmac;
use kube::Client;
use parking_lot::Mutex;
use sha2::Sha256;

use super::feed::Feed;
use super::kind::Kind;
use super::namespaces::Namespaces;
use super::shared::{Members, SharedWatch};
use super::stream::Turns;
use super::subscriber::Subscriber;
use crate::cluster::Scope;
use crate::source::{Health, Sink};
use crate::tasks::{Task, spawn_vital};

pub struct Hub {
    pub client: Client,
    pub sink: Sink,
    /// The namespaces that the operator serves.
    pub scopes: Vec<Scope>,
    pub(super) namespaces: Arc<Namespaces>,
    digest_key: Hmac<Sha256>,
    turns: Turns,
    watches: Mutex<HashMap<(Kind, Scope), Weak<Running>>>,
}

struct Running {
    members: Arc<Members>,
    _task: Task,
}

/// Dropping it ends the subscription, and the watch with the last one.
pub struct Subscription {
    running: Arc<Running>,
    subscriber: Arc<Subscriber>,
}

impl Subscription {
    pub fn health(&self) -> Health {
        self.subscriber.health()
    }

    /// Has the watch look again at what its subscribers need.
    pub fn wake(&self) {
        self.running.members.changed.notify_one();
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.subscriber.closed.store(true, Ordering::Relaxed);
        self.running.members.subscribers.lock().retain(|other| !Arc::ptr_eq(other, &self.subscriber));
        self.running.members.changed.notify_one();
    }
}

impl Hub {
    pub fn new(client: Client, sink: Sink, scopes: Vec<Scope>, digest_key: Hmac<Sha256>) -> Self {
        let namespaces = Arc::new(Namespaces::new(client.clone(), scopes.clone(), sink.metrics.failures.load.clone()));
        Self { client, sink, scopes, namespaces, digest_key, turns: Turns::default(), watches: Mutex::default() }
    }

    pub(super) fn subscribe(&self, kind: &Kind, scope: &Scope, subscriber: Subscriber) -> Subscription {
        let mut watches = self.watches.lock();
        watches.retain(|_, running| running.strong_count() > 0);
        let slot = watches.entry((kind.clone(), scope.clone())).or_default();
        let running = slot.upgrade().unwrap_or_else(|| {
            let members = Arc::<Members>::default();
            let feed = Feed::new(self.sink.clone(), self.turns.clone(), kind, scope);
            let (client, digest_key) = (self.client.clone(), self.digest_key.clone());
            let watch = SharedWatch::new(client, digest_key, kind.clone(), scope.clone(), members.clone(), feed);
            Arc::new(Running { members, _task: spawn_vital("watch", watch.run()) })
        });
        *slot = Arc::downgrade(&running);
        let subscriber = Arc::new(subscriber);
        running.members.subscribers.lock().push(subscriber.clone());
        running.members.changed.notify_one();
        Subscription { running, subscriber }
    }
}
