//! examples/services/, each against a receiver that takes, throttles and refuses as its service is documented to.

use crate::examples::{apply, example};
use crate::support::token_server::TokenServer;
use crate::support::*;

struct Service {
    name: &'static str,
    type_: &'static str,
    is_valid: fn(&Received) -> bool,
    /// The answers to the first valid requests.
    busy: Vec<Reply>,
    taken: Reply,
    /// The answer to a request that is not valid, or has "refuse me".
    refused: Reply,
}

fn length(value: &Value) -> usize {
    text(value).encode_utf16().count()
}

/// Sends a long and awkward message, and then one that is refused. Returns the requests for the first.
async fn try_out(
    Service { name, type_, is_valid, busy, taken, refused }: Service,
    secret: impl Fn(&Site) -> Value,
) -> Vec<Received> {
    let (site, operator) = Site::started().await;
    let (attempts, mut busy) = (busy.len() + 1, busy.into_iter());
    site.receiver.script(move |request| match is_valid(request) && !request.json().to_string().contains("refuse me") {
        true => busy.next().unwrap_or(taken.clone()),
        false => refused.clone(),
    });
    site.secret(name, secret(&site)).await;
    apply(&site, &format!("services/{name}")).await;
    site.edit(name, json!({"retry": {"schedule": vec!["1ms"; 8]}})).await;
    let mut data = json!({"message": "😀\"<!channel>\n".repeat(10) + &"😀".repeat(10_000)});
    for n in 0..12 {
        data[n.to_string()] = n.into();
    }
    operator.post(&format!("{type_}&subject={}", "s".repeat(300)), data).await;
    site.settled(name, 1, 0).await;
    let requests = site.receiver.all(name);
    assert_eq!(requests.len(), attempts);

    operator.post(type_, json!({"message": "refuse me"})).await;
    assert_eq!(site.dead_letters(1).await[0]["status"]["reason"], "Rejected");
    assert!(!site.events().await.contains("Newline") && !site.events().await.contains("HeaderIgnored"));
    requests
}

#[tokio::test]
async fn slack() {
    let error = |status, error| Reply::saying(status, json!({"ok": false, "error": error}));
    let service = Service {
        name: "slack-api",
        type_: "alert.disk",
        is_valid: |request| {
            let (message, is_for_slack) = (request.json(), request.target.ends_with("/api/chat.postMessage"));
            is_for_slack
                && request.header("authorization") == "Bearer xoxb-1"
                && length(&message["channel"]) > 0
                && length(&message["text"]) <= 40_000
        },
        busy: vec![
            error(429, "ratelimited").with("retry-after", 2),
            error(200, "internal_error"),
            Reply::saying(503, "<html>"),
        ],
        taken: Reply::saying(200, json!({"ok": true, "message": {"text": "\u{1F600}".repeat(9000)}})),
        refused: error(200, "channel_not_found"),
    };
    let requests = try_out(service, |_| json!({"SLACK_TOKEN": "xoxb-1\n"})).await;
    assert!(requests[1].at - requests[0].at >= Duration::from_secs(2));
    assert_has(&requests[0].json()["text"], "&lt;!channel&gt;");
}

#[tokio::test]
async fn teams() {
    let inside =
        |code| Reply::saying(200, format!("Microsoft Teams endpoint returned HTTP error {code} with ContextId 1"));
    let service = Service {
        name: "teams",
        type_: "alert.disk",
        is_valid: |request| {
            let card = request.json()["attachments"][0].take();
            request.target.ends_with("?sp=%2Frun&sig=a")
                && request.body.len() <= 28_000
                && card["contentType"] == "application/vnd.microsoft.card.adaptive"
                && card["content"]["type"] == "AdaptiveCard"
        },
        busy: vec![inside(429), Reply::status(429).with("retry-after", 1)],
        taken: Reply::status(202),
        refused: inside(413),
    };
    try_out(service, |site| json!({"TEAMS_URL": site.receiver.url("teams/invoke?sp=%2Frun&sig=a")})).await;
}

#[tokio::test]
async fn telegram() {
    let too_many = json!({"ok": false, "error_code": 429, "parameters": {"retry_after": 1}});
    let service = Service {
        name: "telegram",
        type_: "alert.disk",
        is_valid: |request| {
            request.target.ends_with("/bot12:A-b_c/sendMessage")
                && request.json()["chat_id"].is_i64()
                && (1..=4096).contains(&length(&request.json()["text"]))
        },
        busy: vec![Reply::saying(429, too_many).with("retry-after", 1)],
        taken: Reply::saying(200, json!({"ok": true, "result": {"message_id": 1}})),
        refused: Reply::saying(
            400,
            json!({"ok": false, "error_code": 400, "description": "Bad Request: chat not found"}),
        ),
    };
    try_out(service, |_| json!({"BOT_TOKEN": "12:A-b_c"})).await;
}

#[tokio::test]
async fn pagerduty() {
    let service = |type_| Service {
        name: "pagerduty",
        type_,
        is_valid: |request| {
            let (event, payload) = (request.json(), request.json()["payload"].take());
            event["routing_key"] == "k".repeat(32)
                && (1..=255).contains(&length(&event["dedup_key"]))
                && (1..=1024).contains(&text(&payload["summary"]).chars().count())
                && length(&payload["source"]) > 0
                && ["critical", "error", "warning", "info"].contains(&text(&payload["severity"]))
        },
        busy: vec![Reply::status(429), Reply::status(500)],
        taken: Reply::saying(202, json!({"status": "success"})),
        refused: Reply::saying(400, json!({"status": "invalid event"})),
    };
    let key = |_: &Site| json!({"ROUTING_KEY": "k".repeat(32) + "\n"});
    let sent = each(["alert.disk", "alert.resolved"], async |type_| try_out(service(type_), key).await[0].json()).await;
    assert_eq!([&sent[0]["event_action"], &sent[1]["event_action"]], ["trigger", "resolve"]);
    assert_eq!(sent[0]["dedup_key"], sent[1]["dedup_key"]);
}

#[tokio::test]
async fn github() {
    let forbidden = |message| Reply::saying(403, json!({"message": message}));
    let service = Service {
        name: "github-dispatch",
        type_: "release.published",
        is_valid: |request| {
            request.target.ends_with("/dispatches")
                && request.header("authorization") == "Bearer t"
                && !request.header("user-agent").is_empty()
                && (1..=100).contains(&length(&request.json()["event_type"]))
                && request.json()["client_payload"].as_object().is_some_and(|fields| fields.len() <= 10)
        },
        busy: vec![
            forbidden("You have exceeded a secondary rate limit").with("retry-after", 1),
            forbidden("API rate limit exceeded").with("x-ratelimit-remaining", 0),
        ],
        taken: Reply::status(204),
        refused: forbidden("Resource not accessible by personal access token"),
    };
    let requests = try_out(service, |_| json!({"GITHUB_TOKEN": "t"})).await;
    assert_eq!(requests[0].json()["client_payload"]["data"]["11"], 11);
}

#[tokio::test]
async fn oauth2() {
    let (site, operator) = Site::started().await;
    let (server, mut spec) = (TokenServer::start(&site).await, example("services/oauth2")["spec"].take());
    (spec["url"], spec["oauth2"]["tokenUrl"]) = (site.receiver.url("t").into(), server.url().into());
    site.trigger("t", spec).await;
    operator.post("order.paid", "1").await;
    assert_eq!(site.receiver.wait("t", 1).await[0].header("authorization"), server.bearers().await[0]);
    assert_eq!(server.grants().await[0]["form"]["scope"], "orders.write");
}
