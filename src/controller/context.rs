//! What all of the controller's tasks share.

use std::collections::HashMap;
use std::sync::Arc;

use hmac::Hmac;
use kube::Client;
use parking_lot::RwLock;
use sha2::Sha256;

use crate::cluster::Scope;
use crate::delivery::Outbound;
use crate::metrics::Metrics;
use crate::registry::Registry;
use crate::store::Store;
use crate::trigger::credentials::UsableSecret;

pub struct Context {
    pub client: Client,
    /// For triggers' watches. It retries nothing by itself, so that they learn why a kind cannot be read.
    pub watch_client: Client,
    pub store: Store,
    pub registry: Arc<Registry>,
    pub secrets: SecretCache,
    pub outbound: Arc<Outbound>,
    pub metrics: Arc<Metrics>,
    pub scopes: Vec<Scope>,
    /// The operator's own namespace.
    pub namespace: String,
    /// Names this installation's Lease and keys.
    pub instance: String,
    /// Names this process, in the Lease and in Events.
    pub identity: String,
    pub max_dead_letters: i64,
    pub digest_key: Hmac<Sha256>,
}

/// A namespace and a name.
pub type Key = (String, String);

#[derive(Default)]
pub struct SecretCache(pub RwLock<HashMap<Key, Arc<UsableSecret>>>);

impl SecretCache {
    pub fn get(&self, namespace: &str, name: &str) -> Option<Arc<UsableSecret>> {
        self.0.read().get(&(namespace.to_owned(), name.to_owned())).cloned()
    }
}
