//! `oncePer`.

use crate::support::database::{assert_counters_add_up, sql};
use crate::support::operator::cloud_event;
use crate::support::*;
use crate::watched::watching;

on_both_stores!(the_first_event_with_a_key_goes_and_the_key_outlives_the_process, keys_take_room_until_they_expire);

async fn bodies(site: &Site, name: &str, count: usize) -> Vec<i64> {
    site.settled(name, count, 0).await;
    let mut numbers =
        Vec::from_iter(site.receiver.all(name).iter().map(|request| request.json()["n"].as_i64().unwrap()));
    numbers.sort();
    numbers
}

async fn the_first_event_with_a_key_goes_and_the_key_outlives_the_process(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    site.trigger("t", json!({"filter": "data.n > 0", "oncePer": {"key": "data.app"}})).await;
    site.trigger("by-subject", json!({"oncePer": {}})).await;
    let apps = [json!("a"), json!("a"), json!("a"), json!("b"), json!(null), json!(null)];
    let batch = apps.iter().enumerate().map(|(n, app)| cloud_event("t", &n.to_string(), json!({"n": n, "app": app})));
    assert_eq!(operator.try_batch(&Vec::from_iter(batch)).await.accepted()["deliveries"], 4);
    for (n, query) in ["&subject=a", "&subject=a", "&subject=b", "", ""].iter().enumerate() {
        operator.post(&format!("by-subject{query}"), json!({"n": n})).await;
    }
    assert_eq!(bodies(&site, "by-subject", 4).await, [0, 2, 3, 4]);
    site.settled("t", 4, 0).await;

    drop(operator);
    let operator = site.operator(&[]).await;
    let answer = operator.post("t", json!({"n": 6, "app": "b"})).await;
    assert_eq!(answer, json!({"accepted": 1, "duplicates": 0, "deliveries": 0}));
    operator.post("t", json!({"n": 7})).await;
    site.hookyard(r#"test t --data {"n":8,"app":"b"}"#, "").await.ok();
    assert_eq!(bodies(&site, "t", 6).await, [1, 3, 4, 5, 7, 8]);
    let status = site.settled("t", 6, 0).await;
    assert_eq!(status["deliveries"]["suppressed"], 2);
    assert_has(&status["filterErrors"]["last"], "oncePer.key failed");
    assert_counters_add_up(&site.store).await;
}

async fn keys_take_room_until_they_expire(store: StoreKind) {
    let site = Site::on(store).await;
    let operator = site.operator(&["--max-namespace-bytes=8000"]).await;
    site.trigger("t", json!({"oncePer": {"window": "365d"}})).await;
    let mut sent = 0;
    while operator.try_post(&format!("t&subject={sent}"), "1").await.status == 202 {
        sent += 1;
        assert!(sent < 100);
        until!(sql(&site.store, "SELECT count(*) FROM deliveries").await == 0);
    }
    operator.try_post("t&subject=refused", "1").await.refused(429, "the namespace is full");
    assert_eq!(operator.post("t&subject=0", "1").await["deliveries"], 0);
    site.edit("t", json!({"oncePer": {"window": "1s"}})).await;
    until!(sql(&site.store, "SELECT count(*) FROM once_keys").await == 0);
    for subject in ["0", "refused"] {
        assert_eq!(operator.post(&format!("t&subject={subject}"), "1").await["deliveries"], 1);
    }
    assert_counters_add_up(&site.store).await;
}

#[tokio::test]
async fn two_replicas_that_take_one_key_at_once_send_one_event() {
    let (site, one) = Site::started_on(StoreKind::Postgres).await;
    let other = site.operator(&[]).await;
    site.trigger("t", json!({"oncePer": {"key": "data.n"}})).await;
    let race = async |n: i64| tokio::join!(one.post("t", json!({"n": n})), other.post("t", json!({"n": n})));
    each(0..200, race).await;
    assert_eq!(bodies(&site, "t", 200).await, Vec::from_iter(0..200));
    site.status_when("t", |status| status["deliveries"]["suppressed"] == 200).await;
}

#[tokio::test]
async fn watched_and_scheduled_events_are_suppressed_too() {
    let (site, _operator) = Site::started().await;
    let mut spec = watching("ConfigMap");
    spec["oncePer"] = json!({"key": "object.data.value"});
    site.trigger("watched", spec).await;
    let schedules = json!([{"name": "s", "cron": "* * * * * *"}]);
    site.trigger("scheduled", json!({"schedules": schedules, "oncePer": {"key": "event.type"}})).await;
    for (name, value) in [("a", "1"), ("b", "1"), ("a", "2"), ("a", "1")] {
        site.config_map(name, value).await;
    }
    for (name, sent) in [("watched", 2), ("scheduled", 1)] {
        site.status_when(name, |status| status["deliveries"]["suppressed"].as_i64() >= Some(2)).await;
        site.settled(name, sent, 0).await;
    }
}

#[tokio::test]
async fn a_bad_key_or_window_is_named_and_loses_no_event() {
    let (site, operator) = Site::started().await;
    let message = site.trigger_in_state("t", json!({"oncePer": {"key": "data.a +"}}), "InvalidFilter").await;
    assert_has(message, "spec.oncePer.key: line 1, column");
    operator.post("t", "1").await;
    let message = site.trigger_in_state("t", json!({"oncePer": {"window": "366d"}}), "InvalidSpec").await;
    assert_has(message, "spec.oncePer.window: must be");
    site.trigger("t", json!({"oncePer": {}})).await;
    site.settled("t", 1, 0).await;
}
