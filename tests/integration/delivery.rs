//! Requests, retries, restarts and order.

use std::collections::HashSet;

use crate::support::database::sql;
use crate::support::site::{condition, name_of};
use crate::support::*;

on_both_stores!(
    the_very_bytes_survive_a_restart_and_a_replay,
    every_acknowledged_event_arrives_after_sigkill,
    a_subject_keeps_its_order_through_retries_and_a_restart,
    sigterm_stops_intake_and_lets_requests_finish,
);

async fn the_very_bytes_survive_a_restart_and_a_replay(store: StoreKind) {
    let data = "{ \"z\":1.10,\n\t\"a\": [9007199254740993, 123456789012345678901234567890, 1E+2], \"s\": \"\\u00e9\\u0000😀\" }\n";
    let (site, operator) = Site::started_on(store).await;
    site.trigger("t", json!({"suspend": true})).await;
    operator.post("t", data).await;
    operator.stop().await;
    let _operator = site.operator(&[]).await;
    site.receiver.answer_in_turn([Reply::status(400)]);
    site.edit("t", json!({"suspend": false})).await;

    let letter = site.dead_letters(1).await.remove(0);
    assert_eq!(letter["spec"]["event"]["data"], data);
    site.request("FailedDelivery", name_of(&letter), "replay", "1").await;
    assert_eq!(Vec::from_iter(site.receiver.all("t").iter().map(|request| &request.body)), [data, data]);
}

#[tokio::test]
async fn two_failures_and_a_success_are_three_attempts_of_one_delivery() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({"retry": {"schedule": ["100ms", "300ms", "1h"]}})).await;
    site.receiver.answer_in_turn([500, 500].map(Reply::status));
    operator.post("t", "{}").await;
    let status = site.settled("t", 1, 0).await;

    let requests = site.receiver.all("t");
    let distinct = |name| HashSet::<_>::from_iter(requests.iter().map(|request| request.header(name))).len();
    assert_eq!(Vec::from_iter(requests.iter().map(|request| request.header("x-hookyard-attempt"))), ["1", "2", "3"]);
    assert_eq!(["webhook-id", "x-hookyard-delivery-id", "x-request-id"].map(distinct), [1, 1, 3]);
    assert!(
        requests[1].at - requests[0].at >= Duration::from_millis(100)
            && requests[2].at - requests[1].at >= Duration::from_millis(300)
    );
    assert_eq!(
        Vec::from_iter(status["recentAttempts"].as_array().unwrap().iter().map(|attempt| &attempt["statusCode"])),
        [200, 500, 500]
    );
    assert!(status["lastSuccessTime"].is_string());
}

#[tokio::test]
async fn each_policy_ends_as_it_says() {
    let (site, operator) = Site::started().await;
    let quick = json!(["1ms", "1ms"]);
    let cases = [
        ("schedule", 500, json!({"schedule": quick}), 3, "RetriesExhausted"),
        ("backoff", 408, json!({"backoff": {"limit": 4, "initial": "1ms", "factor": 1.5}}), 5, "RetriesExhausted"),
        ("none", 429, json!({"schedule": []}), 1, "RetriesExhausted"),
        ("rejected", 404, json!({"schedule": quick}), 1, "Rejected"),
        ("redirected", 307, json!({"schedule": quick}), 1, "Rejected"),
        ("retried", 404, json!({"schedule": quick, "onClientError": "Retry"}), 3, "RetriesExhausted"),
        ("dropped", 404, json!({"onClientError": "Drop"}), 1, ""),
    ];
    let elsewhere = site.receiver.url("elsewhere");
    site.receiver
        .script(move |request| Reply::status(request.json().as_u64().unwrap() as u16).with("location", &elsewhere));
    for (name, status, retry, ..) in &cases {
        site.trigger(name, json!({"retry": retry})).await;
        operator.post(name, status).await;
    }
    let letters = site.dead_letters(6).await;
    for (name, _, _, attempts, reason) in cases {
        let status = site
            .status_when(name, |status| status["deliveries"]["failed"] == 1 || status["deliveries"]["dropped"] == 1)
            .await;
        assert_eq!(site.receiver.count(name), attempts, "{name}");
        assert_eq!(condition(&status, "Delivering")["status"], "False");
        let own: Vec<_> =
            letters.iter().filter(|letter| letter["metadata"]["labels"]["hookyard.dev/trigger"] == name).collect();
        let shown: Vec<_> =
            own.iter().map(|letter| json!([letter["status"]["reason"], letter["status"]["attemptCount"]])).collect();
        assert_eq!(shown, Vec::from_iter((!reason.is_empty()).then(|| json!([reason, attempts]))), "{name}");
    }
    assert_eq!(site.receiver.count("elsewhere"), 0);
}

#[tokio::test]
async fn all_methods_are_sent_with_the_fixed_headers() {
    let (site, operator) = Site::started().await;
    let trace = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    for method in ["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"] {
        let name = method.to_lowercase();
        let headers = json!({"user-agent": "mine", "HOST": "a.test", "Content-Length": "1", "X-Hookyard-Test": "true", "accept": "text/csv"});
        site.trigger(&name, json!({"method": method, "headers": headers})).await;
        let post = operator
            .request(&format!("type={name}"), "application/json")
            .header("idempotency-key", "id-1")
            .header("traceparent", trace);
        Answer::to(post.body("[1]")).await.accepted();

        let request = site.receiver.wait(&name, 1).await.remove(0);
        assert_eq!(request.method, method);
        assert_eq!(request.body, if ["GET", "HEAD"].contains(&method) { "" } else { "[1]" });
        let names = [
            "user-agent",
            "host",
            "accept",
            "content-type",
            "x-hookyard-event-id",
            "x-hookyard-event-type",
            "x-hookyard-trigger",
            "x-hookyard-test",
        ];
        let (agent, host) =
            (concat!("Hookyard/", env!("CARGO_PKG_VERSION")), format!("127.0.0.1:{}", site.receiver.port));
        assert_eq!(
            names.map(|name| request.header(name)),
            [agent, &host, "text/csv", "application/json", "id-1", &name, &name, ""]
        );
        assert!(request.header("traceparent").starts_with(&trace[..36]) && request.header("traceparent") != trace);
    }
}

#[tokio::test]
async fn retry_after_holds_up_the_whole_trigger() {
    let (site, operator) = Site::started().await;
    let in_three_seconds = || httpdate::fmt_http_date(std::time::SystemTime::now() + Duration::from_secs(3));
    site.trigger("t", json!({"retry": {"schedule": ["1ms"]}})).await;
    for (round, status) in [429, 503].into_iter().enumerate() {
        let mut first = true;
        site.receiver.script(move |_| match std::mem::take(&mut first) {
            true => Reply::status(status)
                .with("retry-after", if status == 429 { "2".to_owned() } else { in_three_seconds() }),
            false => Reply::status(200),
        });
        operator.post("t", "1").await;
        until!(operator.attempts("t", "").await.json()["items"][0]["statusCode"] == status);
        operator.post("t", "2").await;
        let requests = site.receiver.wait("t", round * 3 + 3).await.split_off(round * 3);
        assert!(requests[1].at - requests[0].at >= Duration::from_secs(2));
    }
    site.receiver.answer_in_turn([Reply::status(503).with("retry-after", "-3600")]);
    operator.post("t", "3").await;
    site.settled("t", 5, 0).await;
}

async fn every_acknowledged_event_arrives_after_sigkill(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    site.trigger("t", json!({"timeout": "3s"})).await;
    site.receiver.script(|_| Reply::held());
    each(0..500, |n| operator.post("t", n)).await;
    drop(operator);
    site.receiver.answer(200);
    site.receiver.forget();
    let _operator = site.operator(&[]).await;
    site.settled("t", 500, 0).await;
    assert_eq!(HashSet::<_>::from_iter(site.receiver.all("t").iter().map(|request| request.body.clone())).len(), 500);
}

async fn sigterm_stops_intake_and_lets_requests_finish(store: StoreKind) {
    let (site, mut operator) = Site::started_on(store).await;
    site.trigger("t", json!({"timeout": "2m", "delivery": {"maxInFlight": 2}})).await;
    site.receiver.script(|_| Reply::held());
    operator.post_many("t", 0..5).await;
    site.receiver.wait("t", 2).await;
    operator.signal(libc::SIGTERM);
    until!(operator.get("/readyz").await.status == 0);
    assert!(operator.is_running());
    site.receiver.release();
    assert_eq!((operator.exit_code().await, site.receiver.count("t")), (Some(0), 2));

    let _operator = site.operator(&[]).await;
    site.settled("t", 5, 0).await;
    assert_eq!(site.receiver.count("t"), 5);
}

#[tokio::test]
async fn no_request_starts_after_sigterm_while_the_log_blocks() {
    let site = Site::new().await;
    let machine = Machine::new(&site);
    let mut operator = machine.operator(&site, &[]).await;
    site.trigger("t", json!({"timeout": "2m", "delivery": {"maxInFlight": 2}})).await;
    site.receiver.script(|_| Reply::held());
    operator.post_many("t", 0..5).await;
    site.receiver.wait("t", 2).await;
    machine.set(Dial::LogHangs, 1);
    operator.signal(libc::SIGTERM);
    until!(operator.get("/readyz").await.status == 0);
    site.receiver.release();
    until!(sql(&site.store, "SELECT count(*) FROM deliveries").await <= 3);
    machine.set(Dial::LogHangs, 0);
    assert_eq!((operator.exit_code().await, site.receiver.count("t")), (Some(0), 2));
}

async fn a_subject_keeps_its_order_through_retries_and_a_restart(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    site.trigger("t", json!({"retry": {"backoff": {"limit": 1000, "initial": "20ms", "factor": 1}}})).await;
    site.receiver.script(|request| Reply::status(if request.json() == json!(["a", 2]) { 500 } else { 200 }));
    for n in 0..6 {
        each(["a", "b"], async |subject| operator.post(&format!("t&subject={subject}"), json!([subject, n])).await)
            .await;
    }
    let of = |subject: &str| {
        let mut numbers: Vec<_> = site
            .receiver
            .all("t")
            .iter()
            .map(Received::json)
            .filter(|data| data[0] == subject)
            .map(|data| data[1].clone())
            .collect();
        numbers.dedup();
        numbers
    };
    until!(of("b").len() == 6 && of("a").len() >= 3);
    assert_eq!(of("a"), [0, 1, 2], "a retry holds up its own subject, and no other");
    operator.stop().await;

    site.receiver.script(|request| Reply::status(if request.json() == json!(["a", 2]) { 400 } else { 200 }));
    let _operator = site.operator(&[]).await;
    site.settled("t", 11, 1).await;
    assert_eq!([of("a"), of("b")], [[0, 1, 2, 3, 4, 5]; 2], "a dead letter releases its subject");
}

#[tokio::test]
async fn turning_order_off_frees_a_subject_that_is_held_up() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({"retry": {"schedule": ["1h"]}})).await;
    site.receiver.answer_in_turn([Reply::status(500)]);
    for n in 0..4 {
        operator.post("t&subject=s", n).await;
    }
    site.edit("t", json!({"delivery": {"ordering": "None"}})).await;
    site.status_when("t", |status| status["deliveries"]["succeeded"] == 3 && status["deliveries"]["pending"] == 1)
        .await;
}

#[tokio::test]
async fn deliveries_go_on_while_the_api_server_is_away() {
    let site = Site::new().await;
    let relay = Relay::to(site.cluster.port).await;
    let operator = site.operator_through(&relay).await;
    site.trigger("t", json!({})).await;
    operator.post("t", "1").await;
    site.receiver.wait("t", 1).await;
    relay.cut(true);
    site.receiver.answer_in_turn([Reply::status(400)]);
    each(["2", "3"], |data| operator.post("t", data)).await;
    site.receiver.wait("t", 3).await;
    relay.cut(false);
    site.dead_letters(1).await;
    site.settled("t", 2, 1).await;
}
