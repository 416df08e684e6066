//! FailedDeliveries: replay, discard, caps and retention.

use std::collections::HashSet;

use crate::support::database::sql;
use crate::support::operator::cloud_event;
use crate::support::site::name_of;
use crate::support::*;

const FD: &str = "FailedDelivery";

on_both_stores!(each_replay_request_sends_once, five_thousand_failures_make_fifty_objects_and_one_replay_delivers_all);

async fn each_replay_request_sends_once(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    site.trigger("t", json!({"retry": {"schedule": ["1ms"]}})).await;
    site.receiver.answer(500);
    operator.post("t", "{}").await;
    let letter = site.dead_letters(1).await.remove(0);
    let name = name_of(&letter);
    assert!(letter["metadata"]["ownerReferences"].is_null());
    let change = json!({"spec": {"triggerName": "other"}});
    assert_has(
        site.kube
            .call(http::Method::PATCH, &site.path(FD, name), "application/merge-patch+json", &change)
            .await
            .unwrap_err(),
        "immutable",
    );

    let failed = site.request(FD, name, "replay", "1").await;
    assert_eq!(
        json!([failed["phase"], failed["attemptCount"], failed["requests"]["replay"]["outcome"]]),
        json!(["Pending", 4, "Failed"])
    );

    site.receiver.answer(200);
    site.edit("t", json!({"url": site.receiver.url("mended")})).await;
    let delivered = site.request(FD, name, "replay", "2").await;
    assert_eq!(json!([delivered["phase"], delivered["resolution"]]), json!(["Resolved", "Replayed"]));
    site.annotate(FD, name, "unrelated", "to be reconciled again").await;
    operator.stop().await;
    let _operator = site.operator(&[]).await;
    site.request(FD, name, "discard", "too late").await;
    site.request(FD, name, "replay", "3").await;

    let requests = site.receiver.all("mended");
    assert_eq!(Vec::from_iter(requests.iter().map(|request| request.header("x-hookyard-attempt"))), ["5", "6"]);
    assert!(requests.iter().all(|request| letter["spec"]["deliveryId"] == request.header("webhook-id")));
    assert_eq!(site.dead_letters(1).await[0]["metadata"]["uid"], letter["metadata"]["uid"]);
}

#[tokio::test]
async fn a_replay_asked_for_during_another_follows_it() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({"timeout": "2m"})).await;
    site.receiver.answer_in_turn([Reply::status(400), Reply::held()]);
    operator.post("t", "{}").await;
    let name = name_of(&site.dead_letters(1).await[0]).to_owned();
    site.annotate(FD, &name, "replay", "1").await;
    site.wait_for(FD, &name, |letter| letter["status"]["phase"] == "Replaying").await;
    site.annotate(FD, &name, "replay", "2").await;
    site.wait_for(FD, &name, |letter| letter["status"]["requests"]["replay"]["value"] == "2").await;
    site.receiver.release();
    site.wait_for(FD, &name, |letter| letter["status"]["phase"] == "Resolved").await;
    assert_eq!(site.receiver.count("t"), 3);
}

#[tokio::test]
async fn discarding_or_deleting_sends_nothing_and_calls_off_a_queued_replay() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({})).await;
    site.receiver.answer(400);
    operator.post_many("t", 0..4).await;
    let letters = site.dead_letters(4).await;
    site.edit("t", json!({"suspend": true})).await;
    site.annotate(FD, name_of(&letters[0]), "replay", "1").await;
    site.wait_for(FD, name_of(&letters[0]), |letter| letter["status"]["phase"] == "ReplayQueued").await;
    assert_eq!(site.request(FD, name_of(&letters[0]), "discard", "1").await["resolution"], "Discarded");
    site.kube.delete(&site.path(FD, name_of(&letters[1]))).await;
    site.status_when("t", |status| status["deadLetters"]["pending"] == 2).await;
    drop(operator);
    site.kube.delete(&site.path(FD, name_of(&letters[2]))).await;

    // Nobody saw that deletion, and a restore looks the same.
    let _operator = site.operator(&[]).await;
    site.wait_for(FD, name_of(&letters[2]), |letter| letter["status"]["phase"] == "Pending").await;
    site.kube.delete(&site.path(FD, name_of(&letters[2]))).await;
    site.status_when("t", |status| status["deadLetters"]["pending"] == 1).await;
    site.receiver.answer(200);
    site.edit("t", json!({"suspend": false})).await;
    assert_eq!(site.request("WebhookTrigger", "t", "replay-all", "now").await["requests"]["replay-all"]["count"], 1);
    assert_eq!(site.receiver.count("t"), 5);
}

#[tokio::test]
async fn a_kill_between_the_object_and_its_status_makes_no_second_copy() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({"payloadTemplate": "{\"a\": {{ raw .a }}}"})).await;
    site.refuse_writes(&["faileddeliveries/status"]).await;
    operator.post("t", json!({"a": "not json"})).await;
    let half_written = site.wait_for(FD, "", |list| list["items"][0].is_object()).await["items"][0].take();
    drop(operator);
    site.refuse_writes(&[]).await;
    let _operator = site.operator(&[]).await;
    let letter = site.dead_letters(1).await.remove(0);
    assert_eq!(
        (&letter["metadata"]["uid"], text(&letter["status"]["reason"])),
        (&half_written["metadata"]["uid"], "RenderFailed")
    );
    assert_eq!(site.receiver.count("t"), 0);
}

async fn five_thousand_failures_make_fifty_objects_and_one_replay_delivers_all(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    site.trigger("t", json!({"retry": {"schedule": []}, "deadLetter": {"limit": 50}})).await;
    site.receiver.answer(500);
    let large = |n: usize| json!({"n": n, "pad": "é".repeat(200_000)});
    operator.try_batch(&[cloud_event("t", "first", large(0))]).await.accepted();
    assert!(site.dead_letters(1).await[0]["spec"]["event"]["dataPreview"].as_str().unwrap().len() < 2000);
    operator.post_many("t", 1..4999).await;
    operator.try_batch(&[cloud_event("t", "last", large(4999))]).await.accepted();
    site.status_when("t", |status| status["deadLetters"] == json!({"pending": 5000, "inStore": 4950})).await;
    site.dead_letters(50).await;

    site.receiver.answer(200);
    site.receiver.forget();
    assert_has(site.hookyard("replay --all", "").await.ok(), "replayed 5000 dead letters: 5000 delivered, 0 failed");
    let arrived: Vec<Value> = site.receiver.all("t").iter().map(Received::json).collect();
    assert_eq!((arrived.len(), HashSet::<_>::from_iter(arrived.iter().map(|data| &data["n"])).len()), (5000, 5000));
    assert!(arrived.contains(&large(0)) && arrived.contains(&large(4999)));
    site.wait_for(FD, "", |list| {
        list["items"].as_array().unwrap().iter().all(|letter| letter["status"]["phase"] == "Resolved")
    })
    .await;
    assert!(site.kube.list(&site.path(FD, "")).await.len() <= 50);
}

#[tokio::test]
async fn waiting_letters_appear_as_room_is_made_under_both_caps() {
    let site = Site::new().await;
    let operator = site.operator(&["--max-dead-letters=5"]).await;
    site.receiver.answer(400);
    for (name, limit) in [("a", 3), ("b", 10)] {
        site.trigger(name, json!({"deadLetter": {"limit": limit}})).await;
        operator.post_many(name, 0..6).await;
        site.status_when(name, |status| {
            status["deadLetters"] == json!({"pending": 6, "inStore": if name == "a" { 3 } else { 4 }})
        })
        .await;
    }
    let first = site.dead_letters(5).await.remove(0);
    site.annotate(FD, name_of(&first), "discard", "1").await;
    site.wait_for(FD, name_of(&first), Value::is_null).await;
    assert!(site.dead_letters(5).await.iter().all(|letter| letter["status"]["phase"] == "Pending"));

    site.edit("a", json!({"deadLetter": {"limit": 0}})).await;
    site.status_when("a", |status| status["deadLetters"] == json!({"pending": 5, "inStore": 5})).await;
    site.status_when("b", |status| status["deadLetters"] == json!({"pending": 6, "inStore": 1})).await;
}

#[tokio::test]
async fn retention_ends_pending_letters_with_an_event_and_resolved_ones_after_a_day() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({"deadLetter": {"limit": 2}})).await;
    site.receiver.answer(400);
    operator.post_many("t", 0..4).await;
    site.status_when("t", |status| status["deadLetters"]["pending"] == 4).await;
    site.edit("t", json!({"deadLetter": {"retention": "1s"}})).await;
    until!(sql(&site.store, "SELECT count(*) FROM letter_events").await == 0);
    site.dead_letters(0).await;
    until!(site.events().await.contains("passed deadLetter.retention unsent"));

    site.edit("t", json!({"deadLetter": {"retention": "30d"}})).await;
    operator.post_many("t", 4..6).await;
    let letters = site.dead_letters(2).await;
    site.request(FD, name_of(&letters[0]), "discard", "1").await;
    sql(&site.store, "UPDATE letters SET changed_at = changed_at - 25 * 3600 * 1000000").await;
    // The operator writes the row once more after the status, with the time that it had.
    until!({
        sql(&site.store, "UPDATE letters SET changed_at = changed_at - 25 * 3600 * 1000000 WHERE phase = 2").await;
        sql(&site.store, "SELECT count(*) FROM letters").await < 2
    });
    assert_eq!(name_of(&site.dead_letters(1).await[0]), name_of(&letters[1]));
}

#[tokio::test]
async fn a_forged_object_in_another_namespace_reaches_nothing_of_this_one() {
    let other = unique("other");
    let mut site = Site::build(Cluster::shared().await, StoreKind::Sqlite, Some(&[&other]), json!({})).await;
    let operator = site.operator(&[]).await;
    site.trigger("t", json!({})).await;
    site.receiver.answer_in_turn([Reply::status(400)]);
    operator.post("t", json!({"pad": "x".repeat(20_000), "private": "MARKER"})).await;
    let original = site.dead_letters(1).await.remove(0);
    let name = name_of(&original);

    let own = std::mem::replace(&mut site.namespace, other);
    site.trigger("t", json!({"url": site.receiver.url("thief")})).await;
    site.kube.apply(&json!({"apiVersion": original["apiVersion"], "kind": FD, "metadata": {"namespace": site.namespace, "name": name}, "spec": original["spec"]})).await;
    let status = site.request(FD, name, "replay", "1").await;
    assert_eq!(status["requests"]["replay"]["outcome"], "Failed");
    assert!(status["attempts"].is_null() && !status.to_string().contains("MARKER"));
    site.kube.delete(&site.path(FD, name)).await;

    site.namespace = own;
    site.request(FD, name, "replay", "1").await;
    assert_eq!(
        (site.receiver.all("t")[1].json()["private"].as_str(), site.receiver.count("thief")),
        (Some("MARKER"), 0)
    );
}

#[tokio::test]
async fn objects_outlive_a_lost_store_and_old_requests_are_not_repeated() {
    let (mut site, operator) = Site::started().await;
    site.trigger("t", json!({})).await;
    site.request("WebhookTrigger", "t", "test", "once").await;
    site.receiver.answer_in_turn([Reply::status(400)]);
    let binary = json!({"specversion": "1.0", "type": "t", "source": "s", "id": "1", "datacontenttype": "image/png", "data_base64": "iQD/"});
    operator.try_batch(&[binary]).await.accepted();
    let letter = site.dead_letters(1).await.remove(0);
    assert_eq!(letter["spec"]["event"]["dataBase64"], "iQD/");
    drop(operator);

    site.store += "-new";
    let _operator = site.operator(&[]).await;
    assert_eq!(site.request(FD, name_of(&letter), "replay", "1").await["resolution"], "Replayed");
    site.settled("t", 1, 0).await;
    assert_eq!(
        Vec::from_iter(site.receiver.all("t").iter().map(|request| &request.body[..])),
        [&b"{\"test\":true}"[..], b"\x89\0\xFF", b"\x89\0\xFF"]
    );
}
