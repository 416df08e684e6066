//! Keeping delivered events, and sending them again.

use crate::support::database::{assert_counters_add_up, sql};
use crate::support::operator::cloud_event;
use crate::support::*;

on_both_stores!(
    a_resend_keeps_order_and_ids_and_outlives_a_kill,
    a_resent_event_that_fails_is_a_dead_letter_of_its_own,
    history_gives_way_to_posts_and_to_time,
);

async fn kept(site: &Site) -> i64 {
    sql(&site.store, "SELECT count(*) FROM history").await
}

async fn a_resend_keeps_order_and_ids_and_outlives_a_kill(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    site.trigger("t", json!({"history": {"retention": "1h"}, "delivery": {"maxBacklog": 40}})).await;
    site.trigger("plain", json!({"eventTypes": ["t"]})).await;
    let event = |n: usize| {
        let mut event = cloud_event("t", &format!("e{n}"), json!({"n": n, "pad": "x".repeat(n % 2 * 40_000)}));
        event["subject"] = "one".into();
        event
    };
    operator.try_batch(&Vec::from_iter((0..40).map(event))).await.accepted();
    site.settled("t", 40, 0).await;
    site.hookyard("test t", "").await.ok();
    site.settled("plain", 40, 0).await;
    assert_eq!(kept(&site).await, 40);
    let sent = || {
        Vec::from_iter(
            site.receiver
                .all("t")
                .iter()
                .map(|request| (request.header("webhook-id").to_owned(), request.body.clone())),
        )
    };
    let first = sent()[..40].to_vec();
    site.receiver.forget();

    site.edit("t", json!({"suspend": true})).await;
    site.annotate("WebhookTrigger", "t", "resend", r#"{"since": "1h"}"#).await;
    site.status_when("t", |status| status["deliveries"]["pending"] == 20).await;
    drop(operator);
    let _operator = site.operator(&[]).await;
    site.edit("t", json!({"suspend": false})).await;
    let status = site.request("WebhookTrigger", "t", "resend", r#"{"since": "1h"}"#).await;
    assert_eq!(status["requests"]["resend"]["message"], "resent 40 events: 40 delivered, 0 failed");
    assert!(sent() == first);

    for id in ["e7", &first[7].0] {
        assert_has(site.hookyard(&format!("resend t --event {id}"), "").await.ok(), "resent 1 event: 1 delivered");
    }
    assert!(sent()[40..] == [first[7].clone(), first[7].clone()]);
    assert_eq!(site.receiver.all("t")[41].header("x-hookyard-attempt"), "4");
    assert_has(site.hookyard("resend t --since 2h --until 1h", "").await.ok(), "resent 0 events");
    assert_has(site.hookyard("resend t --event none", "").await.failed(), "no such event");
    assert_has(site.hookyard("resend plain --since 1h", "").await.failed(), "set spec.history.retention");
    for (value, cause) in [
        ("all", "must be JSON"),
        ("{}", "needs since or eventId"),
        (r#"{"since": "1h", "event": "e7"}"#, "unknown field"),
        (r#"{"since": "1h"}"#, "was acted on"),
    ] {
        assert_has(&site.request("WebhookTrigger", "t", "resend", value).await["requests"]["resend"]["message"], cause);
    }
    assert_eq!((kept(&site).await, site.receiver.count("t")), (40, 42));
    assert_counters_add_up(&site.store).await;

    site.kube.delete(&site.path("WebhookTrigger", "t")).await;
    until!(kept(&site).await == 0);
}

async fn a_resent_event_that_fails_is_a_dead_letter_of_its_own(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    site.trigger("t", json!({"history": {"retention": "1h"}})).await;
    site.receiver.answer_in_turn([400, 200, 400].map(Reply::status));
    operator.post("t", 1).await;
    site.dead_letters(1).await;
    site.hookyard("replay --all", "").await.ok();
    assert_has(site.hookyard("resend t --since 1h", "").await.failed(), "0 delivered, 1 failed");
    let letters = site.dead_letters(2).await;
    assert_eq!(letters[0]["spec"]["deliveryId"], letters[1]["spec"]["deliveryId"]);
    assert_has(site.hookyard("replay --all", "").await.ok(), "1 delivered");
    assert_eq!(kept(&site).await, 1);
    assert_counters_add_up(&site.store).await;
}

async fn history_gives_way_to_posts_and_to_time(store: StoreKind) {
    let site = Site::on(store).await;
    let operator = site.operator(&["--max-namespace-bytes=4Mi", "--attempt-log-limit=10"]).await;
    site.trigger("t", json!({"history": {"retention": "1h"}})).await;
    site.receiver.drop_bodies();
    for n in 0..300 {
        operator.post("t", json!({"n": n, "pad": "x".repeat(20_000 + n % 2 * 30_000)})).await;
        site.receiver.wait("t", n + 1).await;
    }
    let status = site.settled("t", 300, 0).await;
    until!(operator.metric("hookyard_namespace_bytes", "").await <= 4.0 * MIB);
    assert!((80..125).contains(&kept(&site).await), "{}", kept(&site).await);
    assert_eq!(status["recentAttempts"].as_array().unwrap().len(), 10, "the log is smaller, and stays");

    site.trigger("stuck", json!({"suspend": true})).await;
    for _ in 0..38 {
        operator.post("stuck", json!("x".repeat(100_000))).await;
    }
    until!(kept(&site).await < 12);
    assert!(kept(&site).await > 0);

    site.edit("t", json!({"history": {"retention": "1s"}})).await;
    until!(kept(&site).await == 0);
    assert_counters_add_up(&site.store).await;
}
