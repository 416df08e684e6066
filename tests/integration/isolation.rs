//! Limits that keep one trigger or namespace from harming another.

use crate::support::operator::cloud_event;
use crate::support::site::condition;
use crate::support::*;

on_both_stores!(a_hung_receiver_holds_up_nobody_else, a_full_trigger_refuses_a_post_whole);

async fn a_hung_receiver_holds_up_nobody_else(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    site.trigger("hung", json!({"timeout": "2m", "delivery": {"maxInFlight": 7}})).await;
    site.trigger("well", json!({})).await;
    site.receiver.script(|request| if request.route() == "hung" { Reply::held() } else { Reply::status(200) });
    operator.post_many("hung", 0..5000).await;
    site.receiver.wait("hung", 7).await;
    each(0..100, |n| operator.post("well", n)).await;
    site.settled("well", 100, 0).await;
    assert_eq!(site.receiver.count("hung"), 7);

    site.receiver.release();
    site.settled("hung", 5000, 0).await;
    assert_eq!((site.receiver.count("hung"), site.receiver.most_open("hung")), (5000, 7));
}

#[tokio::test]
async fn a_rate_spaces_requests_and_suspend_keeps_them() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({"suspend": true, "delivery": {"ratePerSecond": 2.5}})).await;
    operator.post_many("t", 0..6).await;
    let status = site.status_when("t", |status| status["deliveries"]["pending"] == 6).await;
    assert_eq!((text(&condition(&status, "Delivering")["reason"]), site.receiver.count("t")), ("Suspended", 0));
    let resumed = Instant::now();
    site.edit("t", json!({"suspend": false})).await;
    for (n, request) in site.receiver.wait("t", 6).await.iter().enumerate() {
        assert!(
            request.at - resumed + Duration::from_millis(10) >= Duration::from_millis(400) * n as u32,
            "request {n} came early"
        );
    }
}

async fn a_full_trigger_refuses_a_post_whole(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    site.trigger("small", json!({"eventTypes": ["e"], "suspend": true, "delivery": {"maxBacklog": 3}})).await;
    site.trigger("large", json!({"eventTypes": ["e", "f"]})).await;
    let batch = |ids: &[&str]| Vec::from_iter(ids.iter().map(|id| cloud_event("e", id, json!(id))));
    operator.try_batch(&batch(&["1", "2"])).await.accepted();
    operator.try_batch(&batch(&["3", "4"])).await.refused(429, "trigger small is full");
    assert_eq!(operator.try_batch(&batch(&["3"])).await.accepted()["deliveries"], 2);
    assert_eq!(operator.try_batch(&batch(&["3"])).await.accepted()["duplicates"], 1);
    operator.post("f", "5").await;
    site.settled("large", 4, 0).await;

    site.edit("small", json!({"suspend": false})).await;
    site.settled("small", 3, 0).await;
    assert_eq!(operator.try_batch(&batch(&["4"])).await.accepted()["deliveries"], 2);
}

#[tokio::test]
async fn a_full_namespace_takes_events_again_when_there_is_room() {
    let site = Site::new().await;
    let operator = site.operator(&["--max-namespace-bytes=100Ki"]).await;
    site.trigger("a", json!({"suspend": true})).await;
    site.trigger("b", json!({})).await;
    let data = json!("x".repeat(60_000));
    operator.post("a", &data).await;
    operator.try_post("b", &data).await.refused(429, "--max-namespace-bytes");
    site.edit("a", json!({"suspend": false})).await;
    site.settled("a", 1, 0).await;
    operator.post("b", &data).await;
}

#[tokio::test]
async fn delivering_follows_the_destination() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({"retry": {"backoff": {"limit": 1000, "initial": "200ms", "factor": 1}}})).await;
    site.receiver.answer(502);
    operator.post("t", "1").await;
    let failing = site.status_when("t", |status| condition(status, "Delivering")["status"] == "False").await;
    assert_has(&condition(&failing, "Delivering")["message"], "HTTP 502");
    assert_eq!(condition(&failing, "Ready")["status"], "True");
    site.receiver.answer(200);
    assert_eq!(condition(&site.settled("t", 1, 0).await, "Delivering")["status"], "True");
}
