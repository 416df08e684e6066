//! The steps of docs/backup.md, and requests that come back with what is restored.

use crate::support::alerts::assert_alert;
use crate::support::backup::{Backup, delete_namespace};
use crate::support::database::{assert_counters_add_up, sql};
use crate::support::site::name_of;
use crate::support::*;
use crate::watched::{seen, watching};

const TRIGGER: &str = "WebhookTrigger";
const FD: &str = "FailedDelivery";

on_both_stores!(a_value_is_acted_on_once_for_a_name, a_restored_namespaces_rows_are_held_until_they_are_adopted);

async fn answer_to(site: &Site, kind: &str, name: &str, request: &str) -> Value {
    let annotation = format!("hookyard.dev/{request}");
    let has_ended = |object: &Value| {
        let shown = &object["status"]["requests"][request];
        shown["value"] == object["metadata"]["annotations"][&annotation] && shown["outcome"] != "InProgress"
    };
    site.wait_for(kind, name, has_ended).await["status"]["requests"][request].take()
}

async fn a_value_is_acted_on_once_for_a_name(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    site.trigger("t", json!({})).await;
    let requests = ["discard-all", "replay-all", "test", "rotate-secret"];
    for request in requests {
        site.request(TRIGGER, "t", request, "from Git").await;
    }
    let from_git = site.kube.get(&site.path(TRIGGER, "t")).await["metadata"]["annotations"].take();
    let mut manifest = site.manifest("t", json!({}));
    manifest["metadata"]["annotations"] = from_git;
    let assert_not_repeated = async |sent: usize| {
        for request in requests {
            assert_has(&answer_to(&site, TRIGGER, "t", request).await["message"], "set a new one");
        }
        assert_eq!(site.receiver.count("t"), sent);
    };

    // Another value has come in between.
    for request in requests {
        site.request(TRIGGER, "t", request, "by hand").await;
    }
    site.receiver.answer(400);
    operator.post_many("t", 0..2).await;
    site.dead_letters(2).await;
    site.kube.apply(&manifest).await;
    assert_not_repeated(4).await;
    site.cluster.run("kubectl", "replace --force -f -", manifest.to_string()).await.ok();
    assert_not_repeated(4).await;
    assert!(site.dead_letters(2).await.iter().all(|letter| letter["status"]["phase"] == "Pending"));
    assert_eq!(site.request(TRIGGER, "t", "discard-all", "new").await["requests"]["discard-all"]["count"], 2);
}

#[tokio::test]
async fn a_value_outlives_its_trigger_and_its_namespace() {
    let mut site = Site::private(StoreKind::Sqlite).await;
    let operator = site.operator(&[]).await;
    site.namespace = "shop".to_owned();
    site.kube.namespace("shop").await;
    site.trigger("t", json!({})).await;
    site.request(TRIGGER, "t", "test", "1").await;
    let backup = Backup::of(&site).await;
    delete_namespace(&site, "shop").await;
    until!(sql(&site.store, "SELECT count(*) FROM queues").await == 0);
    assert_has(operator.log(), "erased: its namespace was deleted");
    backup.restore(&site).await;
    assert_has(&answer_to(&site, TRIGGER, "t", "test").await["message"], "set a new one");
    assert_eq!(site.receiver.count("t"), 1);
}

#[tokio::test]
async fn the_commands_old_requests_are_harmless_on_a_new_store() {
    let (mut site, operator) = Site::started().await;
    site.trigger("t", json!({})).await;
    site.receiver.answer_in_turn([400, 200, 400, 400].map(Reply::status));
    operator.post("t", "\"replayed\"").await;
    let replayed = name_of(&site.dead_letters(1).await[0]).to_owned();
    site.request(FD, &replayed, "replay", "1").await;
    site.request(FD, &replayed, "replay", "2").await;
    assert_has(&site.request(FD, &replayed, "replay", "1").await["requests"], "set a new one");
    assert_has(site.hookyard("discard --all --yes", "").await.ok(), "discarded 1 dead letter");
    site.hookyard("replay --all --trigger t", "").await.ok();
    operator.post("t", "\"later\"").await;
    let letters = site.dead_letters(2).await;
    let (backup, key) = (Backup::of(&site).await, site.signing_key("t").await);
    drop(operator);
    each(&letters, async |letter| site.kube.delete(&site.path(FD, name_of(letter))).await).await;
    site.kube.delete(&site.path(TRIGGER, "t")).await;
    site.wait_for("Secret", "t-signing", Value::is_null).await;

    backup.restore(&site).await;
    site.store += "-new";
    let _operator = site.operator(&[]).await;
    site.dead_letters(2).await;
    for request in ["discard-all", "replay-all"] {
        assert_eq!(answer_to(&site, TRIGGER, "t", request).await["count"], 0);
    }
    assert_has(&answer_to(&site, FD, &replayed, "replay").await["message"], "came with this value");
    site.state("t", "Ready").await;
    assert_eq!((site.receiver.count("t"), site.signing_key("t").await), (4, key));

    let bounded = json!({"until": "2020-01-01T00:00:00Z"}).to_string();
    assert_eq!(site.request(TRIGGER, "t", "discard-all", &bounded).await["requests"]["discard-all"]["count"], 0);
    assert_has(&site.request(TRIGGER, "t", "discard-all", r#"{"until": "soon"}"#).await["requests"], "until: ");
    assert_has(site.hookyard("replay --all", "").await.ok(), "2 delivered");
}

async fn a_restored_namespaces_rows_are_held_until_they_are_adopted(store: StoreKind) {
    let mut site = Site::private(store).await;
    let own = site.namespace.clone();
    site.kube.bind(&format!("{}-event-sender", site.instance), "", &own, "app").await;
    for (name, starts_without_flag) in [("forgot", true), ("followed", false)] {
        let start = async |site: &Site, flags: &[&str]| {
            let mut operator = site.operator(&[&["--namespace", &own], flags].concat()).await;
            operator.api.namespace = name.to_owned();
            operator
        };
        site.namespace = name.to_owned();
        site.kube.namespace(name).await;
        let operator = start(&site, &[]).await;
        site.trigger("t", json!({"deadLetter": {"limit": 2}})).await;
        site.receiver.answer(400);
        let large = json!("x".repeat(100_000));
        for data in [&large, &json!("small"), &json!("in the store")] {
            operator.post("t&subject=s", data).await;
        }
        site.settled("t", 0, 3).await;
        site.dead_letters(2).await;
        site.edit("t", json!({"suspend": true})).await;
        for data in [json!(0), large.clone(), json!(2)] {
            operator.post("t&subject=s", data).await;
        }
        let (backup, key) = (Backup::of(&site).await, site.signing_key("t").await);
        operator.stop().await;
        delete_namespace(&site, name).await;
        backup.restore(&site).await;
        site.receiver.answer(200);
        site.receiver.forget();

        if starts_without_flag {
            let operator = start(&site, &[]).await;
            until!(operator.metric("hookyard_held_events", "").await == 6.0);
            until!(operator.log().contains("--adopt-store"));
            assert_alert(&site, &operator.get("/metrics").await.body, "HookyardHoldsEvents", true).await;
            site.status_when("t", |status| status["deadLetters"]["pending"] == 2).await;
            assert_eq!(site.settled("t", 0, 0).await["deliveries"]["pending"], 0);
            operator.stop().await;
        }
        let operator = start(&site, &["--adopt-store"]).await;
        site.edit("t", json!({"suspend": false})).await;
        site.receiver.wait("t", 3).await;
        site.status_when("t", |status| status["deadLetters"] == json!({"pending": 3, "inStore": 1})).await;
        site.dead_letters(2).await;
        assert_has(site.hookyard("replay --all", "").await.ok(), "3 delivered");
        let sent = Vec::from_iter(site.receiver.all("t").iter().map(Received::json));
        assert!(sent == [json!(0), large.clone(), json!(2), large, json!("small"), json!("in the store")]);
        assert_eq!((site.signing_key("t").await, operator.metric("hookyard_held_events", "").await), (key, 0.0));
        operator.stop().await;
        assert_counters_add_up(&site.store).await;
    }
}

#[tokio::test]
async fn etcd_is_restored_to_an_earlier_revision() {
    etcd_is_restored(StoreKind::Sqlite, 0).await;
}

#[tokio::test]
async fn etcd_is_restored_and_has_passed_the_old_revision_before_the_operator_is_back() {
    etcd_is_restored(StoreKind::Postgres, 600).await;
}

async fn etcd_is_restored(store: StoreKind, writes_afterwards: usize) {
    let mut site = Site::private(store).await;
    let relay = Relay::to(site.cluster.port).await;
    let mut operator = site.operator_through(&relay).await;
    let own = site.namespace.clone();
    site.kube.bind(&format!("{}-event-sender", site.instance), "", &own, "app").await;
    let raise_revision = async |kube: &Kube, writes: usize| {
        let object = json!({"metadata": {"generateName": "n-"}});
        each(0..writes, async |_| kube.post("/api/v1/namespaces/default/configmaps", &object).await.unwrap()).await;
    };
    site.receiver.script(|request| Reply::status(if request.route() == "failing" { 400 } else { 200 }));
    site.config_map("edited", "old").await;
    site.trigger("watched", watching("ConfigMap")).await;
    site.trigger("deleted", json!({"suspend": true, "deadLetter": {"limit": 0}})).await;
    site.trigger("failing", json!({})).await;
    site.request(TRIGGER, "failing", "test", "1").await;
    operator.post("failing", "0").await;
    let first = name_of(&site.dead_letters(1).await[0]).to_owned();
    site.cluster.keeper.tell("back-up").await;

    site.request(TRIGGER, "failing", "test", "2").await;
    site.request(FD, &first, "discard", "1").await;
    operator.post_many("failing", 1..3).await;
    site.dead_letters(3).await;
    site.edit("failing", json!({"deadLetter": {"limit": 1}})).await;
    site.edit("failing", json!({"deadLetter": {"limit": 7}})).await;
    operator.post("deleted", "0").await;
    site.kube.delete(&site.path(TRIGGER, "deleted")).await;
    until!(operator.metric("hookyard_orphaned_dead_letters", "").await == 1.0);
    site.trigger("unborn", json!({})).await;
    (site.namespace, operator.api.namespace) = ("young".to_owned(), "young".to_owned());
    site.kube.namespace("young").await;
    site.trigger("t", json!({"suspend": true})).await;
    operator.post("t", "0").await;
    (site.namespace, operator.api.namespace) = (own.clone(), own);
    raise_revision(&site.kube, 200).await;
    site.config_map("edited", "new").await;
    site.config_map("added", "1").await;
    assert_eq!(seen(&site, "watched").await, ["Create added 1", "Update edited new"]);

    relay.cut(true);
    site.cluster.keeper.tell("restore").await;
    raise_revision(&site.kube, writes_afterwards).await;
    relay.cut(false);

    until!(site.receiver.count("watched") >= 3, "{}", site.logs());
    assert_eq!(seen(&site, "watched").await, ["Delete added 1", "Update edited old"]);
    site.trigger("new", json!({})).await;
    assert_eq!(
        [&operator.post("new", "0").await["deliveries"], &operator.post("unborn", "0").await["deliveries"]],
        [1, 0]
    );
    site.edit("deleted", json!({"suspend": false})).await;
    operator.post("deleted", "1").await;
    site.request(TRIGGER, "deleted", "replay-all", "1").await;
    assert_eq!(Vec::from_iter(site.receiver.wait("deleted", 2).await.iter().map(Received::json)), [1, 0]);

    let is_later = |letter: &&Value| name_of(letter) != first && letter["status"]["phase"] == "Pending";
    site.wait_for(FD, "", |list| list["items"].as_array().unwrap().iter().filter(is_later).count() == 2).await;
    assert_has(&answer_to(&site, TRIGGER, "failing", "test").await["message"], "set a new one");
    assert_eq!(site.receiver.count("failing"), 0);
    until!(operator.metric("hookyard_held_events", "").await == 1.0);
}

#[tokio::test]
async fn a_restored_object_gets_its_letters_status_and_can_be_deleted() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({})).await;
    site.receiver.answer(400);
    operator.post("t", "1").await;
    let name = name_of(&site.dead_letters(1).await[0]).to_owned();
    let backup = Backup::of(&site).await;
    drop(operator);
    site.kube.delete(&site.path(FD, &name)).await;
    backup.restore(&site).await;

    let operator = site.operator(&[]).await;
    assert_eq!(site.dead_letters(1).await[0]["status"]["reason"], "Rejected");
    site.kube.delete(&site.path(FD, &name)).await;
    site.status_when("t", |status| status["deadLetters"]["pending"] == 0).await;
    assert_has(operator.log(), "a dead letter is erased");
}

#[tokio::test]
async fn a_database_that_is_restored_under_a_running_operator_gets_its_triggers_back() {
    let (site, operator) = Site::started_on(StoreKind::Postgres).await;
    site.trigger("t", json!({})).await;
    sql(&site.store, "DELETE FROM queues").await;
    until!(operator.try_post("t", "1").await.status == 202);
    site.settled("t", 1, 0).await;
}

#[tokio::test]
async fn deleted_crds_take_no_event_with_them() {
    let site = Site::private(StoreKind::Sqlite).await;
    let operator = site.operator(&[]).await;
    site.trigger("t", json!({})).await;
    site.receiver.answer(400);
    operator.post_many("t", 0..3).await;
    site.dead_letters(3).await;
    site.edit("t", json!({"suspend": true})).await;
    operator.post("t", "3").await;
    site.cluster.run("kubectl", "delete -f crds", "").await.ok();
    until!(operator.log().contains("the CRD of FailedDeliveries is deleted"), "{}", operator.log());

    site.cluster.run("kubectl", "apply -f crds", "").await.ok();
    site.dead_letters(4).await;
    site.receiver.answer(200);
    until!(site.kube.try_apply(&site.manifest("t", json!({})), "").await.is_ok());
    site.state("t", "Ready").await;
    assert_has(site.hookyard("replay --all --trigger t", "").await.ok(), "4 delivered");
}
