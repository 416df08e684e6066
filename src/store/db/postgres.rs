//! PostgreSQL: one connection of the pool, driven by the thread that owns it.
//!
//! Statements that return nothing are held back and pipelined with the next one that does, and many rows go in as
//! arrays, so a transaction costs a few round trips however many events and triggers it has.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use tokio::runtime::Runtime;
use tokio_postgres::Statement;
use tokio_postgres::types::{ToSql, Type};

use super::PostgresAddress;
use super::driver::{Driver, META_TABLE};
use super::postgres_connect::{Connection, connect, refuse_shared_sessions, within};
use super::row::{Row, Value, params};
use crate::store::{Result, StoreError};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(15);
/// A migration may read whole tables.
const MIGRATION_TIMEOUT: Duration = Duration::from_secs(600);
/// After a failed connect, calls fail at once for this long.
const RECONNECT_DELAY: Duration = Duration::from_millis(500);
const INSERT_CHUNK_BYTES: usize = 4 << 20;
const SCHEMA_LOCK: i64 = 0x686f_6f6b_7961_7264;

type Param = (Box<dyn ToSql + Send + Sync>, Type);

pub struct Postgres {
    address: PostgresAddress,
    runtime: Runtime,
    session: Option<Session>,
    held_back: Vec<(&'static str, Vec<Param>)>,
    in_transaction: bool,
    last_failure: Option<(Instant, StoreError)>,
}

struct Session {
    connection: Connection,
    /// Each with the names of the columns that it gives.
    statements: HashMap<&'static str, (Statement, Arc<[String]>)>,
}

impl Postgres {
    /// Connects when it is first used, and again whenever the connection is lost.
    pub fn new(address: PostgresAddress) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| StoreError::Refused(error.to_string()))?;
        Ok(Self { address, runtime, session: None, held_back: Vec::new(), in_transaction: false, last_failure: None })
    }

    /// The same, connected at once and checked for a pooler that cannot be used.
    pub fn checked(address: PostgresAddress) -> Result<Self> {
        let mut postgres = Self::new(address)?;
        let session = postgres.connect()?;
        postgres.runtime.block_on(refuse_shared_sessions(&postgres.address, &session.connection))?;
        postgres.close_dropped();
        postgres.session = Some(session);
        Ok(postgres)
    }

    fn connect(&mut self) -> Result<Session> {
        if let Some((_, error)) = self.last_failure.as_ref().filter(|(at, _)| at.elapsed() < RECONNECT_DELAY) {
            return Err(error.clone());
        }
        let connected = self.runtime.block_on(connect(&self.address));
        let connected = connected.map(|connection| Session { connection, statements: HashMap::new() });
        self.close_dropped();
        self.last_failure = connected.as_ref().err().map(|error| (Instant::now(), error.clone()));
        connected
    }

    /// Lets the tasks of dropped connections close their sockets, which frees a transaction's locks.
    fn close_dropped(&self) {
        self.runtime.block_on(tokio::task::yield_now());
    }

    fn with_session<T>(&mut self, limit: Duration, work: impl AsyncFnOnce(&mut Session) -> Result<T>) -> Result<T> {
        let mut session = match self.session.take() {
            Some(session) => session,
            None if self.in_transaction => return Err(StoreError::Unreachable("the connection was lost".to_owned())),
            None => self.connect()?,
        };
        let result = self.runtime.block_on(within(limit, work(&mut session)));
        if matches!(result, Err(StoreError::Unreachable(_))) {
            drop(session);
            self.close_dropped();
        } else {
            self.session = Some(session);
        }
        result
    }

    /// Sends what was held back, and returns the rows of each of the last `wanted` statements.
    fn flush(&mut self, wanted: usize) -> Result<Vec<Vec<Row>>> {
        let calls = std::mem::take(&mut self.held_back);
        self.with_session(ANSWER_TIMEOUT, async |session| {
            session.prepare(&calls).await?;
            let Session { connection: Connection { client, .. }, statements } = session;
            let running = calls.iter().map(async |(sql, params)| {
                let values: Vec<_> = params.iter().map(|(value, _)| &**value as &(dyn ToSql + Sync)).collect();
                let (statement, columns) = &statements[sql];
                client.query(statement, &values).await?.iter().map(|row| read(row, columns)).collect()
            });
            // Each call is sent when it is first polled, and that is in order. The first error is the true cause.
            let mut answers = join_all(running).await.into_iter().collect::<Result<Vec<_>>>()?;
            Ok(answers.split_off(calls.len() - wanted))
        })
    }

    fn script(&mut self, limit: Duration, script: &str) -> Result<()> {
        self.flush(0)?;
        self.with_session(limit, async |session| Ok(session.connection.client.batch_execute(script).await?))
    }

    fn as_driver(&mut self) -> &mut dyn Driver {
        self
    }
}

impl Session {
    /// Prepares the statements that are new to this connection, all in one round trip.
    async fn prepare(&mut self, calls: &[(&'static str, Vec<Param>)]) -> Result<()> {
        let new = calls.iter().filter(|(sql, _)| !self.statements.contains_key(sql));
        let new: HashMap<&'static str, &Vec<Param>> = new.map(|(sql, params)| (*sql, params)).collect();
        let preparing = new.iter().map(async |(sql, params)| {
            let types: Vec<Type> = params.iter().map(|(_, type_)| type_.clone()).collect();
            self.connection.client.prepare_typed(&translate(sql, types.len()), &types).await
        });
        for (sql, statement) in new.keys().zip(try_join_all(preparing).await?) {
            let columns = statement.columns().iter().map(|column| column.name().to_owned()).collect();
            self.statements.insert(sql, (statement, columns));
        }
        Ok(())
    }
}

fn translate(sql: &str, params: usize) -> String {
    let all: Vec<String> = (1..=params).map(|number| format!("${number}")).collect();
    let sql = sql.replace("VALUES ROWS", &format!("SELECT * FROM unnest({})", all.join(", ")));
    all.iter()
        .fold(sql, |sql, param| sql.replace(&format!("LIST({param})"), &format!("unnest({param}) AS list(value)")))
}

fn param(value: Value) -> Param {
    match value {
        Value::Null => (Box::new(None::<i64>), Type::INT8),
        Value::Int(number) => (Box::new(number), Type::INT8),
        Value::Text(text) => (Box::new(text), Type::TEXT),
        Value::Blob(bytes) => (Box::new(Vec::from(bytes)), Type::BYTEA),
        Value::Ints(items) => (Box::new(items), Type::INT8_ARRAY),
        Value::Texts(items) => (Box::new(items), Type::TEXT_ARRAY),
    }
}

/// One column of `rows`, as an array. Its values must be of one type.
fn array(rows: &mut [Vec<Value>], column: usize) -> Result<Param> {
    let (mut ints, mut texts, mut blobs) = (Vec::new(), Vec::new(), Vec::new());
    for row in &mut *rows {
        match std::mem::replace(&mut row[column], Value::Null) {
            Value::Int(number) => ints.push(number),
            Value::Text(text) => texts.push(text),
            Value::Blob(bytes) => blobs.push(Vec::from(bytes)),
            Value::Null | Value::Ints(_) | Value::Texts(_) => {}
        }
    }
    match rows.len() {
        all if ints.len() == all => Ok(param(Value::Ints(ints))),
        all if texts.len() == all => Ok(param(Value::Texts(texts))),
        all if blobs.len() == all => Ok((Box::new(blobs), Type::BYTEA_ARRAY)),
        _ => Err(StoreError::Unreadable(format!("column {} has values of several types", column + 1))),
    }
}

fn read(row: &tokio_postgres::Row, columns: &Arc<[String]>) -> Result<Row> {
    let value = |(index, column): (usize, &tokio_postgres::Column)| {
        let value = match *column.type_() {
            Type::INT8 => row.try_get::<_, Option<i64>>(index)?.map(Value::Int),
            Type::INT4 => row.try_get::<_, Option<i32>>(index)?.map(|number| Value::Int(number.into())),
            Type::TEXT => row.try_get::<_, Option<String>>(index)?.map(Value::Text),
            Type::BYTEA => {
                row.try_get::<_, Option<&[u8]>>(index)?.map(|bytes| Value::Blob(Bytes::copy_from_slice(bytes)))
            }
            _ => None,
        };
        Ok(value.unwrap_or(Value::Null))
    };
    Ok(Row { columns: columns.clone(), values: row.columns().iter().enumerate().map(value).collect::<Result<_>>()? })
}

impl Driver for Postgres {
    fn is_shared(&self) -> bool {
        true
    }

    fn begin(&mut self) -> Result<()> {
        self.held_back.clear();
        if self.session.is_none() {
            self.session = Some(self.connect()?);
        }
        self.in_transaction = true;
        self.execute("BEGIN", params![])
    }

    fn commit(&mut self) -> Result<()> {
        self.as_driver().query("COMMIT", params![])?;
        self.in_transaction = false;
        Ok(())
    }

    fn rollback(&mut self) {
        self.held_back.clear();
        if self.session.is_some() && self.script(ANSWER_TIMEOUT, "ROLLBACK").is_err() {
            self.session = None;
        }
        self.in_transaction = false;
    }

    fn now(&mut self) -> Result<i64> {
        self.as_driver().number("SELECT CAST(extract(epoch FROM clock_timestamp()) * 1000000 AS BIGINT)", params![])
    }

    fn query_each(&mut self, sql: &'static str, calls: Vec<Vec<Value>>) -> Result<Vec<Vec<Row>>> {
        let count = calls.len();
        for params in calls {
            self.execute(sql, params)?;
        }
        if count == 0 { Ok(Vec::new()) } else { self.flush(count) }
    }

    fn execute(&mut self, sql: &'static str, params: Vec<Value>) -> Result<()> {
        self.held_back.push((sql, params.into_iter().map(param).collect()));
        Ok(())
    }

    fn insert(&mut self, sql: &'static str, rows: Vec<Vec<Value>>) -> Result<()> {
        let mut rows = rows.into_iter().peekable();
        while rows.peek().is_some() {
            let (mut chunk, mut bytes) = (Vec::new(), 0);
            while let Some(row) = rows.next_if(|_| bytes < INSERT_CHUNK_BYTES) {
                bytes +=
                    row.iter().map(|value| if let Value::Blob(blob) = value { blob.len() } else { 8 }).sum::<usize>();
                chunk.push(row);
            }
            let arrays = (0..chunk[0].len()).map(|column| array(&mut chunk, column)).collect::<Result<_>>()?;
            self.held_back.push((sql, arrays));
            if bytes >= INSERT_CHUNK_BYTES {
                self.flush(0)?;
            }
        }
        Ok(())
    }

    fn reserve_ids(&mut self, count: usize) -> Result<Vec<i64>> {
        if count == 0 {
            return Ok(Vec::new());
        }
        self.as_driver().select("SELECT nextval('ids') FROM generate_series(1, $1)", params![count as i64])
    }

    fn lock_schema(&mut self) -> Result<()> {
        self.execute("SELECT pg_advisory_xact_lock($1)", params![SCHEMA_LOCK])?;
        // `IF NOT EXISTS` would need the right to create them, even if they are there.
        let sql = "SELECT relname FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
                   WHERE nspname = 'hookyard' AND relname IN ('meta', 'ids')";
        if self.as_driver().query(sql, params![])?.len() == 2 {
            return Ok(());
        }
        if self.as_driver().query("SELECT oid FROM pg_namespace WHERE nspname = 'hookyard'", params![])?.is_empty() {
            self.script(ANSWER_TIMEOUT, "CREATE SCHEMA hookyard")?;
        }
        self.change_schema(&format!("{META_TABLE}; CREATE SEQUENCE IF NOT EXISTS ids"))
    }

    fn change_schema(&mut self, script: &str) -> Result<()> {
        self.script(
            MIGRATION_TIMEOUT,
            &script.replace(" INTEGER", " BIGINT").replace(" BLOB", " BYTEA").replace(" TEXT", " TEXT COLLATE \"C\""),
        )
    }

    fn size_in_bytes(&mut self) -> Result<i64> {
        let sql = "SELECT CAST(sum(pg_total_relation_size(oid)) AS BIGINT) FROM pg_class
                   WHERE relkind = 'r' AND relnamespace = CAST('hookyard' AS regnamespace)";
        self.as_driver().number(sql, params![])
    }
}
