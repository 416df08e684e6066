//! `test` and `render` with real objects.

use crate::alerts::alerting;
use crate::support::*;
use crate::watched::watching;

#[tokio::test]
async fn a_test_sends_an_object_that_the_trigger_watches() {
    let (site, _operator) = Site::started().await;
    site.trigger("t", watching("ConfigMap")).await;
    let test = async |arguments: &str| {
        site.hookyard(&format!("test {arguments}"), "").await.ok();
        let event = site.receiver.all(arguments.split(' ').next().unwrap()).pop().unwrap().json();
        format!("{} {}", text(&event["operation"]), text(&event["object"]["metadata"]["name"]))
    };
    test("t").await;
    assert_eq!(site.receiver.all("t")[0].json(), json!({"test": true}));
    each([("a", "good"), ("b", "bad"), ("c", "good")], |(name, value)| site.config_map(name, value)).await;
    site.settled("t", 4, 0).await;
    site.trigger("alert", alerting(json!({}))).await;
    for (arguments, sent) in [
        ("t", "Update a"),
        ("t --object c", "Update c"),
        ("t --object configmap/b --type k8s.core.configmap.deleted", "Delete b"),
        (&format!("t --object {}/c", site.namespace), "Update c"),
        ("t --type other", " "),
        ("t --data {}", " "),
        ("alert", "Firing b"),
        ("alert --object a --type hookyard.alert.resolved", "Resolved a"),
    ] {
        assert_eq!(test(arguments).await, sent, "{arguments}");
    }
    for name in ["missing", "kube-system/extension-apiserver-authentication"] {
        assert_has(
            site.hookyard(&format!("test t --object {name}"), "").await.failed(),
            "not among those that the trigger watches",
        );
    }
}

#[tokio::test]
async fn render_takes_what_kubectl_prints() {
    let site = Site::new().await;
    let print = async |what: &str, file: &str| {
        site.file(
            file,
            site.cluster.run("kubectl", &format!("get {what} -n {} -o yaml", site.namespace), "").await.ok(),
        )
    };
    site.config_map("c", "good").await;
    site.secret("s", json!({"same": "hunter2", "other": "hunter3"})).await;
    let (good, before) = (print("configmap c", "good").await, print("secret s", "before").await);
    site.config_map("c", "bad").await;
    site.secret("s", json!({"same": "hunter2", "other": "hunter4"})).await;
    let (bad, after) = (print("configmaps", "list").await, print("secret s", "after").await);
    let render = async |spec: Value, arguments: String| {
        site.hookyard(&format!("render -f - {arguments}"), &site.manifest("t", spec).to_string()).await
    };
    for (arguments, when, operation) in [
        (format!("--object {bad}"), true, "Firing"),
        (format!("--object {good} --old-object {bad}"), false, "Resolved"),
        (format!("--object {good}"), false, ""),
    ] {
        let shown = render(alerting(json!({})), format!("{arguments} -o json")).await.json();
        let body: Value = serde_json::from_str(text(&shown["body"])).unwrap_or_default();
        assert_eq!((&shown["when"], text(&body["operation"])), (&json!(when), operation));
        assert_has(render(alerting(json!({})), arguments).await.ok(), &format!("alert.when is {when}"));
    }
    assert_has(render(alerting(json!({"when": "object.x"})), format!("--object {bad}")).await.ok(), "no such key: x");
    assert_has(render(watching("Pod"), format!("--object {bad}")).await.ok(), "does not watch ConfigMap in v1");

    let mut spec = watching("Secret");
    spec["payloadTemplate"] = "[{{ changes }}, {{ resource }}]".into();
    let shown = render(spec.clone(), format!("--object {after} --old-object {before} -o json")).await.json();
    let body: Value = serde_json::from_str(text(&shown["body"])).unwrap();
    assert_eq!(Vec::from_iter(body[0].as_array().unwrap().iter().map(|change| &change["path"])), ["data.other"]);
    assert!(!body.to_string().contains("aHVudGVy") && !body.to_string().contains("hunter"));
    for (content, cause) in [("", "holds 0 objects"), ("a: 1", "no Kubernetes object"), ("{", "not valid YAML")] {
        assert_has(render(spec.clone(), format!("--object {}", site.file("odd", content))).await.failed(), cause);
    }
}

#[tokio::test]
async fn check_finds_a_bad_when_or_key() {
    let mut spec = alerting(json!({"when": "object.a ==\n  data.b"}));
    (spec["url"], spec["oncePer"]) = ("https://example.com".into(), json!({"key": "now"}));
    let manifest = json!({"apiVersion": "hookyard.dev/v1alpha1", "kind": "WebhookTrigger", "metadata": {"name": "t"}, "spec": spec});
    let report = run(BINARY, &["check", "-"], manifest.to_string()).await.failed();
    assert_has(&report, "spec.alert.when: line 2, column 3");
    assert_has(&report, "spec.oncePer.key: line 1, column 1");
}
