//! Rules that judge an answer by more than its status.

use tokio::io::AsyncWriteExt;

use crate::support::site::{condition, name_of};
use crate::support::*;
use crate::transport::{raw_server, read_head};

on_both_stores!(a_refusal_inside_a_200_is_a_failure_everywhere);

async fn a_refusal_inside_a_200_is_a_failure_everywhere(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    let rules = json!({"successWhen": "status == 200 && json.ok", "retryWhen": "json.error == 'busy'"});
    site.trigger("t", json!({"response": rules, "retry": {"schedule": ["1ms", "1ms"]}})).await;
    let refusal = |error: &str| Reply::saying(200, json!({"ok": false, "error": error}));
    site.receiver.answer_in_turn([refusal("busy"), Reply::saying(502, "<html>"), refusal("no_channel"), refusal("no")]);
    operator.post("t", "1").await;

    let letter = site.dead_letters(1).await.remove(0);
    let message = "HTTP 200 (successWhen is false, retryWhen is false)";
    assert_eq!([&letter["status"]["reason"], &letter["status"]["message"]], ["Rejected", message]);
    assert_has(&letter["status"]["attempts"][0]["rule"], "retryWhen is true");
    assert_has(&letter["status"]["attempts"][1]["rule"], "retryWhen failed: ");
    assert_has(&letter["status"]["attempts"][2]["responseExcerpt"], "no_channel");
    assert_has(&condition(&site.settled("t", 0, 1).await, "Delivering")["message"], message);
    assert_eq!(operator.attempts("t", "?failed=true").await.json()["items"].as_array().unwrap().len(), 3);
    assert_eq!(operator.metric("hookyard_attempts_total", "failure").await, 3.0);
    assert_has(site.hookyard("test t", "").await.failed(), message);

    site.receiver.script(|_| Reply::saying(200, json!({"padding": "x".repeat(60_000), "ok": true})));
    site.hookyard(&format!("replay {}", name_of(&letter)), "").await.ok();
    let last = operator.attempts("t", "").await.json()["items"][0].take();
    assert_eq!(json!([last["rule"], last["delivered"]]), json!(["successWhen is true", true]));
    assert_eq!((text(&last["response"]["body"]).len(), &last["response"]["bodyTruncated"]), (4096, &json!(true)));
}

#[tokio::test]
async fn a_redirect_can_be_a_success_and_a_bad_rule_keeps_the_events() {
    let (site, operator) = Site::started().await;
    site.receiver.script(|_| Reply::status(302).with("Location", "/queue/1").with("location", "/2"));
    for (field, rule, cause) in [
        (
            "successWhen",
            "status == 302 &&\n  jsno.ok",
            "line 2, column 3: unknown variable \"jsno\"; did you mean \"json\"?",
        ),
        ("retryWhen", "data.n > 1", "line 1, column 1: unknown variable"),
        ("retryWhen", "status >", "line 1, column"),
    ] {
        let (spec, cause) = (json!({"response": {field: rule}}), format!("spec.response.{field}: {cause}"));
        assert_has(run(BINARY, &["check", "-"], site.manifest("t", spec.clone()).to_string()).await.failed(), &cause);
        assert_has(site.trigger_in_state("t", spec, "InvalidSpec").await, &cause);
    }
    operator.post("t", "1").await;
    site.trigger("t", json!({"response": {"successWhen": "status == 302 && headers.location == '/queue/1, /2'"}}))
        .await;
    assert_eq!(condition(&site.settled("t", 1, 0).await, "Delivering")["status"], "True");
    assert_has(site.hookyard("test t", "").await.ok(), "HTTP 302 (successWhen is true)");
    assert_eq!(operator.attempts("t", "?failed=true").await.json()["items"], json!([]));
}

#[tokio::test]
async fn a_rule_waits_for_a_slow_body_is_metered_and_quotes_no_secret() {
    let (site, operator) = Site::started().await;
    let port = raw_server(|mut stream| async move {
        let head = read_head(&mut stream).await?;
        stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\ntr").await.ok()?;
        if head.contains("/slow") {
            tokio::time::sleep(Duration::from_millis(1500)).await;
            stream.write_all(b"ue").await.ok()?;
        }
        None
    });
    let url = format!("http://127.0.0.1:{}", port.await);
    site.secret("s", json!({"TOKEN": "secret-marker"})).await;
    site.receiver.script(|request| match request.route() {
        "deep" => Reply::saying(200, "[".repeat(60_000)),
        "echo" => Reply::saying(200, json!({"key": request.header("x-token")})),
        _ => Reply::saying(200, json!(vec![0; 20_000])),
    });
    let cases = [
        ("slow", "json", "successWhen is true"),
        ("cut", "json", "the body broke off"),
        ("deep", "json == null", "successWhen is true"),
        ("echo", "json[json.key]", "no such key: ***"),
        ("costly", "json.all(a, json.all(b, a == b))", "takes more than 500000 steps"),
    ];
    each(cases, async |(name, rule, expected)| {
        let url = if rule == "json" { format!("{url}/{name}") } else { site.receiver.url(name) };
        let spec = json!({
            "url": url, "method": "GET", "timeout": "2m", "response": {"successWhen": rule},
            "secretRefs": [{"name": "s"}], "headers": {"X-Token": "{{ secret \"TOKEN\" }}"},
        });
        site.trigger(name, spec).await;
        operator.post(name, "1").await;
        let status = site.status_when(name, |status| status["recentAttempts"][0].is_object()).await;
        assert_has(&status["recentAttempts"][0]["rule"], expected);
    })
    .await;
}

#[tokio::test]
async fn render_tries_the_rules_on_an_answer() {
    let manifest = "{apiVersion: hookyard.dev/v1alpha1, kind: WebhookTrigger, metadata: {name: t}, spec: {
        eventTypes: [a], url: 'https://a.test', response: {successWhen: json.ok}}}";
    let render = async |more: &[&str]| run(BINARY, &[&["render", "-f", "-"], more].concat(), manifest).await;
    assert_eq!(render(&["--body", "{\"ok\": false}"]).await.ok(), "Rejected: HTTP 200 (successWhen is false)\n");
    assert_has(render(&["--status", "403", "--header", "Retry-After: 5"]).await.ok(), "Throttled: HTTP 403");
    let both = render(&["--data", "1", "--status", "302", "--body", "{\"ok\": true}", "-o", "json"]).await.json();
    assert_eq!(both["response"], json!({"status": 302, "outcome": "Delivered", "rule": "successWhen is true"}));
    assert_eq!(both["body"], "1");
    assert_has(render(&["--header", "nonsense"]).await.failed(), "write --header");
    assert_eq!(render(&[]).await.code, Some(2));
}
