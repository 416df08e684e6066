//! Conditions, Secrets and starting up.

use crate::support::script::checker;
use crate::support::site::condition;
use crate::support::*;

#[tokio::test]
async fn a_secret_counts_once_it_is_labelled_and_again_when_it_changes() {
    let (site, operator) = Site::started().await;
    let secret = site.path("Secret", "backend");
    site.kube
        .post(&site.path("Secret", ""), &json!({"metadata": {"name": "backend"}, "stringData": {"TOKEN": "first\n"}}))
        .await
        .unwrap();
    let spec = json!({"secretRefs": [{"name": "backend"}], "headers": {"X-Token": "{{ secret \"TOKEN\" }}"}, "retry": {"schedule": []}});
    assert_has(site.trigger_in_state("t", spec, "SecretUnavailable").await, "hookyard.dev/usable=true");
    operator.post("t", "1").await;
    site.status_when("t", |status| status["deliveries"]["pending"] == 1).await;
    assert_eq!(site.receiver.count("t"), 0);

    site.kube.patch(&secret, json!({"metadata": {"labels": {"hookyard.dev/usable": "true"}}})).await;
    let request = site.receiver.wait("t", 1).await.remove(0);
    assert_eq!((request.header("x-token"), request.header("x-hookyard-attempt")), ("first", "1"));
    site.state("t", "Ready").await;

    site.kube.patch(&secret, json!({"data": null, "stringData": {"TOKN": "x"}})).await;
    assert_has(site.state("t", "SecretUnavailable").await, "did you mean \"TOKN\"");
    site.kube.patch(&secret, json!({"stringData": {"TOKEN": "second"}})).await;
    operator.post("t", "2").await;
    assert_eq!(site.receiver.wait("t", 2).await[1].header("x-token"), "second");
    assert_has(site.events().await, "SecretUnavailable");
}

#[tokio::test]
async fn a_key_that_two_secrets_share_must_be_named_and_a_newline_is_warned_of() {
    let (site, operator) = Site::started().await;
    site.secret("a", json!({"KEY": "one"})).await;
    site.secret("b", json!({"KEY": "two\n"})).await;
    let spec = |key: &str| json!({"secretRefs": [{"name": "a"}, {"name": "b"}], "headers": {"X-Mac": format!("{{{{ hmac_sha256 \"{key}\" }}}}")}});
    until!(site.trigger_in_state("t", spec("KEY"), "SecretUnavailable").await.contains("write \"a/KEY\""));
    site.trigger("t", spec("b/KEY")).await;
    operator.post("t", "{}").await;
    let request = site.receiver.wait("t", 1).await.remove(0);
    assert_eq!(
        checker("vendor_signature", json!({"key": "two\n", "request": request.exported()})).await.json()["x-signature-256"],
        request.header("x-mac")
    );
    until!(site.events().await.contains("KeyEndsInNewline"));
}

#[tokio::test]
async fn a_broken_trigger_keeps_its_events_and_harms_no_other() {
    let (site, operator) = Site::started().await;
    let cases = [
        (
            "template",
            json!({"payloadTemplate": "{\n  \"a\": {{ evenId }}}"}),
            "InvalidTemplate",
            "spec.payloadTemplate: line 2, column 11: unknown name \"evenId\"; did you mean \"eventId\"?",
        ),
        (
            "filter",
            json!({"filter": "dat.n > 1"}),
            "InvalidFilter",
            "spec.filter: line 1, column 1: unknown variable \"dat\"; did you mean \"data\"?",
        ),
        (
            "cron",
            json!({"schedules": [{"name": "s", "cron": "61 * * * *"}]}),
            "InvalidSchedule",
            "spec.schedules[0].cron",
        ),
        (
            "zone",
            json!({"schedules": [{"name": "s", "cron": "@daily", "timeZone": "Europe/Prag"}]}),
            "InvalidSchedule",
            "did you mean \"Europe/Prague\"",
        ),
        ("host", json!({"url": "https://{{.host}}/a"}), "InvalidTemplate", "cannot choose the scheme, host or port"),
    ];
    for (name, mut spec, reason, cause) in cases {
        spec["eventTypes"] = json!(["e"]);
        assert_has(site.trigger_in_state(name, spec, reason).await, cause);
        assert_eq!(condition(&site.status_when(name, |_| true).await, "Stalled")["status"], "True");
    }
    site.trigger("good", json!({"eventTypes": ["e"]})).await;
    for data in [json!({"n": 1}), json!({"n": 2}), json!({})] {
        assert_eq!(operator.post("e", data).await["deliveries"], 6);
    }
    site.settled("good", 3, 0).await;

    site.edit("filter", json!({"filter": "data.n > 1"})).await;
    let status = site.settled("filter", 1, 0).await;
    assert_eq!(site.receiver.all("filter")[0].json(), json!({"n": 2}));
    assert_eq!((&status["filterErrors"]["count"], condition(&status, "Stalled")), (&json!(1), &Value::Null));
    assert_eq!(operator.post("e", json!({})).await["deliveries"], 5);
    assert_has(
        &site.status_when("filter", |status| status["filterErrors"]["count"] == 2).await["filterErrors"]["last"],
        "no such key: n",
    );
}

#[tokio::test]
async fn the_signing_secret_is_made_owned_and_never_adopted() {
    let (site, operator) = Site::started().await;
    site.secret("t-signing", json!({"SIGNING_SECRET": "whsec_c29tZW9uZSBlbHNlJ3M="})).await;
    assert_has(site.trigger_in_state("t", json!({}), "SecretUnavailable").await, "was not made for this trigger");
    site.trigger("own", json!({"signing": {"secretRef": {"name": "t-signing"}}})).await;
    site.trigger("unsigned", json!({"signing": {"disabled": true}})).await;
    each(["own", "unsigned"], |name| operator.post(name, "{}")).await;
    let request = site.receiver.wait("own", 1).await[0].exported();
    checker("verify_standard", json!({"key": "whsec_c29tZW9uZSBlbHNlJ3M=", "request": request})).await.ok();
    assert_eq!(site.receiver.wait("unsigned", 1).await[0].header("webhook-signature"), "");

    site.kube.delete(&site.path("Secret", "t-signing")).await;
    site.state("t", "Ready").await;
    let first = site.signing_key("t").await;
    site.kube.delete(&site.path("WebhookTrigger", "t")).await;
    site.trigger("t", json!({})).await;
    assert_ne!(site.signing_key("t").await, first);
    site.kube.delete(&site.path("WebhookTrigger", "t")).await;
    site.wait_for("Secret", "t-signing", Value::is_null).await;
}

#[tokio::test]
async fn nothing_is_acknowledged_before_the_triggers_are_loaded() {
    let site = Site::new().await;
    site.kube.apply(&site.manifest("t", json!({}))).await;
    let relay = Relay::to(site.cluster.port).await;
    relay.cut(true);
    let operator =
        Operator::spawn(&site, &["--kubeconfig", site.kubeconfig(relay.port).to_str().unwrap()], &[]).listening().await;
    assert_eq!([operator.get("/healthz").await.status, operator.get("/readyz").await.status], [200, 503]);
    operator.try_post("t", "1").await.refused(503, "starting");
    relay.cut(false);
    let mut answer;
    until!({
        answer = operator.try_post("t", "1").await;
        answer.status != 503
    });
    assert_eq!(answer.accepted()["deliveries"], 1);
}

#[test]
fn a_vital_task_that_dies_takes_the_process_with_it() {
    if std::env::var("DIE").is_ok() {
        return tokio::runtime::Runtime::new()
            .unwrap()
            .block_on(async { drop(hookyard::tasks::spawn_vital("test", async { panic!("on purpose") }).await) });
    }
    let mut itself = std::process::Command::new(std::env::current_exe().unwrap());
    assert_eq!(itself.arg("a_vital_task_that_dies").env("DIE", "1").output().unwrap().status.code(), Some(70));
}

#[tokio::test]
async fn ignored_headers_and_newlines_that_reach_a_body_each_raise_one_warning() {
    let (site, _operator) = Site::started().await;
    let values = json!({"RAW": "a\n", "PIPED": "a\n", "WRAPPED": "a\n", "HEADER": "a\n", "CLEAN": "a"});
    site.secret("s", values).await;
    let spec = json!({
        "secretRefs": [{"name": "s"}],
        "headers": {"User-Agent": "a", "webhook-id": "a", "X-A": "{{ secret \"HEADER\" }}"},
        "payloadTemplate": r#"[{{ secret "PIPED" | trim }}, {{ trim (secret "WRAPPED") }}, {{ secret "RAW" }}, {{ secret "CLEAN" }}]"#,
    });
    site.trigger("t", spec).await;
    site.edit("t", json!({"description": "the same"})).await;
    let events = site.kube.list(&site.path("Event", "")).await;
    let warnings = events.iter().filter(|event| event["type"] == "Warning");
    let mut warnings =
        Vec::from_iter(warnings.map(|event| format!("{} {}", text(&event["reason"]), text(&event["message"]))));
    warnings.sort();
    assert_eq!(warnings.len(), 3, "{warnings:?}");
    assert_has(&warnings[0], "HeaderIgnored spec.headers[User-Agent]");
    assert_has(&warnings[1], "HeaderIgnored spec.headers[webhook-id]");
    assert_has(&warnings[2], "SecretEndsInNewline spec.payloadTemplate: the secret RAW");
}
