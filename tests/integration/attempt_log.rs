//! The attempt log, and keeping secrets out of it and out of everything else.

use base64::Engine;

use crate::support::database::refuse_inserts;
use crate::support::pki::{Authority, https};
use crate::support::*;

on_both_stores!(a_2xx_is_not_sent_again_when_the_log_and_the_status_cannot_be_written);

#[tokio::test]
async fn the_log_is_bounded_paged_and_guarded() {
    let site = Site::new().await;
    let operator = site.operator(&["--attempt-log-limit=25"]).await;
    site.trigger("t", json!({"delivery": {"maxInFlight": 1}})).await;
    site.receiver.script(|request| Reply {
        body: b"thanks".into(),
        ..Reply::status(if request.json()["n"] == 20 { 400 } else { 201 })
    });
    operator.post_many("t", 0..40).await;
    assert_eq!(site.settled("t", 39, 1).await["recentAttempts"].as_array().unwrap().len(), 10);

    let (mut ids, mut next) = (Vec::new(), Some(String::new()));
    while let Some(token) = next {
        let page = operator.attempts("t", &format!("?limit=10&continue={token}")).await.json();
        ids.extend(
            page["items"].as_array().unwrap().iter().map(|item| text(&item["eventId"]).parse::<usize>().unwrap()),
        );
        next = page["continue"].as_str().map(str::to_owned);
    }
    assert_eq!(ids, Vec::from_iter((15..40).rev()));

    let failed = operator.attempts("t", "?failed=true").await.json()["items"].take();
    assert_eq!(json!([operator.attempts("t", &format!("/{}", failed[0]["id"])).await.json()]), failed);
    let (request, response) = (&failed[0]["request"], &failed[0]["response"]);
    assert_eq!(
        [&request["body"], &request["headers"]["webhook-signature"], &response["body"]],
        ["{\"n\":20}", "***", "thanks"]
    );
    operator.attempts("t", "/1").await.refused(404, "not in the log");
    operator.attempts("other", "").await.refused(404, "no trigger");
    operator.attempts("t", "?limit=none").await.refused(400, "limit");

    let mut sender = operator.api.clone();
    site.kube.bind(&format!("{}-event-sender", site.instance), &site.namespace, &site.namespace, "sender").await;
    sender.token = site.kube.token(&site.namespace, "sender", &["hookyard"]).await;
    sender.attempts("t", "").await.refused(403, "may not get attempts");
}

async fn a_2xx_is_not_sent_again_when_the_log_and_the_status_cannot_be_written(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    site.trigger("t", json!({})).await;
    site.refuse_writes(&["webhooktriggers/status"]).await;
    refuse_inserts(&site.store, "attempts", true).await;
    each(0..50, |n| operator.post("t", n)).await;
    until!(operator.metric("hookyard_backlog", "").await == 0.0);
    operator.stop().await;

    site.refuse_writes(&[]).await;
    let _operator = site.operator(&[]).await;
    site.settled("t", 50, 0).await;
    assert_eq!(site.receiver.count("t"), 50);
}

#[tokio::test]
async fn no_secret_shows_anywhere_whatever_goes_wrong() {
    let site = Site::new().await;
    let operator = site.operator(&["--log-level=trace"]).await;
    let untrusted = Authority::generate().receiver(None).await;
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    site.receiver.script(|request| match request.route() {
        "timeout" => Reply::held(),
        _ => {
            let decoded = percent_encoding::percent_decode_str(&request.target).decode_utf8_lossy().into_owned();
            let echo = format!(
                "{} {decoded} {:?} {}",
                request.target,
                request.headers,
                String::from_utf8_lossy(&request.body)
            );
            // The last copy is cut off in the middle of a secret.
            let body = format!(
                "{:4090}{}",
                format!("{echo} {} {}", json!(echo), echo.to_lowercase()),
                request.header("x-plain")
            );
            Reply {
                body: body.into(),
                ..Reply::status(500).with("location", &request.target).with("x-echo", request.header("authorization"))
            }
        }
    });
    let urls = [
        ("connect", format!("http://{}/connect", closed.local_addr().unwrap())),
        ("tls", https(&untrusted, "tls")),
        ("timeout", site.receiver.url("timeout")),
        ("echo", site.receiver.url("echo")),
    ];
    each(&urls, async |(name, url)| {
        let values = json!({"URL": format!("{url}/MARKER-path-7a1f"), "QUERY": "MARKER query&9c2e", "HEADER": "MARKER-header-55d0\n", "BODY": "MARKER\"body\"-e3b8"});
        site.secret(name, values).await;
        let spec = json!({
            "secretRefs": [{"name": name}], "timeout": "3s", "retry": {"schedule": ["1ms"]},
            "url": "{{ secret \"URL\" }}?key={{ secret \"QUERY\" }}",
            "headers": {"Authorization": "Basic {{ printf \"u:%s\" (secret \"HEADER\") | b64enc }}", "X-Plain": "{{ secret \"HEADER\" }}", "X-Jwt": "{{ jwt }}", "X-Mac": "{{ hmac_sha512 \"BODY\" }}"},
            "payloadTemplate": "{\"key\": {{ secret \"BODY\" }}, \"public\": {{ . }}}",
        });
        site.trigger(name, spec).await;
        operator.post(name, "\"visible\"").await;
        site.settled(name, 0, 1).await;
    })
    .await;

    let mut written = vec![
        json!(site.dead_letters(4).await).to_string(),
        site.events().await,
        operator.get("/metrics").await.body,
        operator.log(),
    ];
    written.push(site.kube.get(&site.path("WebhookTrigger", "")).await.to_string());
    written.extend(each(&urls, async |(name, _)| operator.attempts(name, "").await.body).await);
    assert_has(written.last().unwrap(), r#"{\"key\": ***, \"public\": \"visible\"}"#);
    operator.stop().await;
    written.push(String::from_utf8_lossy(&std::fs::read(&site.store).unwrap()).into_owned());

    let sent = site.receiver.all("echo").remove(0);
    assert_eq!(sent.target, "/echo/MARKER-path-7a1f?key=MARKER%20query%269c2e");
    let basic = base64::prelude::BASE64_STANDARD.encode("u:MARKER-header-55d0");
    let derived = [
        &basic,
        sent.header("x-jwt").rsplit('.').next().unwrap(),
        sent.header("x-mac"),
        sent.header("webhook-signature"),
    ];
    for text in written.iter().map(|text| text.to_lowercase()) {
        for marker in ["marker", "path-7a1f", "header-55d0"].into_iter().chain(derived) {
            assert!(!text.contains(&marker.to_lowercase()), "{marker} shows in {text}");
        }
    }
}
