//! Deleted triggers and namespaces, and a store that comes from another cluster.

use crate::support::database::sql;
use crate::support::site::name_of;
use crate::support::*;

on_both_stores!(a_deleted_triggers_backlog_becomes_dead_letters_that_its_namesake_can_replay);

async fn a_deleted_triggers_backlog_becomes_dead_letters_that_its_namesake_can_replay(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    for name in ["live", "down"] {
        site.trigger(name, json!({"suspend": true, "deadLetter": {"limit": 2}})).await;
        for n in 0..5 {
            operator.post(&format!("{name}&subject=s"), n).await;
        }
    }
    site.kube.delete(&site.path("WebhookTrigger", "live")).await;
    let orphan = site.dead_letters(2).await.remove(0);
    assert_has(
        &site.request("FailedDelivery", name_of(&orphan), "replay", "1").await["requests"],
        "no trigger has this name",
    );
    operator.stop().await;
    site.kube.delete(&site.path("WebhookTrigger", "down")).await;
    site.kube.apply(&site.manifest("down", json!({}))).await;

    let _operator = site.operator(&[]).await;
    assert!(site.dead_letters(4).await.iter().all(|letter| letter["status"]["reason"] == "TriggerDeleted"));
    assert_eq!(site.settled("down", 0, 0).await["deadLetters"]["pending"], 0, "the new trigger inherits nothing");
    site.hookyard("replay --all --trigger down", "").await.ok();
    assert_eq!(Vec::from_iter(site.receiver.all("down").iter().map(Received::json)), [0, 1, 2, 3, 4]);
}

#[tokio::test]
async fn a_deleted_namespaces_rows_are_erased_and_a_new_one_gets_none() {
    let mut site = Site::private(StoreKind::Sqlite).await;
    let (own, mut operator) = (site.namespace.clone(), site.operator(&[]).await);
    site.kube.bind(&format!("{}-event-sender", site.instance), "", &own, "app").await;
    site.receiver.answer(400);
    for name in ["live", "down"] {
        site.kube.namespace(name).await;
        (site.namespace, operator.api.namespace) = (name.to_owned(), name.to_owned());
        site.trigger("t", json!({"deadLetter": {"limit": 1}})).await;
        operator.post_many("t", 0..3).await;
        site.settled("t", 0, 3).await;
        site.edit("t", json!({"suspend": true})).await;
        operator.post_many("t", 3..6).await;
    }
    site.kube.delete("/api/v1/namespaces/live").await;
    until!(sql(&site.store, "SELECT count(*) FROM queues").await == 1);
    operator.api.namespace = "nowhere".to_owned();
    operator.try_post("t", "1").await.refused(404, "does not exist");
    drop(operator);
    site.kube.delete("/api/v1/namespaces/down").await;
    until!(site.kube.get("/api/v1/namespaces/down").await.is_null());
    site.kube.namespace("down").await;

    site.namespace = own;
    let machine = Machine::new(&site);
    let operator = machine.operator(&site, &[]).await;
    until!(operator.metric("hookyard_held_events", "").await == 6.0);
    assert_eq!(site.kube.list("/apis/hookyard.dev/v1alpha1/faileddeliveries").await, Vec::<Value>::new());
    machine.set(Dial::ClockSeconds, 24 * 3600);
    let tables =
        ["queues", "deliveries", "letters", "letter_events", "attempts", "views", "payloads", "holds", "accounts"]
            .map(|table| format!("(SELECT count(*) FROM {table})"));
    until!(sql(&site.store, &format!("SELECT {}", tables.join(" + "))).await == 0);
    for cause in ["was deleted", "has been gone or replaced for 24 hours"] {
        assert_has(site.logs(), &format!("a trigger's events are erased: its namespace {cause}"));
    }
}

#[tokio::test]
async fn another_clusters_store_is_refused_until_it_is_adopted() {
    let (old, operator) = Site::started().await;
    old.trigger("t", json!({})).await;
    old.receiver.answer(400);
    operator.post("t", "\"dead\"").await;
    old.dead_letters(1).await;
    old.edit("t", json!({"suspend": true})).await;
    operator.post("t", "\"waiting\"").await;
    operator.stop().await;

    let mut new = Site::private(StoreKind::Sqlite).await;
    new.store.clone_from(&old.store);
    let mut refused = Operator::spawn(&new, &[], &[]);
    assert_eq!(refused.exit_code().await, Some(1));
    assert_has(refused.log(), "--adopt-store");

    // As under GitOps, the namespace and the trigger come after the operator.
    let _operator = new.operator(&["--adopt-store"]).await;
    new.namespace.clone_from(&old.namespace);
    new.kube.namespace(&new.namespace).await;
    new.trigger("t", json!({})).await;
    new.receiver.wait("t", 1).await;
    new.request("FailedDelivery", name_of(&new.dead_letters(1).await[0]), "replay", "1").await;
    assert_eq!(Vec::from_iter(new.receiver.all("t").iter().map(Received::json)), ["waiting", "dead"]);
}
