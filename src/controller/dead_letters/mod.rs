//! FailedDeliveries, kept in step with the store's dead letters.
//!
//! One task does both directions, so that it never mistakes its own deletion of an object for a user's.

mod inbound;
mod object;
mod outbound;
mod refusals;
mod room;
mod write;

use std::sync::Arc;
use std::time::Duration;

use futures::{FutureExt, StreamExt};
use kube::core::PartialObjectMeta;

use super::leader::{Leader, Survey};
use crate::api::FailedDelivery;
use crate::cluster;
use crate::tasks::persist;

const EVENTS_AT_ONCE: usize = 200;
const RETRY_DELAY: Duration = Duration::from_secs(1);

pub async fn run(leader: Arc<Leader>, mut survey: Survey) {
    // Only metadata is watched, and none of it is kept: the objects hold payloads.
    let watches = leader.scopes.clone().into_iter().map(|scope| {
        let (api, failures) = (scope.api(&leader.client), leader.metrics.failures.dead_letters.clone());
        let events = cluster::watch::endless::<PartialObjectMeta<FailedDelivery>>(api, Default::default(), failures);
        events.filter_map(move |event| std::future::ready(event.ok().map(|event| (scope.clone(), event)))).boxed()
    });
    let mut events = futures::stream::select_all(watches).ready_chunks(EVENTS_AT_ONCE);
    let (inbound, mut outbound) = (inbound::Inbound::new(leader.clone()), outbound::Outbound::new(leader.clone()));
    let mut busy = false;
    loop {
        let chunk = match busy {
            true => events.next().now_or_never().flatten(),
            false => tokio::select! {
                chunk = events.next() => chunk,
                _ = survey.changed() => None,
            },
        };
        if let Some(chunk) = chunk {
            persist("take in changes to FailedDeliveries", || inbound.take(&chunk)).await;
        }
        busy = false;
        if survey.borrow_and_update().iter().any(|queue| queue.state.letters.all > 0) {
            match outbound.step().await {
                Ok(more) => busy = more,
                Err(error) => {
                    leader.metrics.failures.dead_letters.inc();
                    crate::warn_calmly!(%error, "dead letters wait in the store until their FailedDeliveries can be written");
                    tokio::time::sleep(RETRY_DELAY).await;
                }
            }
        }
    }
}
