//! Deleting the queries that their clients have left. It remembers none of them, so a flood takes no memory.

use std::time::{Duration, Instant};

use futures::StreamExt;
use kube::api::{DeleteParams, ListParams, ObjectMeta, Preconditions};
use kube::{Api, ResourceExt};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::api::DeliveryQuery;
use crate::cluster::{self, ApiError, Scope};
use crate::controller::leader::Leader;

const KEPT_SECONDS: i64 = 60;
const SWEEP_EVERY: Duration = Duration::from_secs(5);
const CALLS_AT_ONCE: usize = 4;

pub struct Sweeper {
    scope: Scope,
    has_work: Notify,
    /// The newest query's time in Unix seconds, and when it was seen. The cluster's clock may not be this machine's.
    newest: Mutex<Option<(i64, Instant)>>,
}

fn made_at(metadata: &ObjectMeta) -> i64 {
    metadata.creation_timestamp.as_ref().map_or(0, |time| time.0.as_second())
}

impl Sweeper {
    pub fn new(scope: Scope) -> Self {
        Self { scope, has_work: Notify::new(), newest: Mutex::default() }
    }

    pub fn note(&self, query: &DeliveryQuery) {
        if made_at(&query.metadata) > self.cluster_time() {
            *self.newest.lock() = Some((made_at(&query.metadata), Instant::now()));
        }
        self.has_work.notify_one();
    }

    /// It is at least this.
    fn cluster_time(&self) -> i64 {
        self.newest.lock().map_or(0, |(time, seen)| time + seen.elapsed().as_secs() as i64)
    }

    pub async fn run(&self, leader: &Leader) {
        loop {
            self.has_work.notified().await;
            tokio::time::sleep(SWEEP_EVERY).await;
            match Box::pin(self.sweep(leader)).await {
                Ok(0) | Err(ApiError { code: Some(403 | 404), .. }) => {}
                Ok(_) | Err(_) => self.has_work.notify_one(),
            }
        }
    }

    /// Returns how many there were.
    async fn sweep(&self, leader: &Leader) -> Result<usize, ApiError> {
        let (mut params, mut found) = (ListParams::default().limit(100), 0);
        loop {
            let mut page =
                cluster::call(self.scope.api::<DeliveryQuery>(&leader.client).list_metadata(&params)).await?;
            page.items.retain(|query| query.metadata.deletion_timestamp.is_none());
            found += page.items.len();
            page.items.retain(|query| made_at(&query.metadata) + KEPT_SECONDS <= self.cluster_time());
            let deleting = futures::stream::iter(page.items).for_each_concurrent(CALLS_AT_ONCE, |query| async move {
                let api =
                    Api::<DeliveryQuery>::namespaced(leader.client.clone(), &query.namespace().unwrap_or_default());
                let own =
                    DeleteParams::default().preconditions(Preconditions { uid: query.uid(), resource_version: None });
                match leader.write(api.delete(&query.name_any(), &own)).await {
                    Ok(_) | Err(ApiError { code: Some(404 | 409), .. }) => {}
                    Err(error) => crate::warn_calmly!(%error, "cannot delete a DeliveryQuery"),
                }
            });
            deleting.await;
            params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                return Ok(found);
            }
        }
    }
}
