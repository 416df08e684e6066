//! Everything in examples/, through the real operator.

use sha2::Digest;

use crate::support::cluster::{documents, path};
use crate::support::operator::cloud_event;
use crate::support::script::checker;
use crate::support::*;

pub fn example(file: &str) -> Value {
    documents(&std::fs::read_to_string(format!("{ROOT}/examples/{file}.yaml")).unwrap()).remove(0)
}

/// Applies an example with its host replaced by the receiver, under the route `/<name>`.
pub async fn apply(site: &Site, file: &str) {
    let (name, mut spec) = (file.rsplit('/').next().unwrap(), example(file)["spec"].take());
    if let Some((_, path)) = text(&spec["url"]).strip_prefix("https://").and_then(|rest| rest.split_once('/')) {
        spec["url"] = site.receiver.url(&format!("{name}/{path}")).into();
    }
    // Minutes become seconds.
    for field in ["for", "keepFiringFor"] {
        if let Some(time) = spec.get_mut("alert").and_then(|alert| alert.get_mut(field)) {
            *time = text(time).replace('m', "s").into();
        }
    }
    site.trigger(name, spec).await;
}

#[tokio::test]
async fn every_example_passes_check_and_the_api_server() {
    let site = Site::new().await;
    let files = run("find", &["examples", "-name", "*.yaml", "-not", "-path", "*/gitops/*"], "").await.ok();
    assert_eq!(
        run(BINARY, &["check", "examples"], "").await.ok(),
        format!(
            "{} triggers checked, 0 errors\n",
            files.lines().filter(|file| !file.ends_with("migrate-job.yaml")).count()
        )
    );
    for file in files.lines() {
        site.cluster
            .run("kubectl", &format!("apply --dry-run=server --validate=strict -n {} -f {file}", site.namespace), "")
            .await
            .ok();
    }

    // Flux and Argo CD are not here, so stand-ins serve their kinds. That checks all but their own schemas.
    for file in ["flux", "argocd", "argocd-health"].map(|name| format!("examples/gitops/{name}.yaml")) {
        run(BINARY, &["check", &file], "").await.ok();
        for mut object in documents(&std::fs::read_to_string(format!("{ROOT}/{file}")).unwrap()) {
            if let Some((group, version)) = text(&object["apiVersion"]).split_once('/') {
                site.kube.apply(&cluster::any_kind(group, version, text(&object["kind"]))).await;
            }
            object["metadata"]["namespace"] = json!(site.namespace);
            until!(site.kube.try_apply(&object, "&dryRun=All").await.is_ok());
        }
    }
}

#[tokio::test]
async fn each_vendors_receiver_would_accept_its_example() {
    let site = Site::new().await;
    let operator = site.operator(&["--environment=staging"]).await;
    site.secret("unity", json!({"WEBHOOK_SECRET": "unity key"})).await;
    let user = json!({"email": "a@b.test", "id": "u \"1\"\n😀", "phone": "+1"});
    let data = json!({"user": user, "properties": {"n": 1}, "context": [], "resource": {"id": "run"}});
    let send = async |name: &str, type_: &str| {
        apply(&site, &format!("compat/{name}")).await;
        let mut event = cloud_event(type_, name, data.clone());
        event["time"] = "2027-03-01T09:00:00Z".into();
        operator.try_batch(&[event]).await.accepted();
        site.receiver.wait(name, 1).await.remove(0)
    };
    let verify = async |request: &Received, key: String, header: &str| {
        assert_eq!(
            checker("vendor_signature", json!({"key": key, "request": request.exported()})).await.json()[header],
            request.header(header)
        );
    };

    let unity = send("unity", "com.unity.services.a").await;
    assert_eq!(
        (unity.json(), unity.header("x-unity-event-id")),
        (json!({"event": "com.unity.services.a", "data": data}), "unity")
    );
    verify(&unity, "unity key".to_owned(), "x-signature-256").await;
    let (token, jwks) = (
        unity.header("authorization").strip_prefix("Bearer ").unwrap(),
        operator.get("/.well-known/jwks.json").await.json(),
    );
    let claims = checker(
        "verify_token",
        json!({"token": token, "jwks": jwks, "audience": site.receiver.url("").trim_end_matches('/')}),
    )
    .await
    .json();
    assert_eq!(
        [&claims["projectId"], &claims["environmentId"], &claims["sub"]],
        [&*site.namespace, "staging", "unity"]
    );
    assert_eq!(claims["exp"].as_i64().unwrap() - claims["iat"].as_i64().unwrap(), 300);

    let satori = send("satori", "experiment.created").await;
    assert_eq!(satori.json(), json!({"id": "satori", "data": data, "event": "experiment.created"}));
    verify(&satori, site.signing_key("satori").await, "x-satori-signature").await;

    let apify = send("apify", "ACTOR.RUN.SUCCEEDED").await;
    let expected = json!({"userId": site.namespace, "createdAt": "2027-03-01T09:00:00Z", "eventType": "ACTOR.RUN.SUCCEEDED", "eventData": data, "resource": {"id": "run"}});
    assert_eq!(apify.json(), expected);
    let headers = ["x-apify-webhook", "x-apify-webhook-dispatch-id", "x-apify-request-origin"];
    assert_eq!(headers.map(|name| apify.header(name)), ["1", apify.header("webhook-id"), "WEBHOOK"]);
    checker("verify_standard", json!({"key": site.signing_key("apify").await, "request": apify.exported()})).await.ok();

    let unidy = send("unidy", "user.created").await;
    let headers = ["unidy-webhook-version", "unidy-webhook-delivery-id", "unidy-webhook-delivery-attempt"];
    assert_eq!(
        (unidy.json(), headers.map(|name| unidy.header(name))),
        (data.clone(), ["1", unidy.header("webhook-id"), "1"])
    );
    verify(&unidy, site.signing_key("unidy").await, "unidy-webhook-signature").await;
    let waits = Vec::from_iter(
        example("compat/unidy")["spec"]["retry"]["schedule"]
            .as_array()
            .unwrap()
            .iter()
            .map(|wait| hookyard::api::duration::parse(text(wait)).unwrap()),
    );
    assert_eq!(
        (waits.len(), waits.is_sorted_by(|a, b| a < b), waits.iter().sum()),
        (25, true, Duration::from_secs(21 * 86_400))
    );

    let upstack = send("upstack", "purchase").await;
    let hash = |value: &str| format!("sha256:{}", hex::encode(sha2::Sha256::digest(value)));
    let hashed = json!({"email_hash": hash("a@b.test"), "id": user["id"], "phone_hash": hash("+1")});
    let expected = json!({"event_id": "upstack", "event_type": "purchase", "timestamp": "2027-03-01T09:00:00Z", "user": hashed, "properties": {"n": 1}, "context": [], "attribution": null});
    assert_eq!(upstack.json(), expected);
    let headers = ["x-upstack-event-id", "x-upstack-event-type", "x-upstack-timestamp"];
    assert_eq!(headers.map(|name| upstack.header(name)), ["upstack", "purchase", upstack.header("webhook-timestamp")]);
    verify(&upstack, site.signing_key("upstack").await, "x-upstack-signature").await;

    operator.stop().await;
    assert_eq!(
        site.operator(&[]).await.get("/.well-known/jwks.json").await.json(),
        jwks,
        "the key outlives the process"
    );
}

#[tokio::test]
async fn the_vendors_own_events_come_out_as_they_send_them() {
    let render = async |name: &str, type_: &str, data: Value| {
        let file = format!("examples/compat/{name}.yaml");
        let arguments = ["render", "-f", &file, "--type", type_, "--data", &data.to_string(), "-o", "json"];
        let rendered = run(BINARY, &arguments, "").await.json();
        serde_json::from_str::<Value>(text(&rendered["body"])).unwrap_or_else(|_| panic!("{rendered}"))
    };
    let flags = ["FEATURE_FLAG", "FEATURE_FLAG_VARIANT"]
        .map(|of| ["CREATED", "UPDATED", "DELETED"].map(|change| format!("{of}_{change}")));
    for type_ in flags.as_flattened().iter().map(String::as_str).chain([
        "LIVE_EVENT_STARTED",
        "LIVE_EVENT_ENDED",
        "SCHEDULED_MESSAGE_SENT",
    ]) {
        assert_eq!(render("satori", type_, json!({})).await["event"], type_);
    }
    let upstack = render("upstack", "purchase", json!({"pixel_id": "px_1", "session_id": ""})).await;
    assert_eq!([&upstack["pixel_id"], &upstack["session_id"]], ["px_1", ""]);
    for own in [json!({"actorId": "a"}), json!({})] {
        let apify =
            render("apify", "ACTOR.RUN.FAILED", json!({"userId": "u1", "eventData": own, "resource": {"id": "r"}}))
                .await;
        assert_eq!(json!([apify["userId"], apify["eventData"], apify["resource"]]), json!(["u1", own, {"id": "r"}]));
    }
}

#[tokio::test]
async fn render_spells_headers_as_they_go_on_the_wire() {
    use tokio::io::AsyncBufReadExt;
    let (site, operator) = Site::started().await;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let spec = json!({"url": format!("http://{}/", listener.local_addr().unwrap()), "headers": {"game_id": "1", "X-API-KEY": "2"}});
    site.trigger("t", spec.clone()).await;
    operator.post("t", 1).await;
    let mut lines = tokio::io::BufReader::new(listener.accept().await.unwrap().0).lines();
    let mut sent = std::collections::BTreeSet::new();
    while let Some(line) = lines.next_line().await.unwrap().filter(|line| !line.is_empty()) {
        sent.extend(line.split_once(": ").map(|(name, _)| name.to_owned()).filter(|name| name != "Host"));
    }
    let rendered =
        run(BINARY, &["render", "-f", "-", "--data", "1", "-o", "json"], site.manifest("t", spec).to_string())
            .await
            .json();
    assert_eq!(sent, rendered["headers"].as_object().unwrap().keys().cloned().collect());
    assert!(sent.contains("Game_id"));
}

#[tokio::test]
async fn the_other_examples_send_what_they_promise() {
    let (site, operator) = Site::started().await;
    site.secret("slack", json!({"SLACK_URL": site.receiver.url("slack/T0/B0\n")})).await;
    site.secret("discord", json!({"DISCORD_ID": "12", "DISCORD_TOKEN": "t-k_n"})).await;
    each(["slack", "discord", "cloudevents", "failed-job", "nightly"], |file| apply(&site, file)).await;
    let data = json!({"message": "<a> \"b\"\n😀"});
    operator.post("alert.disk&subject=s", &data).await;
    assert_eq!(site.receiver.wait("slack", 1).await[0].json(), json!({"text": "*alert.disk*\n&lt;a&gt; \"b\"\n😀"}));
    assert_eq!(site.receiver.wait("discord", 1).await[0].target, "/discord/api/webhooks/12/t-k_n");
    let read = checker("read_with_sdk", site.receiver.wait("cloudevents", 1).await[0].exported()).await.json();
    assert_eq!(json!([read["type"], read["subject"], read["data"]]), json!(["alert.disk", "s", data]));

    let jobs = path("batch/v1", "Job", &site.namespace);
    let pod = json!({"restartPolicy": "Never", "containers": [{"name": "app", "image": "a"}]});
    site.kube.post(&jobs, &json!({"metadata": {"name": "web"}, "spec": {"template": {"spec": pod}}})).await.unwrap();
    let status = format!("{jobs}/web/status");
    let conditions =
        ["FailureTarget", "Failed"].map(|type_| json!({"type": type_, "status": "True", "message": "out of tries"}));
    site.kube.patch(&status, json!({"status": {"startTime": "2026-01-01T00:00:00Z", "conditions": conditions}})).await;
    assert_eq!(site.receiver.wait("failed-job", 1).await[0].json()["why"], "out of tries");
    assert!(site.settled("failed-job", 1, 0).await["filterErrors"].is_null());
}
