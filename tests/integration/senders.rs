//! Programs that post to Hookyard, and the document that tells them how.

use std::collections::BTreeSet;

use crate::support::operator::spawn_bound;
use crate::support::script::checker;
use crate::support::*;

#[tokio::test]
async fn alertmanagers_notifications_become_chat_messages() {
    let (site, operator) = Site::started().await;
    site.secret("slack", json!({"SLACK_URL": site.receiver.url("slack")})).await;
    crate::examples::apply(&site, "services/alertmanager-to-chat").await;
    // The receiver is the one in the example's comment.
    let example = std::fs::read_to_string(format!("{ROOT}/examples/services/alertmanager-to-chat.yaml")).unwrap();
    let receivers = Vec::from_iter(example.lines().filter_map(|line| line.strip_prefix("#   "))).join("\n");
    let receivers = receivers
        .replace("http://hookyard.hookyard.svc:8080", &operator.url)
        .replace("NAMESPACE", &site.namespace)
        .replace("/var/run/secrets/hookyard/token", &site.file("token", &site.token));
    let route = "route: {receiver: hookyard, group_by: [alertname], group_wait: 1s, group_interval: 1s}";
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let mut command = std::process::Command::new("prometheus-alertmanager");
    command.arg(format!("--config.file={}", site.file("alertmanager.yaml", format!("{route}\n{receivers}\n"))));
    command.arg(format!("--storage.path={}", site.folder.path().join("alertmanager").display()));
    command
        .args([&format!("--web.listen-address={address}"), "--cluster.listen-address=", "--log.level=warn"])
        .env_clear();
    let mut alertmanager = spawn_bound(command.env("PATH", std::env::var("PATH").unwrap()));

    let tell = async |ends: &str| {
        let alert = |instance: &str, annotations: Value| {
            let labels = json!({"alertname": "DiskFull", "instance": instance});
            json!({"labels": labels, "annotations": annotations, "startsAt": "2020-01-01T00:00:00Z", "endsAt": ends})
        };
        let alerts =
            json!([alert("a", json!({"summary": "\"/data\" has <5% left"})), alert("b", json!({}))]).to_string();
        let post =
            || operator.http.post(format!("http://{address}/api/v2/alerts")).header("content-type", "application/json");
        until!(Answer::to(post().body(alerts.clone())).await.status == 200);
    };
    let lines = "DiskFull*\n• \"/data\" has &lt;5% left\n• b";
    tell("2999-01-01T00:00:00Z").await;
    assert_eq!(site.receiver.wait("slack", 1).await[0].json(), json!({"text": format!("*[FIRING] {lines}")}));
    tell("2020-01-02T00:00:00Z").await;
    until!(
        site.receiver.all("slack").last().unwrap().json() == json!({"text": format!("*[RESOLVED] {lines}")}),
        "{:?}",
        site.receiver.all("slack")
    );
    alertmanager.kill().and(alertmanager.wait()).unwrap();
}

#[tokio::test]
async fn a_token_may_be_the_password_of_a_url_and_never_its_query() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({})).await;
    let url = format!(
        "{}/v1/namespaces/{}/events?type=t",
        operator.url.replace("//", &format!("//any:{}@", site.token)),
        site.namespace
    );
    assert_has(run("curl", &["-sS", "--noproxy", "*", "--json", "1", &url], "").await.ok(), "\"deliveries\":1");

    let post =
        |query: &str| operator.bare(&format!("type=t{query}")).header("content-type", "application/json").body("1");
    Answer::to(post("").basic_auth("system:serviceaccount:a:b", Some(&site.token))).await.accepted();
    Answer::to(post("").basic_auth(&site.token, Some("x"))).await.refused(401, "not a ServiceAccount token");
    Answer::to(post("").header("authorization", "Basic !")).await.refused(401, "no Authorization");
    for name in ["token", "access_token"] {
        Answer::to(post(&format!("&{name}={}", site.token))).await.refused(401, "none is read from the query");
    }
    site.settled("t", 2, 0).await;
}

#[tokio::test]
async fn the_openapi_document_is_valid_and_true() {
    let (site, operator) = Site::started().await;
    let spec = json!({"retry": {"schedule": ["1h"]}, "delivery": {"maxBacklog": 3}, "response": {"successWhen": "status == 200"}});
    site.trigger("t", spec).await;
    site.receiver.answer_in_turn([Reply::saying(503, "later").with("connection", "close"), Reply::hang_up()]);
    operator.post("t&subject=s", 1).await;
    site.receiver.wait("t", 1).await;
    site.hookyard("test t", "").await.failed();
    site.receiver.answer(503);
    operator.post("t&subject=s", 2).await;
    let stranger = site.kube.token("default", &unique("stranger-"), &["hookyard"]).await;

    let document = Answer::to(operator.http.get(format!("{}/openapi.json", operator.url))).await.json();
    assert_eq!(document["info"]["version"], env!("CARGO_PKG_VERSION"));
    let mut answers = Vec::new();
    for (path, operations) in document["paths"].as_object().unwrap() {
        let (method, operation) = operations.as_object().unwrap().iter().next().unwrap();
        let own = path.replace("{namespace}", &site.namespace).replace("{name}", "t").replace("{id}", "1") + "?type=t";
        let request = |path: &str, token: &str| {
            let request =
                operator.http.request(method.to_uppercase().parse().unwrap(), format!("{}{path}", operator.url));
            request.bearer_auth(token).header("content-type", "application/json").body("1")
        };
        let mut requests = vec![(request(&own, &site.token), if method == "post" { 202 } else { 200 })];
        if operation.get("security").is_some() {
            requests.push((request(&own, "none"), 200));
        } else {
            requests.push((request(&own, "none"), 401));
            requests.push((request(&own, &stranger), 403));
            requests.push((request(&own.replace(&site.namespace, "NO"), &site.token), 400));
        }
        if method == "post" {
            requests.push((request(&own, &site.token), 429));
            requests.push((request(&own, &site.token).header("content-encoding", "br"), 415));
            requests.push((request(&own, &site.token).body(vec![b'1'; 2 << 20]), 413));
        } else if path.contains("{name}") {
            requests.push((request(&own.replace("/t/", "/none/"), &site.token), 404));
        }
        for (request, status) in requests {
            let Answer { status: given, headers, body } = Answer::to(request).await;
            assert_eq!(given, status, "{path}: {body}");
            let content_type = headers["content-type"].to_str().unwrap();
            answers.push(
                json!({"path": path, "method": method, "status": status, "contentType": content_type, "body": body}),
            );
        }
    }
    assert_has(json!(answers), "BehindSubject");
    checker("hold_to_openapi", json!({"document": document, "answers": answers})).await.ok();

    // Every word that the router matches a path against is in a path of the document.
    let words = regex::Regex::new(r#"[\[ ]"([-.a-z0-9]+)"[,\] ]"#).unwrap();
    let routes = include_str!("../../src/server/routes.rs")
        .split("match segments")
        .nth(1)
        .unwrap()
        .split("fn started")
        .next()
        .unwrap();
    let paths = document["paths"].as_object().unwrap().keys();
    assert_eq!(
        BTreeSet::from_iter(words.captures_iter(routes).map(|found| found.extract::<1>().1[0])),
        paths.flat_map(|path| path.split('/').skip(1)).filter(|word| !word.starts_with('{')).collect()
    );
}
