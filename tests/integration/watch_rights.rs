//! Who may watch what.

use base64::Engine;

use crate::support::cluster::any_kind;
use crate::support::*;
use crate::watched::{seen, watching};

#[tokio::test]
async fn another_namespace_yields_events_only_while_the_service_account_may_read_it() {
    let other = unique("other");
    let site = Site::build(Cluster::shared().await, StoreKind::Sqlite, Some(&[&other]), json!({})).await;
    let _operator = site.operator(&[]).await;
    let make = async |name: &str| {
        site.kube
            .apply(&json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"namespace": other, "name": name}}))
            .await
    };
    let spec = |account: Value| json!({"serviceAccountName": account, "resources": [{"apiVersion": "v1", "kind": "ConfigMap", "namespaces": [other, site.namespace]}]});
    // Another trigger keeps the shared watch on that namespace open all along.
    site.kube.bind("view", &other, &site.namespace, "trusted").await;
    site.trigger("witness", spec("trusted".into())).await;

    assert_has(site.trigger_in_state("t", spec(Value::Null), "Forbidden").await, "needs spec.serviceAccountName");
    make("no-account").await;
    assert_has(
        site.trigger_in_state("t", spec("reader".into()), "Forbidden").await,
        &format!("ServiceAccount reader may not list configmaps in namespace {other}"),
    );
    make("no-right").await;
    let binding = site.kube.bind("view", &other, &site.namespace, "reader").await;
    site.state("t", "Ready").await;
    make("allowed").await;
    site.receiver.wait("t", 1).await;

    site.kube.delete(&binding).await;
    site.state("t", "Forbidden").await;
    make("revoked").await;
    site.kube.bind("view", &other, &site.namespace, "reader").await;
    site.state("t", "Ready").await;
    site.trigger_in_state("t", spec("nobody".into()), "Forbidden").await;
    make("edited").await;
    site.receiver.wait("witness", 5).await;
    site.trigger("t", watching("ConfigMap")).await;
    assert_eq!(seen(&site, "t").await, ["Create allowed "]);

    site.trigger_in_state("t", spec("nobody".into()), "Forbidden").await;
    make("before-deletion").await;
    site.receiver.wait("witness", 1).await;
    site.kube.delete(&site.path("WebhookTrigger", "t")).await;
    until!(
        database::sql(
            &site.store,
            "SELECT count(*) FROM queues WHERE CAST(state AS TEXT) LIKE '%\"deleted_at\":null%'"
        )
        .await
            == 1
    );
    assert_eq!((site.receiver.count("t"), database::sql(&site.store, "SELECT count(*) FROM letters").await), (0, 0));
}

#[tokio::test]
async fn a_kind_that_the_operator_may_not_read_names_the_role_to_add() {
    let site = Site::private(StoreKind::Sqlite).await;
    let _operator = site.operator(&[]).await;
    site.kube.apply(&any_kind("parts.test", "v1", "Gadget")).await;
    let message = site
        .trigger_in_state("t", json!({"resources": [{"apiVersion": "parts.test/v1", "kind": "Gadget"}]}), "Forbidden")
        .await;
    assert_has(message, "{apiGroups: [\"parts.test\"], resources: [\"gadgets\"]} to the chart's value watchKinds");
    let metadata = json!({"name": "gadgets", "labels": {"hookyard.dev/aggregate-to-watcher": "true"}});
    let rules = json!([{"apiGroups": ["parts.test"], "resources": ["gadgets"], "verbs": ["list", "watch"]}]);
    site.kube.apply(&json!({"apiVersion": "rbac.authorization.k8s.io/v1", "kind": "ClusterRole", "metadata": metadata, "rules": rules})).await;
    site.state("t", "Ready").await;

    let wide = json!([{"apiVersion": "v1", "kind": "Namespace"}, {"apiVersion": "v1", "kind": "ConfigMap", "namespaces": ["*"]}]);
    assert_has(
        site.trigger_in_state("wide", json!({"resources": wide, "serviceAccountName": "all"}), "Forbidden").await,
        "across the cluster",
    );
    site.kube.bind("view", "", &site.namespace, "all").await;
    site.state("wide", "Ready").await;
    site.kube.namespace("new").await;
    site.kube.post("/api/v1/namespaces/new/configmaps", &json!({"metadata": {"name": "far"}})).await.unwrap();
    let mut kinds = Vec::from_iter(
        site.receiver.wait("wide", 2).await.iter().map(|request| request.json()["object"]["kind"].to_string()),
    );
    kinds.sort();
    assert_eq!(kinds, ["\"ConfigMap\"", "\"Namespace\""]);
}

#[tokio::test]
async fn a_secrets_change_is_an_event_and_its_value_is_nowhere() {
    let (site, operator) = Site::started().await;
    assert_has(site.trigger_in_state("t", watching("Secret"), "Forbidden").await, "serviceAccountName");
    site.kube.bind("edit", &site.namespace, &site.namespace, "reader").await;
    site.edit("t", json!({"serviceAccountName": "reader"})).await;
    for value in ["MARKER-one", "MARKER-two"] {
        let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "s"}, "stringData": {"key": value, "same": "MARKER-same"}});
        site.cluster.run("kubectl", &format!("apply -n {} -f -", site.namespace), secret.to_string()).await.ok();
    }
    let requests = site.receiver.wait("t", 2).await;
    let update = requests[1].json();
    assert_eq!(
        (text(&update["operation"]), &update["object"]["data"]["same"]),
        ("Update", &update["oldObject"]["data"]["same"])
    );
    assert_ne!(update["object"]["data"]["key"], update["oldObject"]["data"]["key"]);

    drop(operator);
    let files = std::path::Path::new(&site.store)
        .parent()
        .unwrap()
        .read_dir()
        .unwrap()
        .map(|entry| std::fs::read(entry.unwrap().path()).unwrap());
    let everything = String::from_utf8_lossy(
        &files.chain(requests.iter().map(|request| request.body.to_vec())).collect::<Vec<_>>().concat(),
    )
    .into_owned();
    assert!(everything.matches("hmac-sha256:").count() > 6);
    assert!(!everything.contains("MARKER") && !everything.contains(&base64::prelude::BASE64_STANDARD.encode("MARKER")));
}
