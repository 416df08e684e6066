//! The CRDs, and the files that are generated from them.

use crate::support::*;

#[tokio::test]
async fn generated_files_have_not_drifted() {
    let folder = tempfile::tempdir().unwrap();
    let out = folder.path().to_str().unwrap();
    run(&format!("{ROOT}/tools/generate"), &[BINARY, out], "").await.ok();
    let files = run("find", &[out, "-type", "f"], "").await.ok();
    assert_eq!(files.lines().count(), 8);
    for file in files.lines() {
        let own = file.replace(out, ROOT);
        assert!(
            std::fs::read(file).unwrap() == std::fs::read(&own).unwrap(),
            "{own} is out of date: run `make generate`"
        );
    }
}

#[tokio::test]
async fn kubectl_knows_every_name_and_explains_every_field() {
    let site = Site::new().await;
    site.kube.apply(&site.manifest("one", json!({}))).await;
    for name in ["faileddeliveries", "failedeliveries", "fd", "wht", "hookyard"] {
        let listed = site.cluster.run("kubectl", &format!("get {name} -n {}", site.namespace), "").await.ok();
        assert_eq!(listed.contains("one"), ["wht", "hookyard"].contains(&name), "{name}: {listed}");
    }
    assert_has(
        site.cluster.run("kubectl", "explain wht.spec.retry.onClientError", "").await.ok(),
        "Drop loses the event",
    );
    assert!(!run(BINARY, &["crds", "--reference"], "").await.ok().contains("|  |"), "a field has no description");
    assert_eq!(site.kube.get(&site.path("WebhookTrigger", "one")).await["status"], json!({"observedGeneration": -1}));
}

#[tokio::test]
async fn the_api_server_and_check_agree_on_what_is_refused() {
    let site = Site::new().await;
    let headers = |count: usize| (0..count).map(|n| (format!("h{n}"), "v")).collect::<Value>();
    let long = |length: usize| "x".repeat(length);
    let url = |length: usize| format!("https://a.test/{}", long(length - 15));
    let refused = [
        (json!({"eventTypes": []}), "needs a source"),
        (json!({"url": url(2049)}), "spec.url"),
        (json!({"headers": headers(11)}), "spec.headers"),
        (json!({"headers": {"bad name": "v"}}), "ASCII token"),
        (json!({"headers": {long(257): "v"}}), "ASCII token"),
        (json!({"headers": {"X-A": "1", "x-a": "2"}}), "set twice"),
        (json!({"headers": {"a": ""}}), "spec.headers"),
        (json!({"headers": {"a": long(8193)}}), "spec.headers"),
        (json!({"payloadTemplate": long(100_001)}), "spec.payloadTemplate"),
        (json!({"headers": {"content-TYPE": "text/xml"}}), "needs a payloadTemplate"),
        (json!({"timeout": "10"}), "spec.timeout"),
        (json!({"timeout": "121s"}), "at most 2m"),
        (json!({"timeout": "1d"}), "at most 2m"),
        (json!({"retry": {"schedule": ["1w"]}}), "spec.retry.schedule[0]"),
        (json!({"retry": {"schedule": [], "backoff": {}}}), "not both"),
        (json!({"method": "TRACE"}), "spec.method"),
        (json!({"delivery": {"ratePerSecond": 0}}), "spec.delivery.ratePerSecond"),
        (json!({"schedules": [{"name": "a"}]}), "either cron or at"),
    ];
    let named_badly = (site.manifest(&long(64), json!({})), "63 characters");
    for (manifest, cause) in
        refused.map(|(spec, cause)| (site.manifest("t", spec), cause)).into_iter().chain([named_badly])
    {
        assert_has(site.kube.try_apply(&manifest, "&dryRun=All").await.unwrap_err(), cause);
        assert_has(run(BINARY, &["check", "-"], manifest.to_string()).await.failed(), cause);
    }
    let accepted = [
        json!({"url": url(2048), "headers": headers(10), "timeout": "2m"}),
        json!({"headers": {long(256): long(8192), "Content-Type": "Application/Vnd.API+JSON; charset=utf-8"}, "timeout": "1.5s"}),
        json!({"retry": null, "headers": null, "timeout": null, "signing": {"disabled": null}, "schedules": null, "eventTypes": ["a"]}),
        json!({"retry": {"backoff": {"factor": 1.5, "max": "1d12h"}}, "delivery": {"ratePerSecond": 0.5}}),
    ];
    for manifest in accepted.map(|spec| site.manifest(&long(63), spec)) {
        site.kube.try_apply(&manifest, "&dryRun=All").await.unwrap();
        run(BINARY, &["check", "-"], manifest.to_string()).await.ok();
    }
}
