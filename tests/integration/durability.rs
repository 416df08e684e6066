//! What waits for the disk, and what a wrong clock can do.

use crate::support::*;
use crate::watched::watching;

async fn started() -> (Site, Machine, Operator) {
    let site = Site::new().await;
    let machine = Machine::new(&site);
    let operator = machine.operator(&site, &[]).await;
    (site, machine, operator)
}

#[tokio::test]
async fn a_202_waits_for_the_sync_and_no_webhook_does() {
    let (site, machine, operator) = started().await;
    site.trigger("old", json!({})).await;
    site.trigger("new", json!({})).await;
    site.trigger("watched", watching("ConfigMap")).await;
    site.receiver.answer_in_turn([Reply::held()]);
    for n in 0..20 {
        operator.post("old&subject=s", n).await;
    }
    site.receiver.wait("old", 1).await;

    machine.set(Dial::SyncsHang, 1);
    let api = operator.api.clone();
    let posting = tokio::spawn(async move { api.try_post("new", "1").await });
    site.receiver.wait("new", 1).await;
    site.receiver.release();
    site.receiver.wait("old", 20).await;
    for count in 1..=3 {
        site.config_map("c", &count.to_string()).await;
        site.receiver.wait("watched", count).await;
    }
    assert!(!posting.is_finished());
    machine.set(Dial::SyncsHang, 0);
    posting.await.unwrap().accepted();
}

#[tokio::test]
async fn nothing_is_acknowledged_while_syncs_fail() {
    let (site, machine, operator) = started().await;
    site.trigger("t", json!({})).await;
    let event = [operator::cloud_event("t", "1", json!(1))];
    machine.set(Dial::SyncsFail, 1);
    for _ in 0..3 {
        operator.try_batch(&event).await.refused(503, "store");
    }
    until!(operator.metric("hookyard_store_up", "").await == 0.0);
    machine.set(Dial::SyncsFail, 0);
    until!(operator.try_batch(&event).await.status == 202);
    site.settled("t", 1, 0).await;
    until!(operator.metric("hookyard_store_up", "").await == 1.0);
}

#[tokio::test]
async fn rates_retries_and_pauses_go_on_when_the_clock_steps_back() {
    let (site, machine, operator) = started().await;
    site.trigger("paced", json!({"delivery": {"ratePerSecond": 5}})).await;
    site.trigger("retried", json!({"retry": {"schedule": ["2s"]}})).await;
    site.trigger("paused", json!({"retry": {"schedule": ["10ms"]}})).await;
    site.receiver.script(|request| match (request.route(), request.header("x-hookyard-attempt")) {
        ("retried", "1") => Reply::status(500),
        ("paused", "1") => Reply::status(429).with("retry-after", 2),
        _ => Reply::status(200),
    });
    // Certificates are checked against this clock too, so it goes forward first.
    machine.set(Dial::ClockSeconds, 7200);
    operator.post_many("paced", 0..20).await;
    each(["retried", "paused"], |name| operator.post(name, "1")).await;
    until!(operator.metric("hookyard_attempts_total", "failure").await == 2.0);
    site.receiver.wait("paced", 3).await;
    machine.set(Dial::ClockSeconds, 3600);
    for (route, count) in [("paced", 10), ("retried", 2), ("paused", 2)] {
        site.receiver.wait(route, count).await;
    }

    operator.stop().await;
    machine.set(Dial::ClockSeconds, 0);
    let _operator = machine.operator(&site, &[]).await;
    site.settled("paced", 20, 0).await;
}
