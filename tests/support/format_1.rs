//! Stores of format 1: writing them with the release that had it, and bringing them back with their cluster.
//!
//! A fixture is the store as a killed operator left it, and `cluster.json`: the objects at that moment and the delivery
//! ids that the receiver had seen. The objects go straight into etcd, as from a backup, and so keep their UIDs.

use base64::Engine;

use super::database::sql;
use super::operator::cloud_event;
use super::site::name_of;
use super::*;

pub const RELEASE: &str = "2f24328";
const NAMESPACE: &str = "shop";
/// So that a fixture's log and dead letters do not run out.
pub const KEEP_LOG: &str = "--attempt-log-age=36500d";
const RETENTION: &str = "36500d";
pub const FORMAT: &str = "SELECT number FROM meta WHERE name = 'schema'";

/// The path of a commit's optimized binary, which is built once.
pub async fn binary_of(commit: &str) -> String {
    run(&format!("{ROOT}/tools/released"), &[commit], "").await.ok().trim().to_owned()
}

pub async fn old_operator(site: &Site, arguments: &[&str]) -> Operator {
    Operator::spawn_binary(&binary_of(RELEASE).await, site, arguments, &[]).ready().await
}

/// Starts an operator, and kills it in the middle of its upgrade.
pub async fn kill_half_way(site: &Site) {
    if site.store.starts_with("postgres") {
        let (blocker, connection) = tokio_postgres::connect(&site.store, tokio_postgres::NoTls).await.unwrap();
        tokio::spawn(connection);
        // The upgrade changes other tables before it comes to this one.
        blocker.batch_execute("BEGIN; LOCK hookyard.attempts").await.unwrap();
        let operator = Operator::spawn(site, &[], &[]);
        let waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted AND relation = 'attempts'::regclass";
        until!(sql(&site.store, waiting).await > 0);
        drop((operator, blocker));
    } else {
        let machine = Machine::new(site);
        machine.set(Dial::WritesUntilDeath, 20);
        assert_eq!(machine.spawn(site, &[]).exit_code().await, None);
    }
    assert_eq!(sql(&site.store, FORMAT).await, 1);
}

fn folder(store: StoreKind) -> String {
    format!("{ROOT}/tests/fixtures/format-1/{}", format!("{store:?}").to_lowercase())
}

async fn site_on(cluster: Arc<Cluster>, store: StoreKind) -> Site {
    // With these values the operator may take the Lease, which it needs after a move to PostgreSQL.
    let values = json!({"store": {"postgres": {"existingSecret": "database"}}});
    Site::build_in(cluster, NAMESPACE.to_owned(), store, None, values).await
}

async fn postgres_tool(name: &str, arguments: &[&str]) {
    let programs = text(&Postgres::shared().await.keeper.facts["programs"]).to_owned();
    run(&format!("{programs}/{name}"), arguments, "").await.ok();
}

/// Leaves the old operator in the middle of everything. tests/integration/upgrade.rs says what must come of it.
async fn play(site: &Site, operator: &Operator) {
    let trigger = async |name: &str, mut spec: Value| {
        (spec["signing"], spec["timeout"]) = (json!({"disabled": true}), "2m".into());
        spec["deadLetter"]["retention"] = RETENTION.into();
        site.trigger(name, spec).await;
    };
    site.receiver.script(|request| match (request.route(), request.header("x-hookyard-attempt")) {
        ("letters" | "bulk", "1") => Reply { body: b"no such order".into(), ..Reply::status(400) },
        ("ordered", "1") => Reply::status(503),
        ("letters" | "bulk" | "ordered", _) => Reply::held(),
        _ => Reply::status(200),
    });

    trigger("logged", json!({})).await;
    operator.post_many("logged", 0..20).await;
    operator.post_many("logged", 20..21).await;
    site.settled("logged", 21, 0).await;

    trigger("letters", json!({"deadLetter": {"limit": 2}, "delivery": {"maxInFlight": 1}})).await;
    operator.post_many("letters", 0..4).await;
    operator.try_batch(&[cloud_event("letters", "4", json!({"n": 4, "pad": "x".repeat(40_000)}))]).await.accepted();
    site.settled("letters", 0, 5).await;
    let first = site.dead_letters(2).await.into_iter().find(|letter| letter["spec"]["event"]["id"] == "0").unwrap();
    site.annotate("FailedDelivery", name_of(&first), "replay", "1").await;
    site.receiver.wait("letters", 6).await;

    trigger("bulk", json!({"deadLetter": {"limit": 1}, "delivery": {"maxInFlight": 1}})).await;
    operator.post_many("bulk", 0..3).await;
    site.settled("bulk", 0, 3).await;
    site.annotate("WebhookTrigger", "bulk", "replay-all", "1").await;
    site.receiver.wait("bulk", 4).await;

    each(["same", "edited", "deleted"], |name| site.config_map(name, "old")).await;
    let entry = json!({"apiVersion": "v1", "kind": "ConfigMap", "includeExisting": true});
    trigger("watched", json!({"resources": [entry]})).await;
    trigger("updates", json!({"resources": [{"apiVersion": "v1", "kind": "ConfigMap", "operations": ["Update"]}]}))
        .await;
    site.settled("watched", 3, 0).await;

    trigger("ordered", json!({"retry": {"schedule": ["10ms"]}})).await;
    for n in 0..12 {
        operator.post(&format!("ordered&subject={}", n % 3), json!({"n": n})).await;
    }
    site.receiver.wait("ordered", 6).await;

    let in_seconds =
        |seconds| (jiff::Timestamp::from_second(jiff::Timestamp::now().as_second() + seconds).unwrap()).to_string();
    let schedules = json!([{"name": "done", "at": in_seconds(3)}, {"name": "missed", "at": in_seconds(30)}]);
    trigger("timed", json!({"schedules": schedules})).await;
    site.settled("timed", 1, 0).await;
}

/// Writes the fixture for one kind of store.
pub async fn write(store: StoreKind) {
    let site = site_on(Cluster::private(true).await, store).await;
    let operator = old_operator(&site, &[]).await;
    play(&site, &operator).await;
    drop(operator);

    let mut objects =
        each(["kube-system", NAMESPACE], async |name| site.kube.get(&format!("/api/v1/namespaces/{name}")).await).await;
    for kind in ["ConfigMap", "WebhookTrigger", "FailedDelivery"] {
        for listed in site.kube.list(&site.path(kind, "")).await {
            objects.push(site.kube.get(&site.path(kind, name_of(&listed))).await);
        }
    }
    for object in &mut objects {
        object["metadata"].as_object_mut().unwrap().shift_remove("managedFields");
    }
    let requests = ["ordered", "letters", "bulk"].map(|route| site.receiver.all(route)).concat();
    let ids: Value =
        requests.iter().map(|request| (event_name(request), request.header("x-hookyard-delivery-id"))).collect();
    let cluster = json!({"writtenAt": hookyard::clock::now(), "receiver": site.receiver.url(""), "deliveryIds": ids, "objects": objects});

    let folder = folder(store);
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::write(format!("{folder}/cluster.json"), format!("{cluster:#}\n")).unwrap();
    match store {
        StoreKind::Sqlite => {
            sql(&site.store, "PRAGMA wal_checkpoint(TRUNCATE)").await;
            std::fs::copy(&site.store, format!("{folder}/store.sqlite")).unwrap();
        }
        StoreKind::Postgres => {
            let file = format!("--file={folder}/store.dump");
            postgres_tool("pg_dump", &["--schema=hookyard", "--format=custom", "--no-owner", &file, &site.store]).await;
        }
    }
}

/// Such as `ordered 7`.
pub fn event_name(request: &Received) -> String {
    format!("{} {}", request.route(), request.json()["n"])
}

/// A site whose store and cluster are a fixture's. No operator has run on it.
pub struct Restored {
    pub site: Site,
    /// By `event_name`.
    pub delivery_ids: Value,
}

pub async fn restore(store: StoreKind) -> Restored {
    let folder = folder(store);
    let mut saved: Value = serde_json::from_slice(&std::fs::read(format!("{folder}/cluster.json")).unwrap()).unwrap();
    let (namespaces, objects) = saved["objects"].as_array().unwrap().split_at(2);
    let cluster = Cluster::private(true).await;
    each(namespaces, |object| put_in_etcd(&cluster, object.clone())).await;
    let site = site_on(cluster, store).await;
    let moved = |object: &Value| {
        serde_json::from_str(&object.to_string().replace(text(&saved["receiver"]), &site.receiver.url(""))).unwrap()
    };
    // A backup's resource versions are not given out again.
    let version = |object: &Value| text(&object["metadata"]["resourceVersion"]).parse::<i64>().unwrap();
    while put_in_etcd(&site.cluster, namespaces[1].clone()).await <= objects.iter().map(version).max().unwrap() {}
    each(objects, |object| put_in_etcd(&site.cluster, moved(object))).await;

    match store {
        StoreKind::Sqlite => {
            std::fs::create_dir(site.folder.path().join("store")).unwrap();
            std::fs::copy(format!("{folder}/store.sqlite"), &site.store).unwrap();
        }
        StoreKind::Postgres => {
            let database = format!("--dbname={}", site.store);
            postgres_tool("pg_restore", &["--exit-on-error", "--no-owner", &database, &format!("{folder}/store.dump")])
                .await;
        }
    }
    // Ids are remembered for a day, however old the fixture is.
    let age = hookyard::clock::now() - saved["writtenAt"].as_i64().unwrap();
    sql(&site.store, &format!("UPDATE seen SET at = at + {age}; UPDATE seen_log SET at = at + {age}")).await;
    Restored { site, delivery_ids: saved["deliveryIds"].take() }
}

/// Returns etcd's revision.
async fn put_in_etcd(cluster: &Cluster, mut object: Value) -> i64 {
    object["metadata"].as_object_mut().unwrap().shift_remove("resourceVersion");
    let key = match (text(&object["kind"]), name_of(&object)) {
        ("Namespace", name) => format!("namespaces/{name}"),
        ("ConfigMap", name) => format!("configmaps/{NAMESPACE}/{name}"),
        ("WebhookTrigger", name) => format!("hookyard.dev/webhooktriggers/{NAMESPACE}/{name}"),
        (_, name) => format!("hookyard.dev/faileddeliveries/{NAMESPACE}/{name}"),
    };
    let encode = |text: String| base64::prelude::BASE64_STANDARD.encode(text);
    let put = json!({"key": encode(format!("/registry/{key}")), "value": encode(object.to_string())});
    let request = http_client(None).post(format!("{}/v3/kv/put", text(&cluster.keeper.facts["etcd"])));
    text(&Answer::to(request.body(put.to_string())).await.json()["header"]["revision"]).parse().unwrap()
}
