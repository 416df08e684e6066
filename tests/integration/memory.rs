//! Memory under the heaviest loads that the limits allow, and how open requests share it.

use crate::support::loads::Heavy;
use crate::support::*;

async fn assert_bounded(load: Heavy) {
    let peak = load.peak_memory().await;
    assert!(peak < 256.0, "{load:?} took {peak} MiB");
}

#[tokio::test]
async fn rendered_bodies_count() {
    assert_bounded(Heavy::LargeRenderings).await;
}

#[tokio::test]
async fn one_event_is_held_once_for_all_its_triggers() {
    assert_bounded(Heavy::OneLargeEventForManyTriggers).await;
}

#[tokio::test]
async fn triggers_that_each_hold_one_large_event_count() {
    assert_bounded(Heavy::LargeEventsForManyTriggers).await;
}

#[tokio::test]
async fn connections_count() {
    assert_bounded(Heavy::ManyOpenRequests).await;
}

#[tokio::test]
async fn list_pages_count() {
    assert_bounded(Heavy::LargeWatchedObjects).await;
}

#[tokio::test]
async fn a_healthy_trigger_keeps_its_share_beside_four_hung_ones() {
    let (site, operator) = Site::started().await;
    site.receiver.script(|_| Reply::held());
    let hung = json!({"url": site.receiver.url("hung"), "eventTypes": ["e"], "timeout": "2m", "delivery": {"maxInFlight": 1024}});
    site.triggers(&operator, "hung", 4, |_| hung.clone()).await;
    site.trigger("well", json!({"timeout": "2m"})).await;
    operator.post_many("e", 0..2000).await;
    site.receiver.wait("hung", 1500).await;
    operator.post_many("well", 0..100).await;
    site.receiver.wait("well", 32).await;
    assert_eq!(operator.metric("hookyard_attempts_total", "").await, 0.0, "no request has ended to make room");
    site.receiver.release();
    site.settled("well", 100, 0).await;
    until!(operator.metric("hookyard_backlog", "").await == 0.0);
    assert_eq!((site.receiver.count("hung"), site.receiver.most_open("well")), (8000, 32));
}
