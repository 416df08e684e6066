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

    fn url(&self, database: &str) -> String {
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
