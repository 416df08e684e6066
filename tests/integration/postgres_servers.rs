//! PostgreSQL as administrators run it: with standbys, their own certificates, narrow roles and a pooler.

use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::support::database::sql;
use crate::support::script::{command, feed};
use crate::support::*;

/// Connects as the operator does, and ends.
async fn connect(url: &str, variables: &[(&str, &str)]) -> Ran {
    let folder = tempfile::tempdir().unwrap();
    let empty = folder.path().join("empty.db");
    std::fs::write(&empty, "").unwrap();
    let arguments = ["migrate", "--from", empty.to_str().unwrap(), "--to", url];
    feed(command(BINARY, &arguments).envs(variables.iter().copied()), "").await
}

#[tokio::test]
async fn a_failover_by_way_of_a_standby_needs_no_restart_and_shows_while_it_lasts() {
    let (mut site, database) = (Site::on(StoreKind::Postgres).await, Postgres::private().await);
    let (primary, standby) = (database.port("port"), database.port("standbyPort"));
    let (direct, relay) = (database.database().await, Relay::to(primary).await);
    site.store = direct.replace(&format!(":{primary}/"), &format!(":{}/", relay.port));
    let operator = site.operator(&[]).await;
    site.trigger("t", json!({"suspend": true})).await;
    operator.post("t", "1").await;
    database.keeper.tell("standby").await;

    relay.redirect(standby);
    database.keeper.tell("kill").await;
    operator.try_post("t", "0").await.refused(503, "store");
    site.state("t", "StoreUnavailable").await;
    assert_eq!(operator.metric("hookyard_store_up", "").await, 0.0);
    database.keeper.tell("start").await;
    relay.redirect(primary);
    site.state("t", "Ready").await;

    // A primary that is made read-only keeps its connections.
    sql(&direct, "ALTER SYSTEM SET default_transaction_read_only = on").await;
    sql(&direct, "SELECT pg_reload_conf()").await;
    until!(operator.try_batch(&[operator::cloud_event("none", &unique(""), json!(0))]).await.status == 503);
    until!(operator.metric("hookyard_store_up", "").await == 0.0);
    database.keeper.tell("promote").await;
    relay.redirect(standby);
    until!(operator.try_post("t", "2").await.status == 202);
    site.edit("t", json!({"suspend": false})).await;
    site.settled("t", 2, 0).await;
}

#[tokio::test]
async fn each_host_has_its_own_timeout_and_a_standby_is_passed_over() {
    let database = Postgres::private().await;
    database.keeper.tell("standby").await;
    let frozen = TcpListener::bind("127.0.0.1:0").await.unwrap();
    // A listener whose queue is full drops what comes, as a dead host does.
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let dead = socket.listen(0).unwrap();
    let _queued = TcpStream::connect(dead.local_addr().unwrap()).await.unwrap();

    let before = [dead.local_addr().unwrap().port(), frozen.local_addr().unwrap().port(), database.port("standbyPort")];
    let before = before.map(|port| format!("127.0.0.1:{port},")).concat();
    let url = database.url("postgres").replace('@', &format!("@{before}"));
    let options = "target_session_attrs=primary&gssencmode=disable&keepalives_count=3&client_encoding=UTF8";
    connect(&format!("{url}?{options}"), &[]).await.ok();
    let without_primary = url.replace(&format!(",127.0.0.1:{}", database.port("port")), "");
    let error = connect(&format!("{without_primary}?connect_timeout=2"), &[]).await.failed();
    assert_has(&error, "no answer within 2 s");
    assert_has(&error, "it is a standby");
}

/// The first three servers are as in "Creating Certificates" of PostgreSQL's manual.
const CERTIFICATES: &str = r#"
    printf 'basicConstraints=critical,CA:TRUE' >ca.ext
    printf 'basicConstraints=CA:FALSE' >leaf.ext
    request() { openssl req -new -nodes -out $1.csr -keyout $1.key -subj /CN=$2; }
    sign() { name=$1 by=$2; shift 2; openssl x509 -req -in $name.csr -CA $by.crt -CAkey $by.key -CAcreateserial -out $name.crt "$@"; }
    for name in root other; do
        request $name root && openssl x509 -req -in $name.csr -extfile ca.ext -signkey $name.key -out $name.crt
    done
    openssl req -new -x509 -nodes -out self.crt -keyout self.key -subj /CN=localhost
    request first localhost && sign first root
    request middle middle && sign middle root -extfile ca.ext
    request chained localhost && sign chained middle && cat middle.crt >>chained.crt
    request expired localhost && sign expired root -days -1
    request leaf leaf && sign leaf root -extfile leaf.ext
    request forged localhost && sign forged leaf && cat leaf.crt >>forged.crt
    request client hookyard && sign client root
    chmod 600 client.key
"#;

#[tokio::test]
async fn certificates_are_taken_and_refused_as_psql_does() {
    let (database, folder) = (Postgres::private().await, tempfile::tempdir().unwrap());
    feed(command("sh", &["-ec", CERTIFICATES]).current_dir(folder.path()), "").await.ok();
    let file = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    let data = format!("{}/data", text(&database.keeper.facts["folder"]));
    let (by_address, by_name) = (database.url("postgres"), database.url("postgres").replace("127.0.0.1", "localhost"));
    let psql = format!("{}/psql", text(&database.keeper.facts["programs"]));
    let agrees = async |url: &str| {
        let theirs = feed(command(&psql, &["-Xw", "-c", "SELECT 1", url]).env("HOME", folder.path()), "").await;
        let ours = connect(url, &[]).await;
        assert_eq!(ours.code == Some(0), theirs.code == Some(0), "{url}\n{ours:?}\n{theirs:?}");
        ours.code == Some(0)
    };
    // Written in place, the files keep their owner and mode.
    let serve = async |name: &str| {
        for kind in ["crt", "key"] {
            std::fs::write(format!("{data}/server.{kind}"), std::fs::read(file(&format!("{name}.{kind}"))).unwrap())
                .unwrap();
        }
        database.keeper.tell("restart").await;
    };

    for (server, root, is_good) in [
        ("self", "self", true),
        ("first", "root", true),
        ("chained", "root", true),
        ("expired", "root", false),
        ("forged", "root", false),
    ] {
        serve(server).await;
        let (root, other) = (file(&format!("{root}.crt")), file("other.crt"));
        for (url, expected) in [
            (format!("{by_address}?sslmode=prefer"), true),
            (format!("{by_address}?sslmode=require"), true),
            (format!("{by_address}?sslmode=verify-ca&sslrootcert={root}"), is_good),
            (format!("{by_name}?sslmode=verify-full&sslrootcert={root}"), is_good),
            (format!("{by_address}?sslmode=verify-full&sslrootcert={root}"), false),
            (format!("{by_name}?sslmode=verify-ca&sslrootcert={other}"), false),
            (format!("{by_name}?sslmode=require&sslrootcert={other}"), false),
        ] {
            assert_eq!(agrees(&url).await, expected, "{server}: {url}");
        }
    }

    let settings = "ssl_ca_file = 'root.crt'\nssl_max_protocol_version = 'TLSv1.2'";
    std::fs::copy(file("root.crt"), format!("{data}/root.crt")).unwrap();
    std::fs::write(format!("{data}/postgresql.auto.conf"), settings).unwrap();
    std::fs::write(format!("{data}/pg_hba.conf"), "hostssl all all 127.0.0.1/32 cert").unwrap();
    serve("first").await;
    let client = format!("sslcert={}&sslkey={}", file("client.crt"), file("client.key"));
    assert!(agrees(&format!("{by_name}?{client}")).await && !agrees(&by_name).await);
    assert!(!agrees(&format!("{by_name}?{client}&ssl_min_protocol_version=TLSv1.3")).await);

    let system = async |url: &str, roots: &str| {
        let variables = [("SSL_CERT_FILE", &*file(roots)), ("SSL_CERT_DIR", "")];
        connect(&format!("{url}?sslrootcert=system&{client}"), &variables).await
    };
    system(&by_name, "root.crt").await.ok();
    assert_has(system(&by_name, "other.crt").await.failed(), "UnknownIssuer");
    assert_has(system(&by_address, "root.crt").await.failed(), "not valid for name");

    std::fs::write(format!("{data}/pg_hba.conf"), "hostnossl all all 127.0.0.1/32 scram-sha-256").unwrap();
    serve("first").await;
    assert!(agrees(&by_name).await && !agrees(&format!("{by_name}?sslmode=require")).await);
    system(&by_name, "root.crt").await.failed();
}

#[tokio::test]
async fn a_role_that_can_create_nothing_starts_unless_a_migration_is_due() {
    let (site, operator) = Site::started_on(StoreKind::Postgres).await;
    operator.stop().await;
    let role = unique("narrow");
    let grants = format!(
        "CREATE ROLE {role} LOGIN PASSWORD '{}';
         GRANT USAGE ON SCHEMA hookyard TO {role};
         GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA hookyard TO {role};
         GRANT USAGE ON ALL SEQUENCES IN SCHEMA hookyard TO {role}",
        Postgres::shared().await.password()
    );
    sql(&site.store, &grants).await;
    let narrow = site.store.replace("//hookyard:", &format!("//{role}:"));
    let operator = site.operator(&["--store", &narrow]).await;
    site.trigger("t", json!({})).await;
    operator.post("t", "1").await;
    site.settled("t", 1, 0).await;
    assert_eq!(operator.metric("hookyard_store_up", "").await, 1.0);
    operator.stop().await;

    sql(&site.store, "UPDATE meta SET number = 1 WHERE name = 'schema'").await;
    let mut refused = Operator::spawn(&site, &["--store", &narrow], &[]);
    assert_eq!(refused.exit_code().await, Some(1));
    assert_has(refused.log(), "takes a role that owns its tables");
}

#[tokio::test]
async fn pgbouncer_works_in_session_mode_and_is_refused_in_transaction_mode() {
    let (mut site, database) = (Site::on(StoreKind::Postgres).await, Postgres::private().await);
    database.keeper.tell("pooler").await;
    let ports = ["port", "poolerPort"].map(|name| format!(":{}/", database.port(name)));
    let pooled = |mode: &str| database.url(mode).replace(&ports[0], &ports[1]);
    site.store = pooled("session");
    for round in 1..=2 {
        let operators = each(0..2, |_| site.operator(&[])).await;
        site.trigger("t", json!({})).await;
        each(0..100, |n| operators[n % 2].post("t", n)).await;
        site.settled("t", round * 100, 0).await;
        each(operators, Operator::stop).await;
    }
    assert_has(connect(&pooled("transaction"), &[]).await.failed(), "pooler in transaction mode");
}
