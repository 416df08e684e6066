//! PostgreSQL, and looking into either store from outside.

use std::sync::OnceLock;

use super::script::Keeper;
use super::*;

pub struct Postgres {
    pub keeper: Arc<Keeper>,
}

impl Postgres {
    fn start() -> Arc<Self> {
        Arc::new(Self { keeper: Arc::new(Keeper::start("postgres.py")) })
    }

    pub async fn shared() -> Arc<Self> {
        static SHARED: OnceLock<Arc<Postgres>> = OnceLock::new();
        tokio::task::spawn_blocking(|| SHARED.get_or_init(Self::start).clone()).await.unwrap()
    }

    /// One for a test that stops it.
    pub async fn private() -> Arc<Self> {
        tokio::task::spawn_blocking(Self::start).await.unwrap()
    }

    pub fn password(&self) -> &str {
        text(&self.keeper.facts["password"])
    }

    /// `name` is `port`, `standbyPort` or `poolerPort`.
    pub fn port(&self, name: &str) -> u16 {
        self.keeper.facts[name].as_u64().unwrap() as u16
    }

    pub fn url(&self, database: &str) -> String {
        format!("postgres://hookyard:{}@127.0.0.1:{}/{database}", self.password(), self.keeper.facts["port"])
    }

    /// The URL of a new, empty database.
    pub async fn database(&self) -> String {
        let name = unique("test");
        sql(&self.url("postgres"), &format!("CREATE DATABASE {name}")).await;
        self.url(&name)
    }
}

/// Runs statements on a store, given as for `--store`. Returns the number in the first row of a SELECT.
pub async fn sql(store: &str, statements: &str) -> i64 {
    if !store.starts_with("postgres") {
        let connection = rusqlite::Connection::open(store).unwrap();
        connection.busy_timeout(PATIENCE).unwrap();
        return match statements.starts_with("SELECT") {
            true => connection.query_row(statements, [], |row| row.get(0)).unwrap(),
            false => connection.execute_batch(statements).map(|()| 0).unwrap(),
        };
    }
    let (client, connection) = tokio_postgres::connect(store, tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    client.batch_execute("SET search_path = hookyard").await.unwrap();
    let first_row = |message: &_| {
        if let tokio_postgres::SimpleQueryMessage::Row(row) = message { row.get(0)?.parse().ok() } else { None }
    };
    client.simple_query(statements).await.unwrap().iter().find_map(first_row).unwrap_or(0)
}

/// Makes inserts into a table fail as on a full disk, or work again.
pub async fn refuse_inserts(store: &str, table: &str, refuse: bool) {
    let statements = match (store.starts_with("postgres"), refuse) {
        (true, true) => format!(
            "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END';
             CREATE TRIGGER refuse BEFORE INSERT ON {table} FOR EACH ROW EXECUTE FUNCTION refuse()"
        ),
        (true, false) => "DROP FUNCTION refuse CASCADE".to_owned(),
        (false, true) => {
            format!("CREATE TRIGGER refuse BEFORE INSERT ON {table} BEGIN SELECT RAISE(FAIL, 'refused'); END")
        }
        (false, false) => "DROP TRIGGER refuse".to_owned(),
    };
    sql(store, &statements).await;
}

/// Fails if a counter in the store differs from the rows that it stands for. No parcel may be waiting.
pub async fn assert_counters_add_up(store: &str) {
    let footprints = |table: &str, blob: &str, only: &str| {
        format!(
            "(SELECT coalesce(sum(64 + CASE WHEN n < 4096 THEN 4096 / (4096 / n) ELSE n END), 0)
              FROM (SELECT length({blob}) + 48 AS n FROM {table} WHERE queue = queues.id AND {only}) AS sizes)"
        )
    };
    let letters = |only: &str| {
        footprints("letters", "state", only)
            + " + "
            + &footprints("letters JOIN letter_events USING (id)", "event", only)
    };
    let holding =
        |table: &str, only: &str| format!("(SELECT count(*) FROM {table} WHERE payload = holds.id AND {only})");
    let account = |only: &str| {
        format!("(SELECT coalesce(sum(counted), 0) FROM holds WHERE namespace = accounts.namespace AND {only})")
    };
    let waiting = "(SELECT coalesce(sum(CASE counted WHEN 0 THEN size ELSE counted END), 0) FROM deliveries WHERE queue = queues.id)";
    let keys = "(SELECT 128 * count(*) FROM once_keys WHERE queue = queues.id)
                + (SELECT coalesce(sum(counted), 0) FROM alerts WHERE queue = queues.id)
                + (SELECT coalesce(sum(counted), 0) FROM alert_messages WHERE queue = queues.id)";
    let wrong = [
        "parcels".to_owned(),
        format!("queues WHERE bytes <> {waiting} + {keys} + {}", letters("phase < 2")),
        format!("queues WHERE resolved_bytes <> {}", letters("phase = 2")),
        format!(
            "queues WHERE log_bytes <> {} + {} + (SELECT 192 * count(*) FROM history WHERE queue = queues.id)",
            footprints("attempts", "record", "TRUE"),
            footprints("history", "event", "TRUE")
        ),
        format!("holds WHERE kept <> {} + {}", holding("deliveries", "TRUE"), holding("letters", "phase < 2")),
        format!(
            "holds WHERE spare <> {} + {} + {}",
            holding("attempts", "TRUE"),
            holding("history", "TRUE"),
            holding("letters", "phase = 2")
        ),
        "holds WHERE kept + spare = 0 OR id NOT IN (SELECT id FROM payloads)".to_owned(),
        "payloads WHERE id NOT IN (SELECT id FROM holds)".to_owned(),
        format!("accounts WHERE kept <> {} OR spare <> {}", account("holds.kept > 0"), account("holds.kept = 0")),
    ];
    for rows in wrong {
        assert_eq!(sql(store, &format!("SELECT count(*) FROM {rows}")).await, 0, "{rows}");
    }
}

/// An SQL literal for these bytes.
pub fn blob(store: &str, bytes: &str) -> String {
    if store.starts_with("postgres") {
        format!("'\\x{}'", hex::encode(bytes))
    } else {
        format!("x'{}'", hex::encode(bytes))
    }
}
