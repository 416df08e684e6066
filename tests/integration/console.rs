//! The console in Chromium. The steps are in tests/browser/scenarios.py.

use std::path::PathBuf;

use crate::support::operator::cloud_event;
use crate::support::*;

fn administrator(site: &Site) -> PathBuf {
    site.kubeconfig_of(json!({"token": site.kube.token}), site.cluster.port)
}

fn in_own_namespace(site: &Site) -> Console {
    Console::start(&["--no-open", "-n", &site.namespace], &administrator(site), &[])
}

/// A user who may do all that the console offers, in the site's namespace alone.
pub async fn tenant(site: &Site) -> PathBuf {
    let role = unique("tenant-");
    let rules = json!([
        {"apiGroups": ["hookyard.dev"], "resources": ["webhooktriggers", "faileddeliveries", "deliveryqueries"], "verbs": ["*"]},
        {"apiGroups": [""], "resources": ["secrets"], "verbs": ["get"]},
    ]);
    let object = json!({"apiVersion": "rbac.authorization.k8s.io/v1", "kind": "ClusterRole", "metadata": {"name": role}, "rules": rules});
    site.kube.apply(&object).await;
    site.user_with(&role).await
}

async fn with_a_retired_route() -> (Site, Operator) {
    let (site, operator) = Site::started().await;
    site.receiver.script(|request| match request.route() {
        "retired" => Reply::saying(410, r#"{"error":"retired","since":1.10}"#),
        "down" => Reply::status(503),
        _ => Reply::status(200),
    });
    (site, operator)
}

#[tokio::test]
async fn an_administrator_gets_from_a_failure_to_its_replay() {
    let (site, operator) = with_a_retired_route().await;
    Console::of(&administrator(&site)).browse("mend", &site, &operator, json!({"sees_all": true})).await;
    assert_eq!(site.receiver.all("current")[0].body, r#"{"total": 19.90}"#);
}

#[tokio::test]
async fn a_tenant_does_the_same_in_their_own_namespace() {
    let (site, operator) = with_a_retired_route().await;
    Console::of(&tenant(&site).await).browse("mend", &site, &operator, json!({"sees_all": false})).await;
    assert_eq!(site.receiver.count("current"), 1);
}

#[tokio::test]
async fn a_viewer_and_a_read_only_console_see_all_of_it_and_change_nothing() {
    let (site, operator) = with_a_retired_route().await;
    site.trigger("orders", json!({"url": site.receiver.url("retired")})).await;
    let viewer = Console::of(&site.user_with(&format!("{}-dead-letter-viewer", site.instance)).await);
    viewer.browse("look", &site, &operator, json!({"reason": "You may not", "failures": 1})).await;
    let read_only = Console::start(&["--no-open", "--read-only"], &tenant(&site).await, &[]);
    read_only.browse("look", &site, &operator, json!({"reason": "--read-only", "failures": 2})).await;

    site.settled("orders", 0, 2).await;
    let (namespace, letter) = (&site.namespace, site.dead_letters(2).await.remove(0));
    let trigger = site.kube.get(&site.path("WebhookTrigger", "orders")).await;
    let (original, uid) = (trigger.to_string(), text(&trigger["metadata"]["uid"]));
    let edit =
        [("original", &*original), ("uid", uid), ("eventTypes", "a"), ("url", "https://a.test/"), ("step", "apply")];
    for console in [&viewer, &read_only] {
        for action in ["suspend", "resume", "retry", "resend", "rotate", "delete", "key"] {
            assert_eq!(
                console.post(&format!("triggers/{namespace}/orders/{action}"), &[]).await.status,
                403,
                "{action}"
            );
        }
        assert_eq!(console.post(&format!("triggers/{namespace}/orders/test"), &[("step", "send")]).await.status, 403);
        assert_eq!(console.post(&format!("triggers/{namespace}/orders/edit"), &edit).await.status, 403);
        let replay = format!("dead-letters?ns={namespace}&do=replay&letter={namespace}/{}", site::name_of(&letter));
        assert_eq!(console.post(&replay, &[]).await.status, 403);
    }
    assert_eq!(site.kube.get(&site.path("WebhookTrigger", "orders")).await["metadata"]["generation"], 1);
    assert_eq!(site.receiver.count("retired"), 2);
}

#[tokio::test]
async fn a_triggers_actions_work_and_an_idle_page_asks_nothing() {
    let (site, operator) = with_a_retired_route().await;
    let spec =
        json!({"url": site.receiver.url("down"), "retry": {"schedule": ["1h", "1h"]}, "history": {"retention": "1h"}});
    site.trigger("orders", spec).await;
    let more = json!({"key": site.signing_key("orders").await, "audit": site.cluster.folder.join("audit.log")});
    Console::of(&tenant(&site).await).browse("operate", &site, &operator, more).await;
    assert_eq!([site.receiver.count("down"), site.receiver.count("current")], [2, 2]);
}

#[tokio::test]
async fn dead_letters_are_filtered_paged_counted_and_taken_in_bulk() {
    let (site, operator) = with_a_retired_route().await;
    let spec = json!({"url": site.receiver.url("retired"), "eventTypes": ["order.*"], "deadLetter": {"limit": 70}});
    site.trigger("orders", spec).await;
    site.trigger("mail", json!({"url": site.receiver.url("down"), "retry": {"schedule": []}})).await;
    operator.post_many("order.paid", 0..80).await;
    operator.post_many("mail", 0..4).await;
    site.dead_letters(74).await;
    site.status_when("orders", |status| status["deadLetters"] == json!({"pending": 80, "inStore": 10})).await;
    site.receiver.answer(200);
    in_own_namespace(&site).browse("bulk", &site, &operator, json!({})).await;
    site.settled("orders", 80, 80).await;
    site.settled("mail", 2, 4).await;
}

#[tokio::test]
async fn the_editor_previews_keeps_what_it_lacks_and_overwrites_nobody() {
    let (site, operator) = Site::started().await;
    site.secret("backend", json!({"TOKEN": "MARKER-8c1f0e"})).await;
    let spec = json!({
        "secretRefs": [{"name": "backend"}], "headers": {"X-Token": "{{ secret \"TOKEN\" }}"}, "timeout": "7s", "history": {"retention": "1h"},
        "delivery": {"maxInFlight": 3}, "eventTypes": ["orders"], "payloadTemplate": "\n{{ . }}\n",
        "resources": [{"apiVersion": "v1", "kind": "Service", "operations": ["Delete"]}],
    });
    site.trigger("orders", spec).await;
    let labels = json!({"kustomize.toolkit.fluxcd.io/name": "apps", "team": "shop"});
    site.kube.patch(&site.path("WebhookTrigger", "orders"), json!({"metadata": {"labels": labels}})).await;
    operator.post("orders", r#"{"total": 19.90}"#).await;
    site.settled("orders", 1, 0).await;
    in_own_namespace(&site).browse("edit", &site, &operator, json!({"binary": BINARY})).await;
}

#[tokio::test]
async fn markup_stays_text_and_every_page_is_accessible_even_with_the_operator_down() {
    const MARKUP: &str = r#""'></textarea></pre></title><img src=x onerror=alert(1) class=planted><script class=planted>alert(1)</script>"#;
    let (site, operator) = Site::started().await;
    site.receiver.script(|request| {
        let status = if request.header("x-hookyard-event-id").starts_with('1') { 400 } else { 503 };
        Reply::saying(status, json!({MARKUP: MARKUP})).with("x-said", MARKUP).with("content-type", "text/html")
    });
    let spec = json!({
        "description": MARKUP, "eventTypes": ["*", MARKUP], "headers": {"X-Own": MARKUP}, "url": site.receiver.url(&format!("t?{MARKUP}")),
        "filter": format!("{MARKUP:?} != ''"), "payloadTemplate": format!("[{MARKUP:?}, {{{{ . }}}}]"), "retry": {"schedule": ["1h"]},
        "resources": [{"apiVersion": "v1", "kind": "ConfigMap", "includeExisting": true}], "alert": {"when": "true", "for": "1h"},
    });
    site.config_map("watched", "1").await;
    site.trigger("t", spec).await;
    site.trigger_in_state(
        "broken",
        json!({"url": format!("https://a.test/{{{{ {MARKUP} }}}}"), "schedules": [{"name": "s", "cron": MARKUP}]}),
        "InvalidTemplate",
    )
    .await;
    let event = |id: &str| {
        let mut event = cloud_event(MARKUP, &format!("{id}{MARKUP}"), json!({MARKUP: MARKUP}));
        (event["subject"], event["extension"]) = (format!("{id}{MARKUP}").into(), MARKUP.into());
        event
    };
    operator.try_batch(&[event("1"), event("2")]).await.accepted();
    site.dead_letters(1).await;
    site.status_when("t", |status| status["recentAttempts"][1].is_object()).await;
    in_own_namespace(&site).browse("audit", &site, &operator, json!({"markup": MARKUP})).await;
}
