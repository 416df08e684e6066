//! `alert`. Where nothing may be sent, a later alert shows that the time for it has passed.

use crate::namespace_selector::{label, put};
use crate::support::database::{assert_counters_add_up, sql};
use crate::support::*;

on_both_stores!(
    a_blip_sends_nothing_and_a_state_that_lasts_fires_unaided,
    flapping_is_one_alert,
    after_downtime_only_what_is_broken_fires,
    an_edit_repeats_nothing_and_is_judged_against_the_objects,
    a_full_or_suspended_trigger_loses_no_alert,
    a_trigger_that_loses_its_rights_reveals_nothing_more,
    the_filter_and_once_per_decide_on_a_firing_and_its_resolved_follows,
);

pub fn alerting(mut alert: Value) -> Value {
    if alert.get("when").is_none() {
        alert["when"] = "object.data.value.startsWith('bad')".into();
    }
    json!({"resources": [{"apiVersion": "v1", "kind": "ConfigMap"}], "alert": alert})
}

/// Waits for exactly these messages, as `Operation name`. Each object's are in order, and the objects are by name.
async fn assert_said(site: &Site, expected: &[&str]) {
    let mut events = Vec::from_iter(site.receiver.wait("t", expected.len()).await.iter().map(Received::json));
    let name = |event: &Value| text(&event["object"]["metadata"]["name"]).to_owned();
    events.sort_by_key(name);
    assert_eq!(
        Vec::from_iter(events.iter().map(|event| format!("{} {}", text(&event["operation"]), name(event)))),
        expected
    );
    site.settled("t", expected.len(), 0).await;
}

async fn counts(site: &Site, pending: usize, firing: usize) -> Value {
    site.status_when("t", |status| status["alerts"]["pending"] == pending && status["alerts"]["firing"] == firing).await
}

fn time(value: &Value) -> jiff::Timestamp {
    text(value).parse().unwrap()
}

async fn a_blip_sends_nothing_and_a_state_that_lasts_fires_unaided(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    site.config_map("already", "bad").await;
    site.trigger("t", alerting(json!({"for": "8s"}))).await;
    for (name, value) in
        [("blip", "bad"), ("blip", "good"), ("already", "bad too"), ("lasts", "bad"), ("lasts", "bad too")]
    {
        site.config_map(name, value).await;
    }
    let pending = counts(&site, 1, 0).await["alerts"]["items"][0].take();
    assert_eq!(pending["subject"], format!("{}/lasts", site.namespace));
    assert_said(&site, &["Firing lasts"]).await;
    let fired = site.receiver.all("t")[0].json();
    let fields = json!([fired["object"]["data"]["value"], fired["oldObject"], fired["since"], fired["repeat"]]);
    assert_eq!(fields, json!(["bad too", null, pending["since"], 0]));
    let status = counts(&site, 0, 1).await;
    assert!(time(&status["recentAttempts"][0]["time"]).duration_since(time(&fired["since"])).as_secs() >= 8);
    assert_eq!(status["recentAttempts"][0]["eventType"], "hookyard.alert.firing");
    assert_eq!(operator.metric("hookyard_alerts", "firing").await, 1.0);

    for (name, value) in [("already", "good"), ("lasts", "good")] {
        site.config_map(name, value).await;
    }
    assert_said(&site, &["Firing lasts", "Resolved lasts"]).await;
    counts(&site, 0, 0).await;
    assert_counters_add_up(&site.store).await;
}

async fn flapping_is_one_alert(store: StoreKind) {
    let (site, _operator) = Site::started_on(store).await;
    site.trigger("t", alerting(json!({"keepFiringFor": "8s"}))).await;
    for value in ["bad", "good"].repeat(4) {
        site.config_map("flaps", value).await;
    }
    assert_said(&site, &["Firing flaps", "Resolved flaps"]).await;

    site.edit("t", json!({"alert": {"keepFiringFor": "1h"}})).await;
    site.config_map("replaced", "bad").await;
    site.kube.delete(&site.path("ConfigMap", "replaced")).await;
    site.config_map("replaced", "bad").await;
    assert_said(&site, &["Firing flaps", "Resolved flaps", "Firing replaced", "Resolved replaced", "Firing replaced"])
        .await;
}

async fn after_downtime_only_what_is_broken_fires(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    site.trigger("t", alerting(json!({"for": "1h"}))).await;
    each(["heals", "stays", "goes"], |name| site.config_map(name, "bad")).await;
    site.config_map("breaks", "good").await;
    counts(&site, 3, 0).await;
    drop(operator);
    site.config_map("heals", "good").await;
    site.config_map("breaks", "bad").await;
    site.config_map("comes", "bad").await;
    site.kube.delete(&site.path("ConfigMap", "goes")).await;
    // Now every timer has run out.
    site.kube.apply(&site.manifest("t", alerting(json!({"for": "1ms"})))).await;
    let operator = site.operator(&[]).await;
    assert_said(&site, &["Firing breaks", "Firing comes", "Firing stays"]).await;

    drop(operator);
    site.kube.delete(&site.path("ConfigMap", "comes")).await;
    let _operator = site.operator(&[]).await;
    assert_said(&site, &["Firing breaks", "Firing comes", "Resolved comes", "Firing stays"]).await;
}

#[tokio::test]
async fn no_timer_runs_out_while_the_watch_is_broken() {
    let site = Site::new().await;
    let relay = Relay::to(site.cluster.port).await;
    let _operator = site.operator_through(&relay).await;
    site.trigger("t", alerting(json!({"for": "10s"}))).await;
    each(["heals", "stays"], |name| site.config_map(name, "bad")).await;
    let since = time(&counts(&site, 2, 0).await["alerts"]["items"][1]["since"]);
    relay.cut(true);
    site.config_map("heals", "good").await;
    until!(jiff::Timestamp::now().duration_since(since).as_secs() > 11);
    relay.cut(false);
    assert_said(&site, &["Firing stays"]).await;
    counts(&site, 0, 1).await;
}

async fn an_edit_repeats_nothing_and_is_judged_against_the_objects(store: StoreKind) {
    let (site, _operator) = Site::started_on(store).await;
    each([("a", "bad"), ("b", "bad too"), ("c", "odd")], |(name, value)| site.config_map(name, value)).await;
    let entry = json!({"apiVersion": "v1", "kind": "ConfigMap", "includeExisting": true});
    let mut spec = alerting(json!({}));
    spec["resources"] = json!([entry]);
    site.trigger("t", spec).await;
    assert_said(&site, &["Firing a", "Firing b"]).await;

    let overlapping =
        json!({"apiVersion": "v1", "kind": "ConfigMap", "labelSelector": "!skip", "includeExisting": true});
    for resources in [json!([overlapping, entry]), json!([overlapping])] {
        site.edit("t", json!({"resources": resources, "timeout": "5s"})).await;
    }
    assert_has(
        site.trigger_in_state("t", alerting(json!({"when": "objekt.a"})), "InvalidFilter").await,
        "spec.alert.when: line 1, column 1",
    );
    let mut spec = alerting(json!({"when": "object.data.value != 'bad'"}));
    spec["resources"] = json!([overlapping]);
    site.trigger("t", spec).await;
    assert_said(&site, &["Firing a", "Resolved a", "Firing b", "Firing c"]).await;

    site.kube.patch(&site.path("ConfigMap", "b"), json!({"metadata": {"labels": {"skip": "1"}}})).await;
    assert_said(&site, &["Firing a", "Resolved a", "Firing b", "Resolved b", "Firing c"]).await;
    site.edit("t", json!({"resources": [{"apiVersion": "v1", "kind": "Service"}]})).await;
    assert_said(&site, &["Firing a", "Resolved a", "Firing b", "Resolved b", "Firing c", "Resolved c"]).await;

    site.edit("t", json!({"resources": [entry], "alert": {"for": "1h"}})).await;
    counts(&site, 2, 0).await;
    site.edit("t", json!({"alert": null, "resources": [{"apiVersion": "v1", "kind": "ConfigMap"}]})).await;
    until!(sql(&site.store, "SELECT count(*) FROM alerts").await == 0);
    assert!(site.settled("t", 6, 0).await["alerts"].is_null());
    assert_counters_add_up(&site.store).await;
}

async fn a_full_or_suspended_trigger_loses_no_alert(store: StoreKind) {
    let (site, _operator) = Site::started_on(store).await;
    let mut spec = alerting(json!({"for": "200ms"}));
    (spec["suspend"], spec["delivery"]) = (true.into(), json!({"maxBacklog": 2}));
    site.trigger("t", spec).await;
    each(["a", "b", "c", "d"], |name| site.config_map(name, "bad")).await;
    counts(&site, 0, 4).await;
    each(["a", "b"], |name| site.config_map(name, "good")).await;
    site.kube.delete(&site.path("ConfigMap", "c")).await;
    assert_eq!(counts(&site, 0, 1).await["deliveries"]["pending"], 2);
    assert_counters_add_up(&site.store).await;
    site.edit("t", json!({"suspend": false})).await;
    assert_said(&site, &["Firing a", "Resolved a", "Firing b", "Resolved b", "Firing c", "Resolved c", "Firing d"])
        .await;

    site.edit("t", json!({"suspend": true})).await;
    each(["a", "b", "c"], |name| site.config_map(name, "bad")).await;
    counts(&site, 0, 4).await;
    site.kube.delete(&site.path("WebhookTrigger", "t")).await;
    site.dead_letters(3).await;
}

async fn a_trigger_that_loses_its_rights_reveals_nothing_more(store: StoreKind) {
    let other = unique("other-");
    let site = Site::build(Cluster::shared().await, store, Some(&[&other]), json!({})).await;
    let _operator = site.operator(&[]).await;
    let binding = site.kube.bind("view", &other, &site.namespace, "reader").await;
    let mut spec = alerting(json!({}));
    (spec["resources"][0]["namespaces"], spec["serviceAccountName"]) = (json!([other]), "reader".into());
    site.trigger("t", spec.clone()).await;
    site.kube.bind("view", &other, &site.namespace, "witness").await;
    spec["serviceAccountName"] = "witness".into();
    site.trigger("witness", spec).await;
    each(["heals", "goes", "stays"], |name| put(&site, &other, name, "bad")).await;
    assert_said(&site, &["Firing goes", "Firing heals", "Firing stays"]).await;

    site.kube.delete(&binding).await;
    site.state("t", "Forbidden").await;
    site.edit_into("t", json!({"alert": {"repeatEvery": "100ms"}}), "Forbidden").await;
    for (name, value) in [("heals", "good"), ("goes", "bad and private"), ("new", "bad and private")] {
        put(&site, &other, name, value).await;
    }
    site.kube.delete(&format!("/api/v1/namespaces/{other}/configmaps/goes")).await;
    site.receiver.wait("witness", 6).await;
    let refused = site.hookyard(&format!("test t --object {other}/new"), "").await;
    assert_has(refused.failed(), "watches are not running");
    assert_eq!(
        counts(&site, 0, 3).await["deliveries"],
        json!({"succeeded": 3, "failed": 0, "pending": 0, "dropped": 0})
    );

    site.edit_into("t", json!({"alert": {"repeatEvery": null}}), "Forbidden").await;
    site.kube.bind("view", &other, &site.namespace, "reader").await;
    assert_said(&site, &["Firing goes", "Resolved goes", "Firing heals", "Resolved heals", "Firing stays"]).await;
    assert!(site.receiver.all("t").iter().all(|request| !request.json().to_string().contains("private")));
}

async fn the_filter_and_once_per_decide_on_a_firing_and_its_resolved_follows(store: StoreKind) {
    let (site, _operator) = Site::started_on(store).await;
    let mut spec = alerting(json!({}));
    (spec["filter"], spec["oncePer"]) = ("object.data.value != 'bad but hidden'".into(), json!({"key": "'all'"}));
    site.trigger("t", spec).await;
    for (name, value) in [("hidden", "bad but hidden"), ("first", "bad"), ("second", "bad")] {
        site.config_map(name, value).await;
    }
    for name in ["hidden", "second", "first"] {
        site.config_map(name, "good").await;
    }
    assert_said(&site, &["Firing first", "Resolved first"]).await;
    assert_eq!(counts(&site, 0, 0).await["deliveries"]["suppressed"], 1);
    assert_counters_add_up(&site.store).await;
}

#[tokio::test]
async fn reminders_pass_once_per_and_an_error_is_false() {
    let (site, _operator) = Site::started().await;
    let mut spec = alerting(json!({"repeatEvery": "200ms", "sendResolved": false}));
    spec["oncePer"] = json!({});
    site.trigger("t", spec).await;
    site.config_map("c", "bad").await;
    site.receiver.wait("t", 3).await;
    site.kube.patch(&site.path("ConfigMap", "c"), json!({"data": null})).await;
    let status =
        site.status_when("t", |status| status["filterErrors"].is_object() && status["alerts"]["firing"] == 0).await;
    assert_has(&status["filterErrors"]["last"], "alert.when: no such key: data");
    until!(sql(&site.store, "SELECT (SELECT count(*) FROM announced) + (SELECT count(*) FROM deliveries)").await == 0);
    for (n, event) in site.receiver.all("t").iter().map(Received::json).enumerate() {
        assert_eq!(json!([event["operation"], event["repeat"]]), json!(["Firing", n]));
    }
}

#[tokio::test]
async fn time_alone_can_start_an_alert() {
    let (site, _operator) = Site::started().await;
    site.trigger("t", alerting(json!({"when": "timestamp(object.data.value) < now"}))).await;
    let soon = jiff::Timestamp::now() + jiff::SignedDuration::from_secs(10);
    site.config_map("later", "2100-01-01T00:00:00Z").await;
    site.config_map("soon", &soon.to_string()).await;
    assert_said(&site, &["Firing soon"]).await;
    assert!(time(&site.receiver.all("t")[0].json()["since"]) >= soon);
}

#[tokio::test]
async fn alerts_follow_a_namespace_that_joins_and_leaves() {
    let (site, _operator) = Site::started().await;
    let mut spec = alerting(json!({}));
    spec["resources"][0]["namespaceSelector"] = "team=shop".into();
    site.config_map("c", "bad").await;
    site.trigger("t", spec).await;
    label(&site, &site.namespace, "shop").await;
    assert_said(&site, &["Firing c"]).await;
    label(&site, &site.namespace, "bank").await;
    assert_said(&site, &["Firing c", "Resolved c"]).await;
}

#[tokio::test]
async fn an_alert_on_dead_letters_does_not_feed_itself() {
    let (site, operator) = Site::started().await;
    site.receiver.answer(400);
    site.trigger("failing", json!({})).await;
    let resources = json!([{"apiVersion": "hookyard.dev/v1alpha1", "kind": "FailedDelivery"}]);
    site.trigger("t", json!({"resources": resources, "alert": {"when": "true"}})).await;
    for round in 1..=2 {
        operator.post("failing", "1").await;
        site.dead_letters(2 * round).await;
    }
    counts(&site, 0, 2).await;
}

#[tokio::test]
async fn an_alert_that_cannot_be_read_is_set_aside_and_the_rest_go_on() {
    let (site, _operator) = Site::started().await;
    site.trigger("t", alerting(json!({"for": "1h"}))).await;
    each(["a", "b"], |name| site.config_map(name, "bad")).await;
    counts(&site, 2, 0).await;
    sql(&site.store, "UPDATE alerts SET state = x'00' WHERE name LIKE '%/a'").await;
    site.edit("t", json!({"alert": {"for": "1ms"}})).await;
    assert_said(&site, &["Firing a", "Firing b"]).await;
    assert_eq!(sql(&site.store, "SELECT count(*) FROM set_aside").await, 1);
    counts(&site, 0, 2).await;
}
