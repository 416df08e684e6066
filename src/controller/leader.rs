//! The leader, as its duties see it.
//!
//! A leader that was paused and wakes is stopped twice over. The store refuses its old term. And before each write to
//! the cluster it checks that its Lease is still fresh, and the write names the resource version that it last saw.

use std::ops::Deref;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;

use super::Context;
use crate::cluster::{self, ApiError};
use crate::source::watched::Hub;
use crate::store::{Queues, Term};

pub struct Leader {
    pub context: Arc<Context>,
    pub term: Term,
    pub hub: Arc<Hub>,
    /// `None` if there is no Lease, because the store admits one process.
    pub trusted_until: Arc<Mutex<Option<Instant>>>,
    pub store_health: Mutex<StoreHealth>,
}

/// How the store has been for long enough to tell every trigger.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum StoreHealth {
    #[default]
    Well,
    Full,
    Down,
}

impl Deref for Leader {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.context
    }
}

impl Leader {
    /// Makes a call that changes the cluster.
    pub fn write<T>(
        &self,
        request: impl Future<Output = kube::Result<T>>,
    ) -> impl Future<Output = Result<T, ApiError>> {
        self.write_within(cluster::CALL_LIMIT, request)
    }

    pub fn write_within<T>(
        &self,
        limit: Duration,
        request: impl Future<Output = kube::Result<T>>,
    ) -> impl Future<Output = Result<T, ApiError>> {
        let call = cluster::call_within(limit, request);
        async move {
            if self.trusted_until.lock().is_some_and(|until| until <= Instant::now()) {
                return Err(ApiError { code: None, message: "this replica's Lease has run out".to_owned() });
            }
            call.await
        }
    }
}

/// Every queue, as last read from the store.
pub type Survey = watch::Receiver<Queues>;
