//! Watching a kind whose aggregated API or conversion webhook is down.

use crate::support::admission::Hook;
use crate::support::cluster::{any_kind, path};
use crate::support::site::name_of;
use crate::support::*;

async fn site_watching(group: &str) -> (Site, Operator) {
    let values = json!({"watchKinds": [{"apiGroups": [group], "resources": ["gadgets"]}]});
    let site = Site::build(Cluster::private(true).await, StoreKind::Sqlite, None, values).await;
    let operator = site.operator(&[]).await;
    (site, operator)
}

async fn make(kube: &Kube, api_version: &str, namespace: &str, name: &str) {
    let object = json!({"apiVersion": api_version, "kind": "Gadget", "metadata": {"name": name}});
    until!(kube.post(&path(api_version, "Gadget", namespace), &object).await.is_ok());
}

/// `running` was Ready before the outage, which has begun, and which `mend` ends.
async fn says_so_and_catches_up(site: &Site, operator: &Operator, spec: Value, cause: &str, mend: impl FnOnce()) {
    assert_has(site.trigger_in_state("new", spec, "WatchFailing").await, cause);
    site.state("running", "WatchFailing").await;
    until!(operator.metric("hookyard_trigger_ready", "").await == 0.0);
    assert_has(operator.log(), cause);
    operator.post("posted", "{}").await;
    site.receiver.wait("running", 2).await;

    mend();
    each(["running", "new"], |name| site.state(name, "Ready")).await;
    let sent = site.receiver.wait("running", 3).await;
    assert_eq!(
        Vec::from_iter(sent.iter().map(|sent| name_of(&sent.json()["object"]).to_owned())),
        ["before", "", "during"]
    );
}

fn spec(api_version: &str) -> Value {
    json!({"eventTypes": ["posted"], "resources": [{"apiVersion": api_version, "kind": "Gadget"}]})
}

#[tokio::test]
async fn a_conversion_webhook_that_is_down() {
    let ((site, operator), hook) = (site_watching("parts.test").await, Hook::start().await);
    let mut crd = any_kind("parts.test", "v1", "Gadget");
    let mut second = crd["spec"]["versions"][0].clone();
    (second["name"], second["storage"]) = ("v2".into(), false.into());
    crd["spec"]["versions"].as_array_mut().unwrap().push(second);
    crd["spec"]["conversion"] = json!({"strategy": "Webhook", "webhook": {"conversionReviewVersions": ["v1"], "clientConfig": hook.client_config}});
    site.kube.apply(&crd).await;
    site.trigger("running", spec("parts.test/v2")).await;
    make(&site.kube, "parts.test/v1", &site.namespace, "before").await;
    site.receiver.wait("running", 1).await;

    hook.down();
    make(&site.kube, "parts.test/v1", &site.namespace, "during").await;
    says_so_and_catches_up(&site, &operator, spec("parts.test/v2"), "conversion webhook", || hook.up()).await;
}

/// The aggregated server is another API server, which has the kind as a CRD.
#[tokio::test]
async fn an_aggregated_api_that_is_down() {
    let group = unique("g") + ".test";
    let (version, (site, operator), behind) =
        (format!("{group}/v1"), site_watching(&group).await, Cluster::shared().await);
    let (server, relay, rbac) = (behind.admin(), Relay::to(behind.port).await, "rbac.authorization.k8s.io");
    let rules = json!([
        {"apiGroups": [group], "resources": ["gadgets"], "verbs": ["list", "watch"]},
        {"nonResourceURLs": [format!("/apis/{version}")], "verbs": ["get"]},
    ]);
    server.apply(&any_kind(&group, "v1", "Gadget")).await;
    server.apply(&json!({"apiVersion": format!("{rbac}/v1"), "kind": "ClusterRole", "metadata": {"name": group}, "rules": rules})).await;
    server.apply(&json!({
        "apiVersion": format!("{rbac}/v1"), "kind": "ClusterRoleBinding", "metadata": {"name": group},
        "roleRef": {"apiGroup": rbac, "kind": "ClusterRole", "name": group}, "subjects": [{"kind": "User", "name": "system:anonymous"}],
    })).await;
    server.namespace(&site.namespace).await;
    site.kube
        .apply(&json!({
            "apiVersion": "v1", "kind": "Service", "metadata": {"namespace": "default", "name": "parts"},
            "spec": {"type": "ExternalName", "externalName": "localhost"},
        }))
        .await;
    site.kube.apply(&json!({
        "apiVersion": "apiregistration.k8s.io/v1", "kind": "APIService", "metadata": {"name": format!("v1.{group}")},
        "spec": {
            "group": group, "version": "v1", "groupPriorityMinimum": 100, "versionPriority": 100, "insecureSkipTLSVerify": true,
            "service": {"namespace": "default", "name": "parts", "port": relay.port},
        },
    })).await;
    site.trigger("running", spec(&version)).await;
    make(&server, &version, &site.namespace, "before").await;
    site.receiver.wait("running", 1).await;

    relay.cut(true);
    make(&server, &version, &site.namespace, "during").await;
    says_so_and_catches_up(&site, &operator, spec(&version), "service", || relay.cut(false)).await;
}
