//! Posting events.

use crate::support::database::sql;
use crate::support::operator::cloud_event;
use crate::support::script::checker;
use crate::support::*;

#[tokio::test]
async fn an_event_from_the_sdk_arrives_and_standardwebhooks_verifies_it() {
    let (site, operator) = Site::started().await;
    site.trigger("sdk", json!({"headers": {"X-Subject": "{{ eventSubject }}"}})).await;
    let (url, data) =
        (format!("{}/v1/namespaces/{}/events", operator.url, site.namespace), json!({"text": "a \"quote\"\n😀"}));
    let answers =
        checker("send_with_sdk", json!({"url": url, "token": site.token, "type": "sdk", "data": data})).await.json();
    assert_eq!(answers, json!(vec![json!({"accepted": 1, "duplicates": 0, "deliveries": 1}); 2]));

    let key = site.signing_key("sdk").await;
    for request in site.receiver.wait("sdk", 2).await {
        assert_eq!(checker("verify_standard", json!({"key": key, "request": request.exported()})).await.json(), data);
        assert_eq!(request.header("x-subject"), "café \"1\"");
        assert_has(
            checker("verify_standard", json!({"key": "whsec_b3RoZXI=", "request": request.exported()})).await.failed(),
            "No matching signature",
        );
    }
}

on_both_stores!(duplicates_are_counted_and_a_batch_is_all_or_nothing);

async fn duplicates_are_counted_and_a_batch_is_all_or_nothing(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    site.trigger("one", json!({"eventTypes": ["a.*"]})).await;
    site.trigger("two", json!({"eventTypes": ["a.b", "*.b"]})).await;
    let counts = |accepted: u32, duplicates: u32, deliveries: u32| json!({"accepted": accepted, "duplicates": duplicates, "deliveries": deliveries});
    let event = |type_, id| cloud_event(type_, id, json!({}));

    operator
        .try_batch(&[event("a.b", "1"), json!({"specversion": "1.0", "id": "2"})])
        .await
        .refused(400, "index 1: the CloudEvent has no type");
    assert_eq!(
        operator
            .try_batch(&[event("a.b", "1"), event("a.c", "1"), event("a.b", "1"), event("z", "1")])
            .await
            .accepted(),
        counts(3, 1, 3)
    );
    assert_eq!(operator.try_batch(&[event("a.b", "1"), event("z", "1")]).await.accepted(), counts(0, 2, 0));
    assert_eq!(operator.try_batch(&[]).await.accepted(), counts(0, 0, 0));

    let keyed = async |type_: &str| {
        Answer::to(
            operator.request(&format!("type={type_}"), "application/json").header("idempotency-key", "k").body("1"),
        )
        .await
        .accepted()
    };
    assert_eq!(
        [keyed("a.c").await, keyed("a.c").await, keyed("a.d").await],
        [counts(1, 0, 1), counts(0, 1, 0), counts(1, 0, 1)]
    );
    site.settled("one", 4, 0).await;
    assert_eq!([site.receiver.count("one"), site.receiver.count("two")], [4, 1]);
}

#[tokio::test]
async fn a_bad_post_is_told_its_cause_and_stores_nothing() {
    let (site, operator) = Site::started().await;
    site.trigger("all", json!({"eventTypes": ["*"], "suspend": true})).await;
    let with_token = |token: &str| Answer::to(operator.bare("type=a").bearer_auth(token).body("{}"));
    Answer::to(operator.bare("type=a").body("{}")).await.refused(401, "no Authorization");
    with_token("nonsense").await.refused(401, "not a ServiceAccount token");
    with_token(&site.kube.token(&site.namespace, "app", &["other"]).await).await.refused(401, "another audience");
    with_token(&format!("{}AAAA", site.token)).await.refused(401, "does not accept");
    with_token(&site.kube.token("default", &unique("stranger-"), &["hookyard"]).await)
        .await
        .refused(403, "may not create events.hookyard.dev");

    operator.try_post("a", "{\"a\": ").await.refused(400, "malformed JSON");
    operator.try_post("a", "").await.refused(400, "malformed JSON");
    operator.try_post("a", "[".repeat(101) + &"]".repeat(101)).await.refused(400, "100 deep");
    operator.try_post("", "{}").await.refused(400, "no type");
    operator.try_post("k8s.core.pod.created", "{}").await.refused(400, "reserved");
    operator.try_post("hookyard.test", "{}").await.refused(400, "reserved");
    let string_of = |bytes: usize| format!("\"{}\"", "x".repeat(bytes - 2));
    operator.try_post("a", string_of((1 << 20) + 1)).await.refused(413, "1 MiB");
    operator.try_post("a", string_of(8 << 20)).await.refused(413, "1 MiB");
    operator.try_batch(&vec![cloud_event("a", "1", json!(1)); 1001]).await.refused(413, "1000 events");
    operator.try_batch(&vec![cloud_event("a", "1", json!("x".repeat(900_000))); 20]).await.refused(413, "16 MiB");
    operator.try_batch(&[cloud_event("a", "1", json!("x".repeat(1 << 20)))]).await.refused(413, "index 0");
    Answer::to(operator.request("type=a", "text/plain").body("hi")).await.refused(415, "text/plain");
    operator.get(&format!("/v1/namespaces/{}/events", site.namespace)).await.refused(405, "POST");
    operator.get("/nowhere").await.refused(404, "no such route");
    assert_eq!(
        sql(
            &site.store,
            "SELECT (SELECT count(*) FROM deliveries) + (SELECT count(*) FROM seen) + (SELECT count(*) FROM seen_log)"
        )
        .await,
        0
    );

    operator.post("a", string_of(1 << 20)).await;
    operator.post("a", "[".repeat(100) + &"]".repeat(100)).await;
    assert_eq!(sql(&site.store, "SELECT count(*) FROM deliveries").await, 2);
}

#[tokio::test]
async fn marks_charsets_and_other_media_come_through() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({})).await;
    let utf16: Vec<u8> = "\u{FEFF}\"é\"".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let forms = [
        ("application/json", "\u{FEFF}\"é\"".as_bytes()),
        ("Application/JSON; charset=UTF-8", "\"é\"".as_bytes()),
        ("application/json;charset=iso-8859-1", b"\"\xE9\""),
        ("application/json", &utf16),
    ];
    for (content_type, body) in forms {
        Answer::to(operator.request("type=t&subject=s", content_type).body(body.to_vec())).await.accepted();
    }
    let attributes =
        [("ce-specversion", "1.0"), ("ce-type", "t"), ("ce-source", "s"), ("ce-id", "1"), ("ce-subject", "s")];
    let binary = attributes
        .iter()
        .fold(operator.request("", "image/png"), |request, (name, value)| request.header(*name, *value));
    Answer::to(binary.body(&b"\x89\0\xFF"[..])).await.accepted();

    let requests = site.receiver.wait("t", 5).await;
    assert!(requests[..4].iter().all(|request| request.body == "\"é\""), "{requests:?}");
    assert_eq!((&requests[4].body[..], requests[4].header("content-type")), (&b"\x89\0\xFF"[..], "image/png"));
}

#[tokio::test]
async fn events_cost_the_api_server_no_requests() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({})).await;
    let (before, began) = (site.api_requests().len(), Instant::now());
    each(0..1000, |n| operator.post("t", n)).await;
    site.settled("t", 1000, 0).await;
    let requests = site.api_requests().split_off(before);
    let status_writes = requests.iter().filter(|request| *request == "update webhooktriggers/status").count();
    assert!(status_writes as u64 <= began.elapsed().as_secs() / 2 + 1, "{requests:?}");
    assert!(
        requests.iter().filter(|request| !request.starts_with("watch")).count() <= status_writes + 5,
        "{requests:?}"
    );
}
