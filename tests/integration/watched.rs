//! Watched objects: what is sent, and catching up.

use crate::support::cluster::{any_kind, path};
use crate::support::database::sql;
use crate::support::*;

on_both_stores!(changes_made_while_the_operator_is_dead_are_sent_and_nothing_else);

pub fn watching(kind: &str) -> Value {
    json!({"resources": [{"apiVersion": "v1", "kind": kind}]})
}

/// Makes a last change and waits for it. Returns what came before it, as `Operation name value` by name, and forgets it.
pub async fn seen(site: &Site, route: &str) -> Vec<String> {
    let last = unique("last-");
    site.config_map(&last, "").await;
    until!(
        site.receiver.all(route).iter().any(|request| request.json()["object"]["metadata"]["name"] == last),
        "{}",
        site.logs()
    );
    let waiting = "SELECT count(*) FROM deliveries WHERE queue IN (SELECT queue FROM followers)";
    until!(sql(&site.store, waiting).await == 0);
    let mut events: Vec<Value> = site.receiver.all(route).iter().map(Received::json).collect();
    site.receiver.forget();
    let name = |event: &Value| text(&event["object"]["metadata"]["name"]).to_owned();
    events.retain(|event| !name(event).starts_with("last-"));
    events.sort_by_key(name);
    events
        .iter()
        .map(|event| {
            format!("{} {} {}", text(&event["operation"]), name(event), text(&event["object"]["data"]["value"]))
        })
        .collect()
}

#[tokio::test]
async fn a_template_can_say_what_changed_and_where() {
    let site = Site::new().await;
    let _operator = site.operator(&["--cluster-name=prod \"1\""]).await;
    let mut spec = watching("ConfigMap");
    spec["payloadTemplate"] = r#"{"cluster": {{ clusterName }}, "changes": {{ changes }}, "text": "{{ range changes }}{{ .path }}={{ .new }}{{ end }}"}"#.into();
    site.trigger("t", spec).await;
    for value in ["1", "2"] {
        let object =
            json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "c"}, "data": {"value": value}});
        site.cluster.run("kubectl", &format!("apply -n {} -f -", site.namespace), object.to_string()).await.ok();
    }
    let sent = site.receiver.wait("t", 2).await;
    assert_eq!(sent[0].json(), json!({"cluster": "prod \"1\"", "changes": [], "text": ""}));
    assert_eq!(sent[1].json()["changes"], json!([{"path": "data.value", "old": "1", "new": "2"}]));
    assert_eq!(sent[1].json()["text"], "data.value=2");
}

async fn before(site: &Site) {
    each(["edited", "deleted", "hidden", "replaced", "same"], |name| {
        site.config_map(name, if name == "hidden" { "skip" } else { "old" })
    })
    .await;
    let mut spec = watching("ConfigMap");
    spec["filter"] = "object.data.value != 'skip'".into();
    site.trigger("t", spec).await;
}

async fn change(site: &Site) {
    site.config_map("created", "new").await;
    site.config_map("edited", "between").await;
    site.config_map("edited", "new").await;
    site.config_map("fleeting", "new").await;
    each(["deleted", "hidden", "replaced", "fleeting"], async |name| {
        site.kube.delete(&site.path("ConfigMap", name)).await
    })
    .await;
    site.config_map("replaced", "new").await;
}

const CAUGHT_UP: [&str; 5] =
    ["Create created new", "Delete deleted old", "Update edited new", "Delete replaced old", "Create replaced new"];

async fn changes_made_while_the_operator_is_dead_are_sent_and_nothing_else(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    before(&site).await;
    drop(operator);
    change(&site).await;
    let _operator = site.operator(&[]).await;
    site.receiver.wait("t", CAUGHT_UP.len()).await;
    assert_eq!(seen(&site, "t").await, CAUGHT_UP);
}

#[tokio::test]
async fn existing_objects_send_nothing_and_a_410_catches_up_exactly() {
    let site = Site::private(StoreKind::Sqlite).await;
    let relay = Relay::to(site.cluster.port).await;
    let operator = site.operator_through(&relay).await;
    each(0..500, async |n| site.config_map(&format!("old-{n}"), "old").await).await;
    before(&site).await;
    assert_eq!(seen(&site, "t").await, [""; 0]);
    site.edit("t", json!({"url": site.receiver.url("t/edited")})).await;
    assert_eq!(seen(&site, "t").await, [""; 0]);
    operator.stop().await;
    let operator = site.operator_through(&relay).await;
    assert_eq!(seen(&site, "t").await, [""; 0]);

    assert_eq!(seen(&site, "t").await, [""; 0], "this one comes by the watch, as the list has ended");

    // A new API server knows no changes from before its start, so it answers the old watch with 410.
    relay.cut(true);
    change(&site).await;
    site.cluster.keeper.tell("kill").await;
    site.cluster.keeper.tell("start").await;
    relay.cut(false);
    site.receiver.wait("t", CAUGHT_UP.len()).await;
    assert_eq!(seen(&site, "t").await, CAUGHT_UP);
    assert!(operator.metric("hookyard_watch_restarts_total", "relist").await >= 1.0);
}

#[tokio::test]
async fn an_event_has_both_states_and_entries_choose_what_is_sent() {
    let (site, _operator) = Site::started().await;
    site.config_map("there", "old").await;
    let entry = |more: Value| {
        Value::Object(
            [watching("ConfigMap")["resources"][0].take(), more]
                .into_iter()
                .flat_map(|part| part.as_object().unwrap().clone())
                .collect(),
        )
    };
    site.trigger("all", json!({"resources": [entry(json!({"includeExisting": true})), entry(json!({"operations": ["Update"]}))], "headers": {"X-Subject": "{{eventSubject}}"}})).await;
    site.trigger(
        "web",
        json!({"resources": [entry(json!({"labelSelector": "tier in (web)", "operations": ["Update", "Delete"]}))]}),
    )
    .await;
    assert_eq!(
        site.api_requests().iter().filter(|request| *request == "watch configmaps").count(),
        1,
        "three entries share one watch"
    );

    let there = site.path("ConfigMap", "there");
    site.kube.patch(&there, json!({"metadata": {"managedFields": [{}]}})).await;
    for tier in ["db", "web", "db", "cache", "web"] {
        site.kube.patch(&there, json!({"metadata": {"labels": {"tier": tier}}, "data": {"value": tier}})).await;
    }
    site.kube.delete(&there).await;
    let update = site.receiver.wait("all", 7).await.remove(2);
    assert_eq!(
        [update.header("x-hookyard-event-type"), update.header("x-subject")],
        ["k8s.core.configmap.updated", &format!("{}/there", site.namespace)]
    );
    let data = update.json();
    assert_eq!(
        [&data["object"]["kind"], &data["object"]["data"]["value"], &data["oldObject"]["data"]["value"]],
        ["ConfigMap", "web", "db"]
    );
    assert!(!data.to_string().contains("managedFields"));
    let selected = Vec::from_iter(
        site.receiver.wait("web", 4).await.iter().map(|request| request.json()["object"]["data"]["value"].take()),
    );
    assert_eq!(selected, ["web", "db", "web", "web"]);
    assert_eq!(seen(&site, "all").await.len(), 7);

    site.kube.delete(&site.path("WebhookTrigger", "all")).await;
    site.edit("web", json!({"resources": null, "eventTypes": ["a"]})).await;
    until!(sql(&site.store, "SELECT (SELECT count(*) FROM objects) + (SELECT count(*) FROM feeds)").await == 0);
}

#[tokio::test]
async fn a_full_trigger_pauses_its_watch_and_catches_up_while_others_go_on() {
    let (site, _operator) = Site::started().await;
    site.trigger(
        "full",
        json!({"resources": watching("ConfigMap")["resources"], "suspend": true, "delivery": {"maxBacklog": 2}}),
    )
    .await;
    site.trigger("other", watching("ConfigMap")).await;
    for name in ["a", "b", "c", "d", "e"] {
        site.config_map(name, "1").await;
    }
    site.config_map("e", "2").await;
    site.receiver.wait("other", 6).await;
    assert_eq!(
        site.status_when("full", |status| status["deliveries"]["pending"].as_u64() >= Some(2)).await["deliveries"]["pending"],
        2
    );
    site.edit("full", json!({"suspend": false})).await;
    site.receiver.wait("full", 5).await;
    assert_eq!(seen(&site, "full").await, ["Create a 1", "Create b 1", "Create c 1", "Create d 1", "Create e 2"]);
}

#[tokio::test]
async fn a_silent_connection_is_replaced() {
    let site = Site::new().await;
    let relay = Relay::to(site.cluster.port).await;
    let operator = site.operator_through(&relay).await;
    site.trigger("t", watching("ConfigMap")).await;
    seen(&site, "t").await;
    relay.silence();
    site.config_map("a", "1").await;
    assert_eq!(seen(&site, "t").await, ["Create a 1"]);
    assert!(operator.metric("hookyard_watch_restarts_total", "broken").await >= 1.0);
    site.trigger("later", json!({})).await;
}

#[tokio::test]
async fn a_kind_may_come_and_go_and_come_again() {
    let group = unique("g") + ".test";
    let values = json!({"watchKinds": [{"apiGroups": [group], "resources": ["widgets"]}]});
    let site = Site::build(Cluster::shared().await, StoreKind::Sqlite, Some(&[]), values).await;
    let (_operator, version) = (site.operator(&[]).await, format!("{group}/v1"));
    assert_has(
        site.trigger_in_state(
            "t",
            json!({"resources": [{"apiVersion": version, "kind": "Widget"}]}),
            "ResourceUnknown",
        )
        .await,
        "install its CRD",
    );
    assert_has(
        site.trigger_in_state("typo", watching("Configmap"), "ResourceUnknown").await,
        "did you mean \"ConfigMap\"",
    );
    for round in 1..=2 {
        site.kube.apply(&any_kind(&group, "v1", "Widget")).await;
        site.state("t", "Ready").await;
        let widget = json!({"apiVersion": version, "kind": "Widget", "metadata": {"name": "w"}, "round": round});
        site.kube.post(&path(&version, "Widget", &site.namespace), &widget).await.unwrap();
        site.receiver.wait("t", round * 2 - 1).await;
        site.kube.delete(&format!("/apis/apiextensions.k8s.io/v1/customresourcedefinitions/widgets.{group}")).await;
        site.state("t", "ResourceUnknown").await;
    }
    let types = Vec::from_iter(
        site.receiver.all("t")[..3].iter().map(|request| request.header("x-hookyard-event-type").replace(&group, "G")),
    );
    assert_eq!(types, ["k8s.G.widget.created", "k8s.G.widget.deleted", "k8s.G.widget.created"]);
}

#[tokio::test]
async fn a_trigger_on_hookyards_own_objects_does_not_feed_itself() {
    let (site, operator) = Site::started().await;
    site.receiver.answer(500);
    let kinds = [
        ("hookyard.dev/v1alpha1", "FailedDelivery"),
        ("hookyard.dev/v1alpha1", "WebhookTrigger"),
        ("v1", "Event"),
        ("events.k8s.io/v1", "Event"),
    ];
    site.trigger("seed", json!({"retry": {"schedule": []}})).await;
    site.trigger("own", json!({"resources": kinds.map(|(version, kind)| json!({"apiVersion": version, "kind": kind})), "retry": {"schedule": []}})).await;

    // Each round ends after writes of every kind that could start a loop. The seed's FailedDelivery is made and then
    // gets its status: two events, whose own FailedDeliveries are none.
    for round in 1..=3 {
        operator.post("seed", round).await;
        site.dead_letters(round * 3).await;
        site.settled("seed", 0, round).await;
        site.settled("own", 0, round * 2).await;
    }
    assert_has(site.events().await, "DestinationFailing");
    assert!(site.receiver.all("own").iter().all(|request| request.json()["object"]["spec"]["triggerName"] == "seed"));
    assert_eq!(site.receiver.count("own"), 6);
}
