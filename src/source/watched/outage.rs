//! Deciding when a kind that cannot be read is worth a trigger's status.

use std::time::Duration;

use kube::Client;
use tokio::time::Instant;

use crate::cluster::{self, ApiError};

/// A restart of an API server, or a new CRD, causes errors for less than this.
const GRACE: Duration = Duration::from_secs(5);
const PROBE_LIMIT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Outage {
    since: Option<Instant>,
    is_on: bool,
}

impl Outage {
    /// Takes note of a try that began at `began` and failed. Returns what to tell, if it is time to.
    ///
    /// Time in which the whole API server is away does not count: no status could be written until that is over.
    pub async fn note(&mut self, client: &Client, began: Instant, error: &ApiError) -> Option<String> {
        self.is_on = true;
        if error.code.is_none() && cluster::call_within(PROBE_LIMIT, client.apiserver_version()).await.is_err() {
            self.since = None;
            return None;
        }
        let has_lasted = self.since.get_or_insert(began).elapsed() >= GRACE;
        has_lasted.then(|| format!("the watch waits, and catches up once this is over: {error}"))
    }

    pub fn is_on(&self) -> bool {
        self.is_on
    }
}
