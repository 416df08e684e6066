//! Rows that cannot be read are set aside and reported, and the rest goes on.

use crate::support::alerts::assert_alert;
use crate::support::database::{assert_counters_add_up, blob, sql};
use crate::support::*;
use crate::watched::{seen, watching};

on_both_stores!(
    a_damaged_delivery_stops_neither_its_subject_nor_another_trigger,
    a_damaged_queue_row_is_made_anew,
    a_damaged_letter_or_attempt_hides_no_other,
    a_damaged_state_stops_no_watch,
);

/// Overwrites a column in the first row that fits.
async fn damage(site: &Site, table: &str, column: &str, only: &str) {
    let garbage = blob(&site.store, "{garbage");
    let first = format!("SELECT min(id) FROM {table} WHERE {only}");
    sql(&site.store, &format!("UPDATE {table} SET {column} = {garbage} WHERE id = ({first})")).await;
}

async fn assert_reported(site: &Site, operator: &Operator, rows: f64) {
    until!(operator.metric("hookyard_unreadable_rows", "").await == rows, "{}", site.logs());
    assert_has(operator.log(), "set aside");
    assert_alert(site, &operator.get("/metrics").await.body, "HookyardUnreadableRows", true).await;
}

async fn a_damaged_delivery_stops_neither_its_subject_nor_another_trigger(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    site.trigger("t", json!({"suspend": true})).await;
    site.trigger("other", json!({})).await;
    for data in [json!(1), json!(2), json!("x".repeat(50_000)), json!(4)] {
        operator.post("t&subject=s", data).await;
    }
    damage(&site, "deliveries", "progress", "TRUE").await;
    damage(&site, "deliveries", "event", "id > (SELECT min(id) FROM deliveries)").await;
    damage(&site, "payloads", "attributes", "TRUE").await;
    tokio::join!(site.edit("t", json!({"suspend": false})), each(0..100, |n| operator.post("other", n)));
    site.settled("t", 1, 0).await;
    site.settled("other", 100, 0).await;
    assert_eq!(site.receiver.all("t")[0].json(), 4);
    assert_reported(&site, &operator, 3.0).await;
    let kept = "SELECT count(*) FROM set_aside WHERE origin = 'payloads' AND length(content) > 50000";
    assert_eq!(sql(&site.store, kept).await, 1);
    assert_counters_add_up(&site.store).await;
}

async fn a_damaged_queue_row_is_made_anew(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    site.trigger("t", json!({"suspend": true, "eventTypes": ["e"]})).await;
    site.trigger("other", json!({"eventTypes": ["e"]})).await;
    operator.post_many("e", 0..5).await;
    damage(&site, "queues", "state", "name = 't'").await;
    operator.post_many("e", 5..10).await;
    site.settled("other", 10, 0).await;
    assert_reported(&site, &operator, 1.0).await;

    drop(operator);
    damage(&site, "queues", "state", "name = 't'").await;
    let _operator = site.operator(&[]).await;
    site.edit("t", json!({"suspend": false})).await;
    site.settled("t", 10, 0).await;
    assert_counters_add_up(&site.store).await;
}

async fn a_damaged_letter_or_attempt_hides_no_other(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    site.trigger("t", json!({"deadLetter": {"limit": 2}, "delivery": {"maxInFlight": 1}})).await;
    site.receiver.answer(400);
    operator.post_many("t", 0..6).await;
    site.settled("t", 0, 6).await;
    site.dead_letters(2).await;
    operator.stop().await;
    damage(&site, "letters", "state", "shown = 1").await;
    damage(&site, "letters", "state", "shown = 0").await;
    sql(&site.store, &format!("UPDATE attempts SET record = {} WHERE number = 3", blob(&site.store, "]"))).await;

    let operator = site.operator(&[]).await;
    assert_eq!(operator.attempts("t", "").await.json()["items"].as_array().unwrap().len(), 5);
    site.receiver.forget();
    site.receiver.answer(200);
    site.request("WebhookTrigger", "t", "replay-all", "1").await;
    let replayed = Vec::from_iter(site.receiver.all("t").iter().map(|request| request.json()["n"].take()));
    assert!([1, 3, 4, 5].iter().all(|n| replayed.contains(&json!(n))), "{replayed:?}");
    assert_reported(&site, &operator, 2.0).await;
}

async fn a_damaged_state_stops_no_watch(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    each(["a", "b"], |name| site.config_map(name, "1")).await;
    site.trigger("t", watching("ConfigMap")).await;
    damage(&site, "objects", "state", "name LIKE '%/a'").await;
    each(["a", "b"], |name| site.config_map(name, "2")).await;
    assert_eq!(seen(&site, "t").await, ["Create a 2", "Update b 2"]);
    assert_reported(&site, &operator, 1.0).await;
}
