//! Opening the stores that the release with format 1 wrote. tests/support/format_1.rs says what is in them.

use crate::support::database::{assert_counters_add_up, sql};
use crate::support::format_1::{FORMAT, KEEP_LOG, Restored, event_name, kill_half_way, restore};
use crate::support::operator::cloud_event;
use crate::support::site::name_of;
use crate::support::*;
use crate::watched::seen;

on_both_stores!(everything_comes_through);

async fn everything_comes_through(store: StoreKind) {
    assert_whole(restore(store).await).await;
}

#[tokio::test]
async fn a_kill_at_any_write_leaves_a_file_that_opens_whole() {
    let restored = restore(StoreKind::Sqlite).await;
    let (site, mut kills) = (&restored.site, 0);
    let machine = Machine::new(site);
    // The cluster is out of reach, so that nothing but the upgrade writes.
    let relay = Relay::to(site.cluster.port).await;
    relay.cut(true);
    let kubeconfig = site.kubeconfig(relay.port);
    loop {
        machine.set(Dial::WritesUntilDeath, 1 + 5 * kills);
        let mut operator = machine.spawn(site, &["--kubeconfig", kubeconfig.to_str().unwrap()]);
        until!(!operator.is_running() || operator.log().contains("upgraded"), "{}", operator.log());
        if operator.log().contains("upgraded") {
            break;
        }
        assert_eq!(operator.exit_code().await, None, "{}", operator.log());
        kills += 1;
    }
    assert!(kills > 5, "the upgrade was killed only {kills} times");
    assert_whole(restored).await;
}

#[tokio::test]
async fn a_kill_half_way_leaves_a_database_that_opens_whole() {
    let restored = restore(StoreKind::Postgres).await;
    kill_half_way(&restored.site).await;
    assert_whole(restored).await;
}

#[tokio::test]
async fn migrate_takes_format_1_and_leaves_the_file_as_it_was() {
    let mut restored = restore(StoreKind::Sqlite).await;
    let database = Postgres::shared().await.database().await;
    let file = std::mem::replace(&mut restored.site.store, database.clone());
    let before = std::fs::read(&file).unwrap();
    run(BINARY, &["migrate", "--from", &file, "--to", &database], "").await.ok();
    // Opening it moves a counter in the header, and may round its size up.
    assert!(std::fs::read(&file).unwrap()[100..].starts_with(&before[100..]));
    assert_eq!(sql(&file, FORMAT).await, 1);
    assert_whole(restored).await;
}

async fn assert_whole(Restored { site, delivery_ids }: Restored) {
    site.config_map("edited", "new").await;
    site.config_map("created", "new").await;
    site.kube.delete(&site.path("ConfigMap", "deleted")).await;
    let operator = site.operator(&[KEEP_LOG]).await;
    assert_eq!(sql(&site.store, FORMAT).await, 2);
    assert_backlog_and_letters_arrive(&site, &delivery_ids).await;
    assert_log_and_ids_are_kept(&operator).await;

    site.settled("timed", 2, 0).await;
    let fired = Vec::from_iter(
        site.receiver.all("timed").iter().map(|request| request.header("x-hookyard-event-type").to_owned()),
    );
    assert_eq!(fired, ["hookyard.schedule.missed"]);

    site.settled("updates", 1, 0).await;
    let update = site.receiver.all("updates")[0].json();
    assert_eq!([&update["oldObject"]["data"]["value"], &update["object"]["data"]["value"]], ["old", "new"]);
    assert_eq!(seen(&site, "watched").await, ["Create created new", "Delete deleted old", "Update edited new"]);
    until!(sql(&site.store, "SELECT count(*) FROM checkpoints WHERE name <> 'last'").await == 0);
    assert_counters_add_up(&site.store).await;
    assert_eq!(operator.metric("hookyard_unreadable_rows", "").await, 0.0);
}

async fn assert_backlog_and_letters_arrive(site: &Site, delivery_ids: &Value) {
    let numbers = |route: &str| {
        Vec::from_iter(site.receiver.all(route).iter().map(|request| request.json()["n"].as_u64().unwrap()))
    };
    site.settled("ordered", 12, 0).await;
    for subject in 0..3 {
        let line = Vec::from_iter(numbers("ordered").into_iter().filter(|n| n % 3 == subject));
        assert_eq!(line, [subject, subject + 3, subject + 6, subject + 9]);
    }
    assert_eq!(site.receiver.all("ordered")[0].header("x-hookyard-attempt"), "2");

    let bulk = site.settled("bulk", 3, 3).await;
    assert_eq!(numbers("bulk"), [0, 1, 2]);
    assert_eq!(
        site.request("WebhookTrigger", "bulk", "replay-all", "1").await["requests"]["replay-all"]["outcome"],
        "Succeeded",
        "{bulk}"
    );

    assert_eq!(site.settled("letters", 1, 5).await["deadLetters"]["pending"], 4);
    assert_eq!(numbers("letters"), [0]);
    let letters = site.kube.list(&site.path("FailedDelivery", "")).await;
    let shown =
        letters.iter().find(|letter| name_of(letter).starts_with("letters") && letter["spec"]["event"]["id"] == "1");
    site.request("FailedDelivery", name_of(shown.unwrap()), "replay", "1").await;
    site.request("WebhookTrigger", "letters", "replay-all", "1").await;
    assert_eq!(numbers("letters"), [0, 1, 2, 3, 4]);
    assert_eq!(text(&site.receiver.all("letters")[4].json()["pad"]).len(), 40_000);

    let requests = ["ordered", "letters", "bulk"].map(|route| site.receiver.all(route)).concat();
    for (event, id) in delivery_ids.as_object().unwrap() {
        let again = requests.iter().find(|request| event_name(request) == *event).unwrap();
        assert_eq!(again.header("x-hookyard-delivery-id"), id, "{event}");
    }
}

async fn assert_log_and_ids_are_kept(operator: &Operator) {
    let logged = operator.attempts("logged", "").await.json()["items"].take();
    assert_eq!((logged.as_array().unwrap().len(), text(&logged[0]["request"]["body"])), (21, "{\"n\":20}"));
    let failed = operator.attempts("letters", "?failed=true").await.json()["items"].take();
    assert_eq!((failed.as_array().unwrap().len(), text(&failed[4]["response"]["body"])), (5, "no such order"));
    let again = Vec::from_iter((0..22).map(|n| cloud_event("logged", &n.to_string(), json!(n))));
    assert_eq!(operator.try_batch(&again).await.accepted()["duplicates"], 21);
}
