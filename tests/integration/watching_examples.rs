//! The examples that watch objects, with the updates that a kubelet or the real controller makes.

use crate::examples::apply;
use crate::support::cluster::{any_kind, path};
use crate::support::site::name_of;
use crate::support::*;

/// Waits until a trigger has sent exactly so many, with no error in its expressions. Returns their bodies.
async fn sent(site: &Site, trigger: &str, route: &str, count: usize) -> Vec<Value> {
    let bodies = Vec::from_iter(site.receiver.wait(route, count).await.iter().map(Received::json));
    assert_eq!((site.settled(trigger, count, 0).await["filterErrors"].take(), bodies.len()), (Value::Null, count));
    bodies
}

fn pod(init: &str, app: &str) -> Value {
    json!({"initContainers": [{"name": "init", "image": init}], "containers": [{"name": "app", "image": app}]})
}

async fn deployment(site: &Site) -> String {
    let labels = json!({"app": "web"});
    let template = json!({"metadata": {"labels": labels}, "spec": pod("init:1", "web:1")});
    let spec = json!({"replicas": 2, "selector": {"matchLabels": labels}, "template": template});
    let collection = path("apps/v1", "Deployment", &site.namespace);
    site.kube.post(&collection, &json!({"metadata": {"name": "web"}, "spec": spec})).await.unwrap();
    format!("{collection}/web")
}

async fn with_controllers() -> (Site, Operator) {
    let site = Site::private(StoreKind::Sqlite).await;
    site.cluster.keeper.tell("deployments").await;
    let operator = site.operator(&["--cluster-name=prod"]).await;
    (site, operator)
}

#[tokio::test]
async fn a_crashing_pod_is_one_message() {
    let (site, operator) = Site::started().await;
    site.kube.account(&site.namespace, "default").await;
    apply(&site, "crash-looping-pod").await;
    let crash = async |name: &str, container: &str| {
        let object = json!({"metadata": {"name": name}, "spec": pod("init:1", "web:1")});
        site.kube.post(&site.path("Pod", ""), &object).await.unwrap();
        let waiting = |reason: &str| json!({"waiting": {"reason": reason}});
        let status = |name: &str, state: &Value, restarts: usize| json!([{"name": name, "image": "a", "imageID": "", "ready": false, "restartCount": restarts, "state": state}]);
        for restarts in 1..=8 {
            for state in [json!({"running": {}}), json!({"terminated": {"exitCode": 1}}), waiting("CrashLoopBackOff")] {
                let (init, app) = match container {
                    "init" => (status("init", &state, restarts), status("app", &waiting("PodInitializing"), 0)),
                    _ => (status("init", &json!({"terminated": {"exitCode": 0}}), 0), status("app", &state, restarts)),
                };
                let patch = json!({"status": {"initContainerStatuses": init, "containerStatuses": app}});
                site.kube.patch(&format!("{}/status", site.path("Pod", name)), patch).await;
            }
        }
    };
    crash("a", "app").await;
    crash("b", "init").await;
    sent(&site, "crash-looping-pod", "crash-looping-pod", 2).await;
    operator.stop().await;
    crash("c", "app").await;
    site.kube.delete(&site.path("Pod", "a")).await;
    let _operator = site.operator(&[]).await;
    let restarts = sent(&site, "crash-looping-pod", "crash-looping-pod", 3).await;
    assert_eq!(
        Vec::from_iter(restarts.iter().map(|body| body["restarts"].clone())),
        [json!({"init": 0, "app": 1}), json!({"init": 1, "app": 0}), json!({"init": 0, "app": 8})]
    );
}

#[tokio::test]
async fn a_rollout_is_announced_when_it_starts() {
    let (site, _operator) = with_controllers().await;
    site.secret("slack", json!({"SLACK_URL": site.receiver.url("slack")})).await;
    let web = deployment(&site).await;
    apply(&site, "rollout-to-slack").await;
    let images = |init, app| json!({"template": {"spec": pod(init, app)}});
    // Each step waits for the controller, and with Recreate that needs no ready Pod to finish.
    let edit = async |spec: Value, updated: i64| {
        site.kube.patch(&web, json!({"spec": spec})).await;
        until!({
            let object = site.kube.get(&web).await;
            let count = |field: &str| object["status"][field].as_i64().unwrap_or(0);
            object["metadata"]["generation"] == count("observedGeneration")
                && (count("updatedReplicas"), count("replicas")) == (updated, 3)
        });
    };
    edit(json!({"replicas": 3, "strategy": {"type": "Recreate", "rollingUpdate": null}}), 3).await;
    edit(images("init:2", "web:1"), 3).await;
    for paused in [true, false, true] {
        edit(json!({"paused": paused}), 3).await;
    }
    edit(images("init:2", "web:2"), 0).await;
    edit(images("init:2", "web:3"), 0).await;
    edit(json!({"paused": false}), 3).await;
    sent(&site, "rollout-to-slack", "slack", 2).await;
    site.hookyard("test rollout-to-slack", "").await.ok();
    let texts =
        Vec::from_iter(sent(&site, "rollout-to-slack", "slack", 3).await.iter().map(|body| body["text"].clone()));
    assert_eq!(texts, [1, 3, 3].map(|n| format!("{}/web is rolling out `init:2` `web:{n}`", site.namespace)));
}

#[tokio::test]
async fn a_deployment_without_ready_pods_opens_an_incident_and_closes_it() {
    let (site, _operator) = with_controllers().await;
    site.secret("pagerduty", json!({"ROUTING_KEY": "key\n"})).await;
    let web = deployment(&site).await;
    each(["alerts/deployment-unavailable", "alerts/pagerduty-incident"], |file| apply(&site, file)).await;
    each(["deployment-unavailable", "pagerduty-incident"], |name| sent(&site, name, name, 1)).await;
    let mut pods;
    until!({
        pods = site.kube.list(&site.path("Pod", "")).await;
        pods.len() == 2
    });
    for pod in &pods {
        let ready = json!({"status": {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}});
        site.kube.patch(&format!("{}/status", site.path("Pod", name_of(pod))), ready).await;
    }
    let texts = sent(&site, "deployment-unavailable", "deployment-unavailable", 2).await;
    assert_eq!(texts[0]["text"], format!("Firing: {}/web has 0 of 2 Pods ready", site.namespace));
    assert_eq!(texts[1]["text"], format!("Resolved: {}/web has 2 of 2 Pods ready", site.namespace));
    let uid = site.kube.get(&web).await["metadata"]["uid"].take();
    for (body, action) in
        sent(&site, "pagerduty-incident", "pagerduty-incident", 2).await.iter().zip(["trigger", "resolve"])
    {
        let fields = json!([body["routing_key"], body["event_action"], body["dedup_key"], body["payload"]["source"]]);
        assert_eq!(fields, json!(["key", action, uid, "prod"]));
    }
}

#[tokio::test]
async fn a_node_and_a_certificate_are_announced_and_then_their_recovery() {
    let site = Site::private(StoreKind::Sqlite).await;
    let _operator = site.operator(&[]).await;
    site.kube.apply(&any_kind("cert-manager.io", "v1", "Certificate")).await;
    for file in ["node-not-ready", "certificate-expiry"] {
        let manifest = std::fs::read_to_string(format!("{ROOT}/examples/alerts/{file}.yaml")).unwrap();
        let (_, rights) = manifest.split_once("\n---").unwrap();
        site.cluster.run("kubectl", &format!("apply -n {} -f -", site.namespace), rights).await.ok();
    }
    site.kube.bind("node-reader", "", &site.namespace, "node-reader").await;
    let node = async |name: &str, ready: &str| {
        site.kube.apply(&json!({"apiVersion": "v1", "kind": "Node", "metadata": {"name": name}})).await;
        let conditions = json!([{"type": "MemoryPressure", "status": "False"}, {"type": "Ready", "status": ready}]);
        site.kube.patch(&format!("/api/v1/nodes/{name}/status"), json!({"status": {"conditions": conditions}})).await;
    };
    let certificate = async |name: &str, days: Option<i64>| {
        let end = days.map(|days| jiff::Timestamp::now() + jiff::SignedDuration::from_hours(24 * days));
        let (metadata, status) = (
            json!({"namespace": site.namespace, "name": name}),
            end.map(|end| json!({"notAfter": format!("{end:.0}")})),
        );
        let object = json!({"apiVersion": "cert-manager.io/v1", "kind": "Certificate", "metadata": metadata, "status": status.unwrap_or(json!({}))});
        until!(site.kube.try_apply(&object, "").await.is_ok());
    };
    each([("well", "True"), ("ill", "True")], |(name, ready)| node(name, ready)).await;
    each([("new", None), ("fresh", Some(8)), ("old", Some(6))], |(name, days)| certificate(name, days)).await;
    each(["alerts/node-not-ready", "alerts/certificate-expiry"], |file| apply(&site, file)).await;
    for ready in ["False", "Unknown"] {
        node("ill", ready).await;
    }
    assert_has(&sent(&site, "node-not-ready", "node-not-ready", 1).await[0], "Node ill has not been Ready since 20");
    assert_has(&sent(&site, "certificate-expiry", "certificate-expiry", 1).await[0], "/old expires at 20");
    node("ill", "True").await;
    certificate("old", Some(90)).await;
    assert_has(&sent(&site, "node-not-ready", "node-not-ready", 2).await[1], "Node ill is Ready again");
    assert_has(&sent(&site, "certificate-expiry", "certificate-expiry", 2).await[1], "/old is renewed");
}

#[tokio::test]
async fn every_change_to_a_config_maps_data_is_sent() {
    let (site, _operator) = Site::started().await;
    site.config_map("c", "1").await;
    apply(&site, "config-changes").await;
    let path = site.path("ConfigMap", "c");
    site.kube.patch(&path, json!({"metadata": {"labels": {"a": "b"}}})).await;
    site.kube.patch(&path, json!({"binaryData": {"logo.png": "AA=="}})).await;
    site.kube.delete(&path).await;
    site.config_map("c", "2").await;
    let (one, two) = (json!({"value": "1"}), json!({"value": "2"}));
    let changes = json!([{"path": "binaryData[\"logo.png\"]", "old": null, "new": "AA=="}]);
    assert_eq!(
        sent(&site, "config-changes", "config-changes", 3).await,
        [
            json!({"operation": "Update", "was": one, "is": one, "changes": changes}),
            json!({"operation": "Delete", "was": one, "is": null, "changes": []}),
            json!({"operation": "Create", "was": null, "is": two, "changes": []}),
        ]
    );
}
