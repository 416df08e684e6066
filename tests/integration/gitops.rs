//! Argo CD's health check, and upgrading from the chart of the last release.

use crate::support::*;

/// `helm package` of the chart at that release.
const OLD_CHART: &str = "tests/fixtures/hookyard-0.1.0.tgz";

#[tokio::test]
async fn argo_cds_script_reads_every_reason() {
    let mut site = Site::private(StoreKind::Postgres).await;
    let port = Postgres::shared().await.port("port");
    let relay = Relay::to(port).await;
    site.store = site.store.replace(&format!(":{port}/"), &format!(":{}/", relay.port));
    let program = site.folder.path().join("argohealth").to_str().unwrap().to_owned();
    run("go", &["build", "-C", "tools/argohealth", "-o", &program, "."], "").await.ok();
    let example = crate::examples::example("gitops/argocd-health");
    let script = text(&example["data"]["resource.customizations.health.hookyard.dev_WebhookTrigger"]);
    let health = async |name: &str| {
        run(&program, &[script], site.kube.get(&site.path("WebhookTrigger", name)).await.to_string()).await.ok()
    };
    site.kube.apply(&site.manifest("good", json!({}))).await;
    assert_eq!(health("good").await, "Progressing: Waiting for Hookyard\n");

    let operator = site.operator(&["--require-https"]).await;
    let watch = |version: &str, kind: &str| json!([{"apiVersion": version, "kind": kind}]);
    let cases = [
        ("InvalidTemplate", json!({"payloadTemplate": "{{"})),
        ("InvalidFilter", json!({"filter": "("})),
        ("InvalidSchedule", json!({"schedules": [{"name": "s", "cron": "x"}]})),
        ("InvalidSpec", json!({"response": {"successWhen": "("}})),
        ("SecretUnavailable", json!({"secretRefs": [{"name": "absent"}]})),
        ("DestinationBlocked", json!({"url": site.receiver.url("plain")})),
        ("ResourceUnknown", json!({"resources": watch("none.example.com/v1", "None")})),
        ("Forbidden", json!({"resources": watch("v1", "Secret")})),
    ];
    let secure = site.receiver.url("t").replace("http:", "https:");
    for (reason, mut spec) in cases {
        spec["url"] = spec.get("url").cloned().unwrap_or(secure.clone().into());
        let message = site.trigger_in_state(&reason.to_lowercase(), spec, reason).await;
        assert_eq!(health(&reason.to_lowercase()).await, format!("Degraded: {message}\n"));
    }
    operator.stop().await;
    let operator = site.operator(&[]).await;
    site.state("good", "Ready").await;
    assert_has(health("good").await, "Healthy");

    // A receiver's trouble is no fault of the manifest, and must not fail a sync.
    for (reason, reply) in
        [("DestinationFailing", Reply::status(500)), ("Throttled", Reply::status(429).with("retry-after", 3600))]
    {
        site.receiver.script(move |_| reply.clone());
        operator.post("good", 1).await;
        site.delivering("good", reason).await;
        assert_has(health("good").await, "Healthy");
    }
    site.receiver.answer(500);
    site.trigger("guarded", json!({"delivery": {"circuitBreaker": {"failures": 1}}})).await;
    operator.post("guarded", 1).await;
    site.delivering("guarded", "CircuitOpen").await;
    assert_has(health("guarded").await, "Healthy");

    let unserved = json!({"group": "down.example.com", "version": "v1", "groupPriorityMinimum": 1, "versionPriority": 1, "insecureSkipTLSVerify": true, "service": {"namespace": site.namespace, "name": "absent"}});
    let service = json!({"apiVersion": "apiregistration.k8s.io/v1", "kind": "APIService", "metadata": {"name": "v1.down.example.com"}, "spec": unserved});
    site.kube.apply(&service).await;
    site.trigger_in_state("failing", json!({"resources": watch("down.example.com/v1", "Gadget")}), "WatchFailing")
        .await;
    assert_has(health("failing").await, "Degraded");
    relay.cut(true);
    site.state("good", "StoreUnavailable").await;
    assert_has(health("good").await, "Degraded");
    relay.cut(false);

    site.edit("good", json!({"suspend": true})).await;
    assert_has(health("good").await, "Suspended");
    operator.stop().await;
    site.kube.patch(&site.path("WebhookTrigger", "good"), json!({"spec": {"suspend": false}})).await;
    assert_has(health("good").await, "Progressing");
}

#[tokio::test]
async fn the_new_binary_works_under_the_old_chart_and_then_helm_upgrades_it() {
    let cluster = Cluster::private(false).await;
    let helm = async |arguments: &str, values: &str| {
        cluster.run("helm", &format!("{arguments} -n hookyard"), values).await.ok()
    };
    let old_values = helm(&format!("show values {OLD_CHART}"), "").await;
    helm(&format!("install hookyard {OLD_CHART} --create-namespace -f -"), &old_values).await;
    let mut site = Site::build(cluster.clone(), StoreKind::Sqlite, None, json!({})).await;
    site.operator_token = site.kube.token("hookyard", "hookyard", &[]).await;
    let operator = site.operator(&["--namespace=hookyard", "--instance=hookyard"]).await;

    let sources = json!({"eventTypes": ["t"], "resources": [{"apiVersion": "v1", "kind": "ConfigMap"}]});
    site.trigger("t", sources).await;
    site.receiver.answer_in_turn([Reply::status(400)]);
    operator.post("t", 1).await;
    site.dead_letters(1).await;
    site.config_map("c", "1").await;
    site.hookyard("replay --all", "").await.ok();
    site.hookyard("test t", "").await.ok();
    site.settled("t", 3, 1).await;
    assert_has(site.hookyard("attempts t", "").await.failed(), "up to date");
    assert_eq!(operator.metric("hookyard_task_failures_total", "").await, 0.0, "{}", operator.log());

    // The first keeps the old chart's defaults too, and so has none of the values that are new.
    helm("upgrade hookyard charts/hookyard --reuse-values", "").await;
    helm("upgrade hookyard charts/hookyard -f -", &old_values).await;
    let deployment = site.kube.get("/apis/apps/v1/namespaces/hookyard/deployments/hookyard").await;
    assert_eq!(
        deployment["spec"]["template"]["spec"]["containers"][0]["image"],
        concat!("hookyard:", env!("CARGO_PKG_VERSION"))
    );
    until!(site.hookyard("attempts t", "").await.out.contains("HTTP 400"));
    site.edit("t", json!({"history": {"retention": "1h"}})).await;
    operator.post("t", 2).await;
    site.settled("t", 4, 1).await;
    assert_has(site.hookyard("resend t --since 1h", "").await.ok(), "1 delivered");
}
