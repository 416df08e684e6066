//! An event or an object is stored once, however many triggers take it.

use std::collections::HashMap;

use crate::support::database::{assert_counters_add_up, sql};
use crate::support::operator::cloud_event;
use crate::support::site::name_of;
use crate::support::*;
use crate::watched::{seen, watching};

on_both_stores!(
    a_wide_batch_is_stored_once_and_arrives_once_and_in_order,
    a_shared_event_stays_until_the_last_that_needs_it_is_done,
    triggers_that_are_behind_on_a_watch_each_get_their_own_changes,
);

#[tokio::test]
async fn fifty_triggers_on_a_watch_cost_little_more_than_one() {
    let (one, fifty) =
        tokio::join!(loads::selective_watchers(1, 500, "wchar"), loads::selective_watchers(50, 500, "wchar"));
    assert!(fifty.store_bytes < 2.0 * one.store_bytes, "{one:?} {fifty:?}");
    assert!(fifty.written_per_change < 2.0 * one.written_per_change, "{one:?} {fifty:?}");
}

#[tokio::test]
async fn a_post_reaches_500_triggers_once_each_with_postgres_far_away() {
    loads::fan_out_far_from_postgres(500).await;
}

async fn a_wide_batch_is_stored_once_and_arrives_once_and_in_order(store: StoreKind) {
    const TRIGGERS: usize = 30;
    const EVENTS: usize = 200;
    let (site, operator) = Site::started_on(store).await;
    site.receiver.drop_bodies();
    let spec = |_| json!({"url": site.receiver.url("t"), "eventTypes": ["e"], "suspend": true, "timeout": "2m"});
    site.triggers(&operator, "t", TRIGGERS, spec).await;
    let event = |n: usize| {
        let mut event = cloud_event("e", &n.to_string(), json!("x".repeat(15_000)));
        event["subject"] = (n % 5).to_string().into();
        event
    };
    let batch = Vec::from_iter((0..EVENTS - 1).map(event));
    assert_eq!(operator.try_batch(&batch).await.accepted()["deliveries"], TRIGGERS * (EVENTS - 1));
    operator.try_batch(&[event(EVENTS - 1)]).await.accepted();
    drop(operator);

    let operator = site.operator(&[]).await;
    assert_eq!(operator.metric("hookyard_backlog", "").await, (TRIGGERS * EVENTS) as f64);
    let stored =
        "SELECT (SELECT sum(length(data)) FROM payloads) + (SELECT coalesce(sum(length(event)), 0) FROM deliveries)";
    assert_eq!(sql(&site.store, stored).await, EVENTS as i64 * 15_002);
    each(0..TRIGGERS, async |n| site.edit(&format!("t-{n}"), json!({"suspend": false})).await).await;
    until!(operator.metric("hookyard_backlog", "").await == 0.0);

    let mut lines = HashMap::<_, Vec<usize>>::new();
    for request in site.receiver.all("t") {
        let n: usize = request.header("x-hookyard-event-id").parse().unwrap();
        lines.entry((request.header("x-hookyard-trigger").to_owned(), n % 5)).or_default().push(n);
    }
    assert_eq!(lines.len(), TRIGGERS * 5);
    for ((trigger, subject), numbers) in lines {
        assert_eq!(numbers, Vec::from_iter((subject..EVENTS).step_by(5)), "{trigger}");
    }
    let logged = sql(&site.store, "SELECT sum(length(record)) FROM attempts").await;
    assert!(logged < (TRIGGERS * EVENTS * 2000) as i64, "the logs have copies of the bodies: {logged} bytes");
    assert_counters_add_up(&site.store).await;
}

async fn a_shared_event_stays_until_the_last_that_needs_it_is_done(store: StoreKind) {
    let mut site = Site::private(store).await;
    let mut operator = site.operator(&["--attempt-log-limit=1"]).await;
    // The namespace is deleted in the end, so it cannot be the operator's own.
    site.kube.namespace("shop").await;
    for role in ["event-sender", "dead-letter-viewer"] {
        site.kube.bind(&format!("{}-{role}", site.instance), "", &site.namespace, "app").await;
    }
    (site.namespace, operator.api.namespace) = ("shop".to_owned(), "shop".to_owned());
    let spec = json!({"eventTypes": ["e"]});
    each(["refused", "taken", "deleted"], |name| site.trigger(name, spec.clone())).await;
    site.edit("deleted", json!({"suspend": true})).await;
    site.receiver.script(|request| Reply::status(if request.route() == "refused" { 400 } else { 200 }));
    let data = json!("x".repeat(50_000));
    operator.post("e", &data).await;
    site.settled("taken", 1, 0).await;
    site.kube.delete(&site.path("WebhookTrigger", "deleted")).await;
    let letters = site.dead_letters(2).await;
    assert_eq!(sql(&site.store, "SELECT count(*) FROM payloads").await, 1);
    assert_counters_add_up(&site.store).await;
    let logged = operator.attempts("taken", "").await.json();
    assert_eq!(text(&logged["items"][0]["request"]["body"]), &data.to_string()[..16_384]);

    site.receiver.answer(200);
    site.trigger("deleted", spec).await;
    for letter in &letters {
        site.request("FailedDelivery", name_of(letter), "replay", "1").await;
    }
    assert_eq!([site.receiver.all("refused")[1].json(), site.receiver.all("deleted")[0].json()], [data.clone(), data]);
    assert_counters_add_up(&site.store).await;
    site.kube.delete(&format!("/api/v1/namespaces/{}", site.namespace)).await;
    until!(sql(&site.store, "SELECT count(*) FROM queues").await == 0);
    assert_eq!(sql(&site.store, "SELECT (SELECT count(*) FROM payloads) + (SELECT count(*) FROM holds)").await, 0);
}

/// Changes during a pause may be merged. The middle state of `b` is kept only for as long as `late` needs it.
async fn triggers_that_are_behind_on_a_watch_each_get_their_own_changes(store: StoreKind) {
    let each_change = ["Update a 1>2", "Update b 1>2", "Update b 2>3", "Delete c >1", "Create d >1"];
    let merged = ["Update a 1>2", "Update b 1>3", "Delete c >1", "Create d >1"];
    tokio::join!(catch_up(store, ["early", "late"], &each_change), catch_up(store, ["late", "early"], &merged));
}

async fn catch_up(store: StoreKind, order: [&str; 2], told_to_early: &[&str]) {
    let (site, operator) = Site::started_on(store).await;
    let full = |include_existing: bool| {
        let entry = json!({"apiVersion": "v1", "kind": "ConfigMap", "includeExisting": include_existing});
        json!({"resources": [entry], "suspend": true, "delivery": {"maxBacklog": 1}})
    };
    let change = async |name: &str, value: &str| {
        let before = site.receiver.count("free");
        match value {
            "" => site.kube.delete(&site.path("ConfigMap", name)).await,
            _ => drop(site.config_map(name, value).await),
        }
        site.receiver.wait("free", before + 1).await;
    };
    site.trigger("free", watching("ConfigMap")).await;
    for name in ["a", "b", "c"] {
        change(name, "1").await;
    }
    site.trigger("early", full(false)).await;
    change("a", "2").await;
    change("b", "2").await;
    site.trigger("late", full(true)).await;
    change("b", "3").await;
    change("c", "").await;
    change("d", "1").await;
    drop(operator);

    let _operator = site.operator(&[]).await;
    for name in order {
        site.edit(name, json!({"suspend": false})).await;
        site.receiver.wait(name, if name == "early" { told_to_early.len() } else { 6 }).await;
    }
    let told = |route: &str| {
        let line = |request: &Received| {
            let data = request.json();
            let value = |state: &str| text(&data[state]["data"]["value"]).to_owned();
            format!(
                "{} {} {}>{}",
                text(&data["operation"]),
                name_of(&data["object"]),
                value("oldObject"),
                value("object")
            )
        };
        Vec::from_iter(site.receiver.all(route).iter().map(line))
    };
    assert_eq!(told("early"), told_to_early);
    assert_eq!(
        told("late"),
        ["Create c >1", "Create a >2", "Create b >2", "Update b 2>3", "Delete c >1", "Create d >1"]
    );
    seen(&site, "late").await;
    until!(sql(&site.store, "SELECT count(*) FROM objects WHERE name NOT LIKE '%/last-%'").await == 3);
}
