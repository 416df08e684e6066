//! The commands that talk to a cluster or to the operator.

use tokio::io::AsyncBufReadExt;

use crate::support::script::{checker, command};
use crate::support::site::name_of;
use crate::support::*;

#[tokio::test]
async fn send_and_attempts_talk_to_the_operator() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({})).await;
    site.receiver.script(|request| Reply {
        body: b"no \x1b[2J".into(),
        ..Reply::status(if request.body == "[2]" { 422 } else { 200 })
    });
    let api = format!("--server {} --service-account app", operator.url);
    let send = format!("send {api} --type t --id one --data - -o json");
    assert_eq!(
        site.hookyard(&send, "{\"n\": 1.0}").await.json(),
        json!({"accepted": 1, "duplicates": 0, "deliveries": 1})
    );
    assert_eq!(site.hookyard(&send, "{}").await.json()["duplicates"], 1);
    site.hookyard(&format!("send --server {} --token {} --type t --data [2]", operator.url, site.token), "").await.ok();
    assert_has(
        site.hookyard(&format!("send --server {} --token bad --type t", operator.url), "").await.failed(),
        "401",
    );
    site.settled("t", 1, 1).await;

    assert_eq!(site.hookyard(&format!("attempts t {api}"), "").await.ok().lines().count(), 3);
    let failed = site.hookyard(&format!("attempts t {api} --failed -o json"), "").await.json();
    let whole = site.hookyard(&format!("attempts t {} {api}", failed["items"][0]["id"]), "").await.ok();
    for part in ["POST http://127.0.0.1", "webhook-signature: ***", "\n[2]\n", "HTTP 422\n", "no \u{FFFD}[2J"] {
        assert_has(&whole, part);
    }
}

#[tokio::test]
async fn a_test_event_passes_the_filter_and_reports_its_outcome() {
    let (site, _operator) = Site::started().await;
    site.trigger("t", json!({"filter": "false"})).await;
    assert_has(site.hookyard("test t --type a.b --data [1.10]", "").await.ok(), "HTTP 200");
    site.receiver.answer(500);
    assert_has(site.hookyard("test t", "").await.failed(), "HTTP 500");
    let requests = site.receiver.all("t");
    let shown = Vec::from_iter(requests.iter().map(|request| {
        (request.header("x-hookyard-test"), request.header("x-hookyard-event-type"), &request.body[..])
    }));
    assert_eq!(shown, [("true", "a.b", &b"[1.10]"[..]), ("true", "hookyard.test", b"{\"test\":true}")]);
    assert_eq!(site.settled("t", 1, 0).await["recentAttempts"][0]["test"], true);

    site.annotate("WebhookTrigger", "t", "test-event", "{broken").await;
    assert_has(&site.request("WebhookTrigger", "t", "test", "by hand").await["requests"]["test"], "must be JSON");
    site.edit("t", json!({"suspend": true})).await;
    assert_has(site.hookyard("test t", "").await.failed(), "the trigger is suspended");
    assert_has(site.hookyard("test absent", "").await.failed(), "not found");
}

#[tokio::test]
async fn after_a_rotation_both_keys_sign_and_templates_have_the_new_one() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({"headers": {"X-Key": "{{ secret \"SIGNING_SECRET\" }}"}})).await;
    let old = site.signing_key("t").await;
    assert_eq!(site.hookyard("rotate-secret t -o json", "").await.json()["items"][0]["outcome"], "Succeeded");
    let new = site.signing_key("t").await;
    operator.post("t", "{}").await;
    let request = site.receiver.wait("t", 1).await.remove(0);
    assert!(old != new && request.header("x-key") == new);
    for key in [&old, &new] {
        checker("verify_standard", json!({"key": key, "request": request.exported()})).await.ok();
    }

    operator.stop().await;
    site.annotate("Secret", "t-signing", "previous-key-until", "2020-01-01T00:00:00Z").await;
    let operator = site.operator(&[]).await;
    operator.post("t", "{}").await;
    checker("verify_standard", json!({"key": old, "request": site.receiver.wait("t", 2).await[1].exported()}))
        .await
        .failed();
    site.trigger("own", json!({"signing": {"secretRef": {"name": "t-signing"}}})).await;
    assert_has(site.hookyard("rotate-secret own", "").await.failed(), "only a generated key");
    assert_eq!(site.signing_key("t").await, new);
}

#[tokio::test]
async fn replay_and_discard_take_names_or_narrow_a_bulk_and_ask_first() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({"retry": {"schedule": []}, "deadLetter": {"limit": 2}})).await;
    site.receiver.script(|request| Reply::status(if request.json()["n"].as_u64() < Some(4) { 400 } else { 500 }));
    operator.post_many("t", 0..10).await;
    site.settled("t", 0, 10).await;
    let name = name_of(&site.dead_letters(2).await[0]).to_owned();
    assert_has(site.hookyard(&format!("replay {name}"), "").await.failed(), "HTTP");
    assert_has(
        site.hookyard("replay --all --reason rejected", "").await.failed(),
        "4 dead letters: 0 delivered, 4 failed",
    );
    assert_has(site.hookyard("replay --all --since 2999-01-01T00:00:00Z", "").await.ok(), "replayed 0 dead letters");
    assert_has(site.hookyard("replay --all --since yesterday", "").await.failed(), "neither a duration");
    assert_has(site.hookyard("replay --all --trigger absent", "").await.failed(), "no trigger");
    assert_eq!(
        site.request("WebhookTrigger", "t", "discard-all", "{\"reson\": \"Rejected\"}").await["requests"]["discard-all"]
            ["outcome"],
        "Failed"
    );

    for refusal in ["n\n", ""] {
        assert_has(site.hookyard("discard --all", refusal).await.failed(), "This drops 10 dead letters");
    }
    assert_has(
        site.hookyard("discard --all --reason RetriesExhausted --since 1h", "y\n").await.ok(),
        "discarded 6 dead letters",
    );
    assert_has(site.hookyard("discard --all --trigger t --yes", "").await.ok(), "discarded 4 dead letters");
    assert_eq!(site.receiver.count("t"), 15);
}

#[tokio::test]
async fn it_is_a_kubectl_plugin_with_examples_and_completion() {
    let site = Site::new().await;
    std::os::unix::fs::symlink(BINARY, site.folder.path().join("kubectl-hookyard")).unwrap();
    for name in ["send", "attempts", "test", "rotate-secret", "replay", "discard"] {
        let help = script::feed(
            site.cluster.command("kubectl", &["hookyard", name, "--help"]).env("PATH", site.folder.path()),
            "",
        )
        .await
        .ok();
        assert_has(&help, &format!("Usage: kubectl hookyard {name}"));
        assert_has(&help, &format!("\n  hookyard {name} "));
    }
    let script = run(BINARY, &["completion", "bash"], "").await.ok()
        + "\nCOMP_WORDS=(hookyard rot); COMP_CWORD=1; _hookyard hookyard rot hookyard; echo $COMPREPLY";
    assert_eq!(run("bash", &[], script).await.ok(), "rotate-secret\n");
}

#[tokio::test]
async fn listen_tells_good_signatures_from_bad() {
    let (site, operator) = Site::started().await;
    site.secret("key", json!({"SIGNING_SECRET": "plain key"})).await;
    let mut listening = command(BINARY, &["listen", "--listen=127.0.0.1:0", "--secret=plain key", "-o", "json"]);
    let mut child =
        listening.stdout(std::process::Stdio::piped()).stderr(std::process::Stdio::piped()).spawn().unwrap();
    let greeting = tokio::io::BufReader::new(child.stderr.take().unwrap()).lines().next_line().await.unwrap().unwrap();
    let (url, mut lines) =
        (greeting.rsplit(' ').next().unwrap(), tokio::io::BufReader::new(child.stdout.take().unwrap()).lines());
    for (signing, verified, status) in [(json!({"secretRef": {"name": "key"}}), true, 200), (json!({}), false, 401)] {
        site.trigger("t", json!({"url": url, "signing": signing})).await;
        operator.post("t", "[1]").await;
        let printed: Value = serde_json::from_str(&lines.next_line().await.unwrap().unwrap()).unwrap();
        assert_eq!(json!([printed["verified"], printed["status"], printed["body"]]), json!([verified, status, "[1]"]));
    }
}
