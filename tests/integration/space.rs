//! A store that runs out of room, and what a namespace is charged for.

use std::collections::HashSet;

use crate::support::alerts::assert_alert;
use crate::support::database::{assert_counters_add_up, sql};
use crate::support::operator::cloud_event;
use crate::support::*;

on_both_stores!(
    a_store_at_its_limit_refuses_events_and_drains,
    the_log_gives_way_and_never_causes_a_429,
    a_failure_outlasts_a_thousand_successes,
);

const CAPACITY: i64 = 40 << 20;

/// A trigger whose receiver is down, and whose retries never run out.
async fn outage(site: &Site) {
    site.receiver.drop_bodies();
    site.receiver.answer(503);
    site.trigger("t", json!({"retry": {"backoff": {"limit": 1000, "initial": "5s", "factor": 1}}})).await;
}

/// Posts until the store is full. Returns how many events it took, and the last metrics before it refused one.
async fn fill(operator: &Operator) -> (usize, String) {
    let (mut count, mut metrics) = (0, String::new());
    loop {
        let before = operator.get("/metrics").await.body;
        let event = |n: usize| cloud_event("t", &n.to_string(), json!("x".repeat(9000)));
        let answer = operator.try_batch(&Vec::from_iter((count..count + 20).map(event))).await;
        if answer.status != 202 {
            answer.refused(503, "out of space");
            return (count, metrics);
        }
        (count, metrics) = (count + 20, before);
    }
}

async fn assert_drains(site: &Site, operator: &Operator, count: usize) {
    site.receiver.forget();
    site.receiver.answer(200);
    until!(operator.metric("hookyard_backlog", "").await == 0.0, "{}", site.logs());
    let arrived = site.receiver.all("t");
    let ids = HashSet::<&str>::from_iter(arrived.iter().map(|request| request.header("x-hookyard-event-id")));
    assert_eq!(ids.len(), count);
    until!(operator.try_post("t", "1").await.status == 202, "{}", site.logs());
    until!(operator.metric("hookyard_store_up", "").await == 1.0);
    assert_counters_add_up(&site.store).await;
}

#[tokio::test]
async fn intake_stops_before_the_volume_is_full_and_an_alert_comes_first() {
    let site = Site::new().await;
    let machine = Machine::new(&site);
    machine.set(Dial::Capacity, CAPACITY);
    machine.set(Dial::AdmitsCapacity, 1);
    let operator = machine.operator(&site, &[]).await;
    outage(&site).await;
    assert_alert(&site, &operator.get("/metrics").await.body, "HookyardStoreFillsUp", false).await;
    let (count, before) = fill(&operator).await;
    assert!(count * 9000 > CAPACITY as usize / 3, "it took only {count}");
    assert_alert(&site, &before, "HookyardStoreFillsUp", true).await;
    assert_alert(&site, &before, "HookyardStoreFull", false).await;

    // The log gives way, so there may be room for a few more.
    let mut full;
    until!({
        operator.try_post("t", json!("x".repeat(100_000))).await;
        full = operator.get("/metrics").await.body;
        full.contains("\nhookyard_store_full 1")
    });
    assert_has(&full, "\nhookyard_store_up 0");
    assert_alert(&site, &full, "HookyardStoreFull", true).await;
    let count = operator.metric("hookyard_events_total", "accepted").await as usize;
    drop(operator);
    assert_drains(&site, &machine.operator(&site, &[]).await, count).await;
}

#[tokio::test]
async fn no_post_is_refused_while_the_log_makes_up_for_room_that_went_at_once() {
    let site = Site::new().await;
    let machine = Machine::new(&site);
    machine.set(Dial::Capacity, 10 * CAPACITY);
    machine.set(Dial::AdmitsCapacity, 1);
    let operator = machine.operator(&site, &[]).await;
    site.receiver.drop_bodies();
    site.trigger("t", json!({})).await;
    site.trigger("waiting", json!({"suspend": true})).await;
    // This fills the attempt log and SQLite's own, and leaves few free pages.
    for first in (0..1200).step_by(20) {
        let event = |n: usize| cloud_event("t", &n.to_string(), json!("x".repeat(9000)));
        operator.try_batch(&Vec::from_iter((first..first + 20).map(event))).await.accepted();
        site.receiver.wait("t", first + 20).await;
    }
    site.settled("t", 1200, 0).await;
    let logged = async || sql(&site.store, "SELECT count(*) FROM attempts").await;
    let before = logged().await;

    machine.set(Dial::Capacity, machine::folder_bytes(&site.store) + (1 << 20));
    let post_meanwhile = async |_| {
        while logged().await > before - 150 {
            operator.post("waiting", "1").await;
        }
    };
    each(0..8, post_meanwhile).await;
}

#[tokio::test]
async fn a_log_that_had_nothing_to_give_gives_what_it_has_gained_since() {
    let site = Site::new().await;
    let operator = site.operator(&["--max-store-bytes=8Mi"]).await;
    site.trigger("t", json!({})).await;
    site.trigger("waiting", json!({"suspend": true})).await;
    // This leaves less than the log should keep free, and the log empty.
    while operator.metric("hookyard_store_free_bytes", "").await > 100_000.0 {
        operator.post("waiting", json!("x".repeat(15_000))).await;
    }
    let waiting = async || sql(&site.store, "SELECT count(*) FROM deliveries").await;
    let before = waiting().await;
    for _ in 0..40 {
        operator.post("t", json!("x".repeat(20_000))).await;
        until!(waiting().await == before);
    }
    assert_eq!(site.receiver.count("t"), 40);
}

/// As under a quota, or on a file system that others write to.
#[tokio::test]
async fn a_volume_that_is_full_without_warning_drains_too() {
    for restart in [false, true] {
        let site = Site::new().await;
        let machine = Machine::new(&site);
        machine.set(Dial::Capacity, CAPACITY);
        let mut operator = machine.operator(&site, &[]).await;
        outage(&site).await;
        let (count, _) = fill(&operator).await;
        machine.set(Dial::Capacity, machine::folder_bytes(&site.store));
        if restart {
            drop(operator);
            operator = machine.operator(&site, &[]).await;
        }
        site.receiver.forget();
        site.receiver.wait("t", count).await;
        assert_drains(&site, &operator, count).await;
    }
}

async fn a_store_at_its_limit_refuses_events_and_drains(store: StoreKind) {
    let site = Site::on(store).await;
    let operator = site.operator(&["--max-store-bytes=8Mi"]).await;
    outage(&site).await;
    let (count, before) = fill(&operator).await;
    assert!((600..1000).contains(&count), "it took {count}");
    assert_alert(&site, &before, "HookyardStoreFillsUp", true).await;
    assert_drains(&site, &operator, count).await;
}

#[tokio::test]
async fn a_namespace_is_charged_what_it_takes_on_disk() {
    let site = Site::new().await;
    let operator = site.operator(&["--max-namespace-bytes=1Gi"]).await;
    site.receiver.drop_bodies();
    site.receiver.script(|request| match request.route() {
        "failing" => Reply { body: vec![b'e'; 1024], ..Reply::status(400) },
        _ => Reply::status(200),
    });
    site.trigger("failing", json!({"deadLetter": {"limit": 1}})).await;
    site.trigger("logged", json!({})).await;
    let used = async || {
        sql(&site.store, "SELECT sum(pgsize) FROM dbstat WHERE name NOT IN ('reserve', 'seen', 'seen_log')").await
            as f64
    };
    let empty = used().await;
    let assert_charged = async || {
        operator.attempts("failing", "").await;
        let (counted, used) = (operator.metric("hookyard_namespace_bytes", "").await, used().await - empty);
        assert!((0.8..1.25).contains(&(counted / used)), "{counted} bytes are counted, and {used} used");
    };
    operator.post_many("failing", 0..5000).await;
    site.settled("failing", 0, 5000).await;
    assert_charged().await;
    each(0..1000, |_| operator.post("logged", json!("x".repeat(17_000)))).await;
    site.settled("logged", 1000, 0).await;
    assert_charged().await;
    assert_counters_add_up(&site.store).await;
}

async fn the_log_gives_way_and_never_causes_a_429(store: StoreKind) {
    let site = Site::on(store).await;
    let operator = site.operator(&["--max-namespace-bytes=1Mi"]).await;
    site.trigger("t", json!({"retry": {"onClientError": "Drop"}})).await;
    site.trigger("waiting", json!({"suspend": true})).await;
    site.receiver.answer_in_turn([Reply::status(400)]);
    let data = json!("x".repeat(17_000));
    for n in 1..=150 {
        operator.post("t", &data).await;
        site.receiver.wait("t", n).await;
    }
    site.settled("t", 149, 0).await;
    until!((0.8 * MIB..=MIB).contains(&operator.metric("hookyard_namespace_bytes", "").await));
    assert_eq!(operator.attempts("t", "?failed=true").await.json()["items"][0]["id"], 1, "successes go first");

    let mut waiting = 0;
    while operator.try_post("waiting", &data).await.status == 202 {
        waiting += 1;
    }
    assert!((58..=61).contains(&waiting), "the namespace took {waiting}");
    until!(operator.metric("hookyard_namespace_bytes", "").await <= MIB);
    assert_alert(&site, &operator.get("/metrics").await.body, "HookyardNamespaceFillsUp", true).await;
    assert_counters_add_up(&site.store).await;
}

async fn a_failure_outlasts_a_thousand_successes(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    site.trigger("t", json!({})).await;
    site.receiver.answer_in_turn([Reply::status(400)]);
    operator.post("t", "\"first\"").await;
    site.settled("t", 0, 1).await;
    operator.post_many("t", 0..2500).await;
    site.settled("t", 2500, 1).await;
    let failed = operator.attempts("t", "?failed=true").await.json()["items"].take();
    assert_eq!((failed.as_array().unwrap().len(), text(&failed[0]["request"]["body"])), (1, "\"first\""));
    assert!(sql(&site.store, "SELECT count(*) FROM attempts").await < 1200);
}

#[tokio::test]
async fn a_post_that_could_never_fit_gets_413() {
    let site = Site::new().await;
    let operator = site.operator(&["--max-namespace-bytes=100Ki"]).await;
    site.trigger("t", json!({"delivery": {"maxBacklog": 3}})).await;
    let batch = Vec::from_iter((0..4).map(|n| cloud_event("t", &n.to_string(), json!(n))));
    operator.try_batch(&batch).await.refused(413, "4 events for trigger t, whose maxBacklog is 3");
    operator.try_post("t", json!("x".repeat(200_000))).await.refused(413, "--max-namespace-bytes is 102400");
    assert_eq!(operator.try_batch(&batch[1..]).await.accepted()["accepted"], 3);
}
