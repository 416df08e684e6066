//! `namespaceSelector`.

use crate::support::*;

pub async fn label(site: &Site, namespace: &str, team: &str) {
    let metadata = json!({"name": namespace, "labels": {"team": team}});
    site.kube.apply(&json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})).await;
}

pub async fn put(site: &Site, namespace: &str, name: &str, value: &str) {
    let metadata = json!({"namespace": namespace, "name": name});
    site.kube
        .apply(&json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": {"value": value}}))
        .await;
}

fn selecting() -> Value {
    json!({
        "resources": [{"apiVersion": "v1", "kind": "ConfigMap", "namespaceSelector": "team in (shop)"}],
        "serviceAccountName": "reader",
        "payloadTemplate": r#""{{ .operation }} {{ eventSubject }}""#,
        "delivery": {"maxInFlight": 1},
    })
}

async fn assert_sent(site: &Site, expected: &[&str]) {
    let mut sent = Vec::from_iter(site.receiver.wait("t", expected.len()).await.iter().map(Received::json));
    sent.sort_by_key(Value::to_string);
    assert_eq!(sent, expected);
}

#[tokio::test]
async fn an_entry_follows_the_labels_of_namespaces() {
    let site = Site::private(StoreKind::Sqlite).await;
    let _operator = site.operator(&[]).await;
    for (namespace, team) in [("a", "shop"), ("b", "bank")] {
        label(&site, namespace, team).await;
        put(&site, namespace, "old", "1").await;
    }
    site.kube.bind("view", "a", &site.namespace, "reader").await;
    assert_has(site.trigger_in_state("t", selecting(), "Forbidden").await, "across the cluster");
    site.kube.bind("view", "", &site.namespace, "reader").await;
    site.state("t", "Ready").await;

    put(&site, "b", "unseen", "1").await;
    put(&site, "a", "seen", "1").await;
    site.receiver.wait("t", 1).await;
    for (namespace, team) in [("a", "bank"), ("b", "shop"), ("c", "shop")] {
        label(&site, namespace, team).await;
    }
    for namespace in ["a", "b", "c"] {
        put(&site, namespace, "old", "2").await;
    }
    site.receiver.wait("t", 3).await;
    site.kube.delete("/api/v1/namespaces/c").await;
    assert_sent(&site, &["Create a/seen", "Create c/old", "Delete c/old", "Update b/old"]).await;

    let mut bad = selecting();
    bad["resources"][0]["namespaceSelector"] = "team: shop".into();
    assert_has(site.trigger_in_state("t", bad, "InvalidSpec").await, "spec.resources[0].namespaceSelector");
}

#[tokio::test]
async fn a_confined_operator_chooses_among_its_own_namespaces() {
    let (site, operator) = Site::started().await;
    let (own, outside) = (&site.namespace, unique("outside-"));
    label(&site, &outside, "shop").await;
    site.kube.bind("view", own, own, "reader").await;
    site.trigger("t", selecting()).await;
    put(&site, &outside, "c", "1").await;
    put(&site, own, "before", "1").await;
    until!(database::sql(&site.store, "SELECT count(*) FROM objects").await == 1);
    label(&site, own, "shop").await;
    put(&site, own, "after", "1").await;
    assert_sent(&site, &[&format!("Create {own}/after")]).await;
    assert_eq!(operator.metric("hookyard_task_failures_total", "load").await, 0.0);
}
