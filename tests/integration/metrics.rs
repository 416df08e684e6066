//! Metrics and logs.

use crate::support::*;

#[tokio::test]
async fn promtool_accepts_the_metrics_and_the_rules_and_the_dashboard_uses_only_what_exists() {
    let site = Site::new().await;
    let operator = site.operator(&["--log-format=json"]).await;
    site.trigger("t", json!({"filter": "data.n < 9", "retry": {"schedule": ["1h"]}})).await;
    site.receiver.script(|request| Reply::status([200, 200, 400, 500][request.json()["n"].as_u64().unwrap() as usize]));
    operator.post_many("t", 0..4).await;
    operator.post_many("t", 0..1).await;
    operator.post("t", "{}").await;
    until!(
        operator.metric("hookyard_attempts_total", "").await == 4.0
            && operator.metric("hookyard_backlog", "").await == 1.0
    );
    let expected = [
        ("hookyard_events_total", "accepted", 5.0),
        ("hookyard_events_total", "duplicate", 1.0),
        ("hookyard_attempts_total", "success", 2.0),
        ("hookyard_dead_letters", "trigger=\"t\"", 1.0),
        ("hookyard_filter_errors_total", "", 1.0),
        ("hookyard_delivery_delay_seconds_count", "", 2.0),
        ("hookyard_trigger_ready", "", 1.0),
    ];
    for (name, label, value) in expected {
        assert_eq!(operator.metric(name, label).await, value, "{name}");
    }
    assert!(
        operator.metric("hookyard_oldest_pending_age_seconds", "").await > 0.0
            && operator.metric("hookyard_store_size_bytes", "").await > 0.0
    );

    site.trigger("alerting", crate::alerts::alerting(json!({"for": "1h"}))).await;
    site.config_map("broken", "bad").await;
    until!(operator.metric("hookyard_alerts", "pending").await == 1.0);

    let metrics = operator.get("/metrics").await.body;
    run("promtool", &["check", "metrics"], &metrics).await.ok();
    run("promtool", &["check", "rules", "charts/hookyard/files/rules.yaml"], "").await.ok();
    let read = |file: &str| std::fs::read_to_string(format!("{ROOT}/{file}")).unwrap();
    let names = |text: &str| {
        Vec::from_iter(
            regex::Regex::new("hookyard_[a-z_]+").unwrap().find_iter(text).map(|name| name.as_str().to_owned()),
        )
    };
    let used = names(
        &(read("charts/hookyard/files/rules.yaml")
            + &read("charts/hookyard/files/dashboard.json")
            + &read("docs/monitoring.md")),
    );
    assert!(used.len() > 20);
    used.iter().for_each(|name| assert!(names(&metrics).contains(name), "{name} does not exist"));
    let dashboard: Value =
        serde_json::from_str(&read("charts/hookyard/files/dashboard.json").replace("$__rate_interval", "5m")).unwrap();
    let queries = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules = Vec::from_iter(
        queries.enumerate().map(|(n, target)| json!({"record": format!("query{n}"), "expr": target["expr"]})),
    );
    run(
        "promtool",
        &[
            "check",
            "rules",
            &site.file("queries.json", json!({"groups": [{"name": "dashboard", "rules": rules}]}).to_string()),
        ],
        "",
    )
    .await
    .ok();

    site.kube.delete(&site.path("WebhookTrigger", "t")).await;
    until!(
        !operator.get("/metrics").await.body.contains("trigger=\"t\"")
            && operator.metric("hookyard_orphaned_dead_letters", "").await == 2.0
    );
    let messages = Vec::from_iter(
        operator.log().lines().map(|line| serde_json::from_str::<Value>(line).unwrap()["message"].take()),
    );
    assert_eq!(messages, ["listening", "ready"]);
}
