//! An API server that refuses, or cannot decide.

use crate::support::admission::{Hook, json_reply};
use crate::support::alerts::assert_alert;
use crate::support::backup::delete_namespace;
use crate::support::operator::{Api, cloud_event};
use crate::support::site::{condition, name_of};
use crate::support::*;
use crate::watched::{seen, watching};

const TRIGGER: &str = "WebhookTrigger";

#[tokio::test]
async fn a_signing_secret_that_cannot_be_written_fails_with_the_cause_and_the_status_goes_on() {
    let ((site, operator), hook) = (Site::started().await, Hook::start().await);
    hook.admit(&site, &["secrets"]).await;
    each(["immutable", "hooked"], |name| site.trigger(name, json!({}))).await;
    site.kube.patch(&site.path("Secret", "immutable-signing"), json!({"immutable": true})).await;
    for (name, cause) in [("immutable", "immutable"), ("hooked", "hook.example.com")] {
        let rotation = site.request(TRIGGER, name, "rotate-secret", "1").await["requests"]["rotate-secret"].take();
        assert_eq!(rotation["outcome"], "Failed");
        assert_has(&rotation["message"], cause);
        assert_eq!(site.request(TRIGGER, name, "test", "1").await["requests"]["test"]["outcome"], "Succeeded");
        hook.down();
    }
    assert_has(site.trigger_in_state("new", json!({}), "SecretUnavailable").await, "hook.example.com");

    hook.receiver.script(|_| Reply::held());
    assert_has(site.trigger_in_state("hung", json!({}), "SecretUnavailable").await, "hook.example.com");
    operator.post("hung", "1").await;
    site.status_when("hung", |status| status["deliveries"]["pending"] == 1).await;
    hook.up();
    hook.receiver.release();
    site.settled("hung", 1, 0).await;
}

#[tokio::test]
async fn an_authorizer_that_is_down_is_no_refusal() {
    let (site, authorizer) = (Site::private(StoreKind::Sqlite).await, Receiver::start().await);
    let up = || {
        authorizer.script(|received| {
            let mut review = received.json();
            review["status"] = json!({"allowed": text(&review["spec"]["user"]).ends_with(":trusted")});
            json_reply(review)
        })
    };
    up();
    let config = json!({
        "apiVersion": "v1", "kind": "Config", "current-context": "a", "users": [{"name": "a", "user": {}}],
        "clusters": [{"name": "a", "cluster": {"server": authorizer.url("authorize")}}],
        "contexts": [{"name": "a", "context": {"cluster": "a", "user": "a"}}],
    });
    std::fs::write(site.cluster.folder.join("authorizer.json"), config.to_string()).unwrap();
    site.cluster.keeper.tell("kill").await;
    site.cluster.keeper.tell("start").await;
    let token = site.kube.token(&site.namespace, "trusted", &["hookyard"]).await;
    let operator = site.operator(&[]).await;
    let resources = json!([{"apiVersion": "v1", "kind": "ConfigMap", "namespaces": [site.namespace, "default"]}]);
    site.trigger("t", json!({"serviceAccountName": "trusted", "resources": resources})).await;
    site.config_map("c", "1").await;
    assert_eq!(seen(&site, "t").await, ["Create c 1"]);

    authorizer.answer(502);
    let caller = Api { token, ..operator.api.clone() };
    caller.try_post("a", "1").await.refused(503, "cannot review");
    until!(operator.log().contains("cannot check a watch's rights"));
    site.config_map("c", "2").await;
    assert_eq!(seen(&site, "t").await, ["Update c 2"]);
    drop(operator);
    site.config_map("c", "3").await;
    let operator = site.operator(&[]).await;
    assert_has(site.state("t", "WatchFailing").await, "an authorizer cannot be asked");

    up();
    site.state("t", "Ready").await;
    assert_eq!(seen(&site, "t").await, ["Update c 3"]);
    Api { url: operator.url.clone(), ..caller }.post("a", "1").await;
}

#[tokio::test]
async fn refused_dead_letters_count_as_in_the_store_and_an_event_says_why() {
    let ((site, operator), hook) = (Site::started().await, Hook::start().await);
    hook.admit(&site, &["faileddeliveries"]).await;
    hook.down();
    site.trigger("t", json!({})).await;
    site.receiver.answer(400);
    operator.post_many("t", 0..20).await;
    let counts_are = async |pending: usize, in_store: usize| {
        site.status_when("t", |status| status["deadLetters"] == json!({"pending": pending, "inStore": in_store})).await
    };
    counts_are(20, 20).await;
    until!(site.events().await.contains("FailedDeliveriesRefused"));
    assert_has(site.events().await, "hook.example.com");
    assert_alert(&site, &operator.get("/metrics").await.body, "HookyardTaskFails", true).await;

    // No controller keeps a quota's status here, so the test does.
    let quota = site.path("ResourceQuota", "q");
    let of = |count: &str| json!({"count/faileddeliveries.hookyard.dev": count});
    let object = json!({"metadata": {"name": "q"}, "spec": {"hard": of("3")}});
    site.kube.post(&site.path("ResourceQuota", ""), &object).await.unwrap();
    site.kube.patch(&format!("{quota}/status"), json!({"status": {"hard": of("3"), "used": of("0")}})).await;
    hook.up();
    site.dead_letters(3).await;
    counts_are(20, 17).await;
    site.kube.delete(&quota).await;
    site.dead_letters(20).await;
    counts_are(20, 0).await;
}

#[tokio::test]
async fn a_namespace_that_is_made_again_without_its_bindings_gets_503() {
    let other = unique("other");
    let mut site = Site::build(Cluster::shared().await, StoreKind::Sqlite, Some(&[&other]), json!({})).await;
    let (operator, own) = (site.operator(&[]).await, site.namespace.clone());
    site.kube.bind(&format!("{}-event-sender", site.instance), "", &own, "app").await;
    let there = Api { namespace: other.clone(), ..operator.api.clone() };
    site.namespace.clone_from(&other);
    site.trigger("t", json!({})).await;
    delete_namespace(&site, &other).await;
    site.kube.namespace(&other).await;
    site.kube.apply(&site.manifest("t", json!({}))).await;
    until!(there.try_post("other", "1").await.status == 503);
    there.try_post("t", "1").await.refused(503, "RoleBindings");
    assert_eq!(operator.get("/readyz").await.status, 200);
    operator.post("t", "1").await;

    site.kube.bind(&format!("{}-operator", site.instance), &other, &own, &site.instance).await;
    site.state("t", "Ready").await;
    assert_eq!(there.post("t", "1").await["deliveries"], 1);
}

#[tokio::test]
async fn a_deleted_service_account_may_watch_nothing() {
    let (site, _operator) = Site::started().await;
    site.kube.bind("edit", &site.namespace, &site.namespace, "reader").await;
    let mut spec = watching("Secret");
    spec["serviceAccountName"] = "reader".into();
    site.trigger("t", spec).await;
    site.kube.delete(&site.path("ServiceAccount", "reader")).await;
    assert_has(site.state("t", "Forbidden").await, "ServiceAccount reader does not exist");
    site.secret("unseen", json!({})).await;
    site.kube.account(&site.namespace, "reader").await;
    site.state("t", "Ready").await;
    site.secret("seen", json!({})).await;
    assert_eq!(name_of(&site.receiver.wait("t", 1).await[0].json()["object"]), "seen");
}

#[tokio::test]
async fn status_writes_carry_the_metadata_that_others_own() {
    let ((site, operator), hook) = (Site::started().await, Hook::start().await);
    hook.admit(&site, &["webhooktriggers/status", "faileddeliveries/status"]).await;
    let owned = json!({"labels": {"team": "a"}, "annotations": {"example.com/note": "b"}});
    let with_owned = |mut object: Value| {
        object["metadata"].as_object_mut().unwrap().extend(owned.as_object().unwrap().clone());
        object
    };
    site.kube.apply(&with_owned(site.manifest("t", json!({})))).await;
    site.state("t", "Ready").await;
    site.receiver.answer(400);
    operator.post("t", "1").await;
    let letter = site.dead_letters(1).await.remove(0);
    let metadata = json!({"namespace": site.namespace, "name": name_of(&letter)});
    let bare = json!({"apiVersion": letter["apiVersion"], "kind": letter["kind"], "metadata": metadata});
    site.kube.apply(&with_owned(bare.clone())).await;
    site.request("FailedDelivery", name_of(&letter), "discard", "1").await;

    // Older API servers take whatever a status write leaves out from its manager. This one shows what was sent.
    let writes = Vec::from_iter(hook.receiver.all("hook").iter().map(|review| review.json()["request"].take()));
    for kind in [TRIGGER, "FailedDelivery"] {
        assert!(
            writes
                .iter()
                .any(|write| write["object"]["kind"] == kind && write["object"]["metadata"]["labels"]["team"] == "a")
        );
    }
    for (write, field) in writes.iter().flat_map(|write| [(write, "labels"), (write, "annotations")]) {
        let is_current =
            write["object"]["metadata"]["resourceVersion"] == write["oldObject"]["metadata"]["resourceVersion"];
        assert!(!is_current || write["object"]["metadata"][field] == write["oldObject"]["metadata"][field], "{write}");
    }
    for object in [site.manifest("t", json!({})), bare] {
        assert!(site.kube.apply(&object).await["metadata"]["labels"]["team"].is_null());
    }
}

#[tokio::test]
async fn no_event_or_answer_keeps_kubectl_from_printing_yaml() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({"filter": "!has(data.key) || data[data.key] == 1"})).await;
    let odd: String =
        ('\0'..='\u{A0}').chain("\u{2028}\u{2029}\u{FEFF}\u{FFFD}\u{FFFE}\u{FFFF}\u{10FFFF}".chars()).rev().collect();
    let answer = odd.clone();
    site.receiver.script(move |_| Reply { body: answer.clone().into(), ..Reply::status(400) });
    let mut event = cloud_event("t", &odd, json!({"a": odd}));
    for attribute in ["source", "subject", "extension", "\u{7F}", "<<"] {
        event[attribute] = odd.clone().into();
    }
    let large = cloud_event("t", "large", json!({"a": odd.repeat(200)}));
    operator.try_batch(&[event, large, cloud_event("t", "filtered", json!({"key": odd}))]).await.accepted();
    let letters = site.dead_letters(2).await;
    site.status_when("t", |status| status["recentAttempts"][1].is_object() && status["filterErrors"]["count"] == 1)
        .await;
    let printed =
        site.cluster.run("kubectl", &format!("get fd,wht,events -o yaml -n {}", site.namespace), "").await.ok();
    assert_has(printed, "\\u007f");

    site.receiver.answer(200);
    site.receiver.forget();
    each(&letters, |letter| site.request("FailedDelivery", name_of(letter), "replay", "1")).await;
    assert!(site.receiver.all("t").iter().any(|request| request.json() == json!({"a": odd})));
}

#[tokio::test]
async fn a_status_that_cannot_be_written_raises_an_alert() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({})).await;
    assert_alert(&site, &operator.get("/metrics").await.body, "HookyardTaskFails", false).await;
    site.refuse_writes(&["webhooktriggers/status"]).await;
    until!({
        operator.post("t", "1").await;
        operator.metric("hookyard_task_failures_total", "reconcile").await > 0.0
    });
    assert_alert(&site, &operator.get("/metrics").await.body, "HookyardTaskFails", true).await;
    site.refuse_writes(&[]).await;
    assert_eq!(condition(&site.request(TRIGGER, "t", "test", "1").await, "Ready")["status"], "True");
}

#[tokio::test]
async fn a_trigger_that_only_a_later_version_can_read_says_so() {
    let site = Site::private(StoreKind::Sqlite).await;
    let operator = site.operator(&[]).await;
    site.trigger("edited", json!({})).await;
    let crd = std::fs::read_to_string(format!("{ROOT}/crds/webhooktriggers.yaml")).unwrap();
    site.cluster.run("kubectl", "apply -f -", crd.replace("- Drop\n", "- Later\n")).await.ok();
    for name in ["edited", "new"] {
        let later = site.manifest(name, json!({"retry": {"onClientError": "Later"}}));
        until!(site.kube.try_apply(&later, "").await.is_ok());
        assert_has(site.state(name, "InvalidSpec").await, "Unknown variant Later");
    }
    assert_alert(&site, &operator.get("/metrics").await.body, "HookyardTaskFails", true).await;
    operator.post("edited", "1").await;
    site.receiver.wait("edited", 1).await;
    for name in ["edited", "new"] {
        site.edit(name, json!({"retry": {"onClientError": "Retry"}})).await;
    }
}
