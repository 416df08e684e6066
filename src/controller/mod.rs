//! The Kubernetes side.
//!
//! Every replica loads triggers and Secrets, and prepares each trigger for sending. The leader also does whatever
//! writes to the cluster or must happen once: status, requests, sources, FailedDeliveries and clearing up.

mod dead_letters;
mod events;
mod janitor;
pub mod keys;
mod leader;
mod lease;
mod loader;
mod prepare;
mod reconcile;
mod requests;
mod secrets;
mod signing_secret;
mod status;

use std::sync::Arc;

use hmac::Hmac;
use kube::Client;
use sha2::Sha256;

pub use leader::lead;
pub use loader::load;
pub use secrets::SecretCache;

use crate::cluster::Scope;
use crate::delivery::Outbound;
use crate::metrics::Metrics;
use crate::registry::Registry;
use crate::store::Store;

pub struct Context {
    pub client: Client,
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
