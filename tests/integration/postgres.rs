//! Connecting to PostgreSQL, and moving a store there.

use crate::support::database::{refuse_inserts, sql};
use crate::support::operator::cloud_event;
use crate::support::pki::Authority;
use crate::support::site::name_of;
use crate::support::*;
use crate::watched::{seen, watching};

#[tokio::test]
async fn sslmode_means_what_it_does_in_libpq_and_no_error_shows_the_password() {
    let (site, database) = (Site::on(StoreKind::Postgres).await, Postgres::shared().await);
    let (right, wrong) = (
        format!("{}/ca.crt", text(&database.keeper.facts["folder"])),
        site.file("other.crt", Authority::generate().pem()),
    );
    let (by_address, by_name) = (&site.store, site.store.replace("127.0.0.1", "localhost"));
    let encrypted =
        "SELECT count(*) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE ssl AND datname = current_database()";
    let working = [
        (format!("{by_address}?sslmode=disable"), false),
        (format!("{by_address}?sslmode=require"), true),
        (format!("{by_address}?sslmode=verify-ca&sslrootcert={right}"), true),
        (format!("{by_name}?sslrootcert={right}&sslmode=verify-full"), true),
    ];
    for (url, expected) in working {
        until!(sql(&site.store, encrypted).await == 0);
        let operator = site.operator(&["--store", &url]).await;
        assert_eq!(sql(&site.store, encrypted).await > 0, expected, "{url}");
        operator.stop().await;
    }
    let failing = [
        (format!("{by_address}?sslmode=verify-full&sslrootcert={right}"), "not valid for name"),
        (format!("{by_name}?sslmode=verify-ca&sslrootcert={wrong}"), "UnknownIssuer"),
        (format!("{by_address}?sslmode=sometimes"), "sslmode must be"),
        (by_address.replace("marker@", "marker-wrong@"), "password authentication failed"),
        (by_address.replace("pg-password", "pg@password"), "percent-encode"),
        (by_address.replace("postgres:", "postgress:"), "a postgres:// URL"),
    ];
    for (url, cause) in failing {
        let operator = Operator::spawn(&site, &["--store", &url], &[]);
        until!(operator.log().contains(cause), "{}", operator.log());
    }
    let help =
        script::feed(script::command(BINARY, &["run", "--help"]).env("HOOKYARD_STORE", by_address), "").await.ok();
    assert!(!(site.logs() + &help).contains("password-marker"));
}

#[tokio::test]
async fn migrate_moves_a_store_whole_and_can_be_run_again() {
    let mut site = Site::on(StoreKind::Postgres).await;
    let file = site.folder.path().join("old.db").to_str().unwrap().to_owned();
    let database = std::mem::replace(&mut site.store, file.clone());
    let migrate = async || run(BINARY, &["migrate", "--from", &file, "--to", &database], "").await;
    assert_has(migrate().await.failed(), "there is no store");

    let operator = site.operator(&[]).await;
    site.config_map("there", "1").await;
    site.trigger("watched", watching("ConfigMap")).await;
    site.trigger("t", json!({"deadLetter": {"limit": 1}})).await;
    site.receiver.answer(400);
    let large = json!("x".repeat(100_000));
    operator.try_batch(&["a", "b"].map(|id| cloud_event("t", id, large.clone()))).await.accepted();
    let letter = site.dead_letters(1).await.remove(0);
    site.settled("t", 0, 2).await;
    site.edit("t", json!({"suspend": true})).await;
    operator.post_many("t", 0..2500).await;
    for n in 0..5 {
        operator.post("t&subject=s", n).await;
    }
    assert_has(migrate().await.failed(), "another process has it open");
    operator.stop().await;

    // The first run is cut off part of the way through.
    run(BINARY, &["migrate", "--from", &site.file("empty.db", ""), "--to", &database], "").await.ok();
    refuse_inserts(&database, "objects", true).await;
    assert_has(migrate().await.failed(), "deliveries: 2505 of 2505 rows");
    site.store.clone_from(&database);
    let mut early = Operator::spawn(&site, &[], &[]);
    assert_eq!(early.exit_code().await, Some(1));
    assert_has(early.log(), "unfinished");
    refuse_inserts(&database, "objects", false).await;
    migrate().await.ok();

    site.receiver.answer(200);
    site.receiver.forget();
    site.config_map("there", "2").await;
    let operator = site.operator(&[]).await;
    assert_eq!(operator.attempts("t", "").await.json()["items"].as_array().unwrap().len(), 2);
    assert_eq!(operator.try_batch(&[cloud_event("t", "7", json!(1))]).await.accepted()["duplicates"], 1);
    site.edit("t", json!({"suspend": false})).await;
    site.request("FailedDelivery", name_of(&letter), "replay", "1").await;
    site.request("WebhookTrigger", "t", "replay-all", "1").await;
    site.settled("t", 2507, 2).await;
    let bodies = Vec::from_iter(site.receiver.all("t").iter().map(Received::json));
    assert_eq!(Vec::from_iter(bodies.iter().filter_map(Value::as_u64)), [0, 1, 2, 3, 4]);
    assert_eq!((bodies.len(), bodies.iter().filter(|body| **body == large).count()), (2507, 2));
    assert_eq!(seen(&site, "watched").await, ["Update there 2"]);

    assert_has(migrate().await.ok(), "Nothing was copied");
    assert_has(
        run(BINARY, &["migrate", "--from", &site.file("other.db", ""), "--to", &database], "").await.failed(),
        "already holds",
    );
}
