//! Finding a PostgreSQL that can be written to, among the addresses of a URL's hosts.

use std::net::IpAddr;
use std::time::Duration;

use rand::seq::SliceRandom;
use tokio_postgres::config::{LoadBalanceHosts, SslMode};
use tokio_postgres::error::{Severity, SqlState};
use tokio_postgres::{Client, Config, SimpleQueryMessage};
use tokio_util::task::AbortOnDropHandle;

use super::postgres_address::{Host, PostgresAddress};
use crate::store::{Result, StoreError};
use crate::text::causes;

/// The two timeouts free the locks of a replica that froze inside a transaction. A queue's tables swing between empty
/// and huge faster than statistics follow, so the planner is held to the indexes that the statements are written for.
const SETTINGS: &str = "
    SET search_path = hookyard;
    SET idle_in_transaction_session_timeout = '5s';
    SET tcp_user_timeout = '5s';
    SET lock_timeout = '10s';
    SET default_transaction_isolation = 'read committed';
    SET plan_cache_mode = force_generic_plan;
    SET jit = off;
    SET enable_seqscan = off;
    SET enable_bitmapscan = off;
    SET enable_hashjoin = off;
    SET enable_mergejoin = off;
    SET enable_sort = off;
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
";

pub struct Connection {
    pub client: Client,
    _task: AbortOnDropHandle<std::result::Result<(), tokio_postgres::Error>>,
}

impl Connection {
    /// The one value that a statement gives, as text. It prepares nothing.
    pub async fn ask(&self, sql: &str) -> Result<String> {
        let value = |message: &SimpleQueryMessage| match message {
            SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
            _ => None,
        };
        Ok(self.client.simple_query(sql).await?.iter().find_map(value).unwrap_or_default())
    }
}

pub async fn within<T>(limit: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    let silent = |_| StoreError::Unreachable(format!("no answer within {} s", limit.as_secs()));
    tokio::time::timeout(limit, work).await.map_err(silent)?
}

/// Each address has the whole timeout to itself. A wrong password ends the search, as it does in libpq.
pub async fn connect(address: &PostgresAddress) -> Result<Connection> {
    let mut hosts = address.hosts.clone();
    if address.config.get_load_balance_hosts() == LoadBalanceHosts::Random {
        hosts.shuffle(&mut rand::rng());
    }
    let mut failures = Vec::new();
    for host in &hosts {
        let mut note = |error| match error {
            StoreError::Unreachable(cause) | StoreError::Failed(cause) => {
                failures.push(format!("{} port {}: {cause}", host.name, host.port));
                Ok(())
            }
            other => Err(other),
        };
        match within(address.connect_timeout, configs(&address.config, host)).await {
            Ok(configs) => {
                for config in configs {
                    match within(address.connect_timeout, open(address, config)).await {
                        Ok(connection) => return Ok(connection),
                        Err(error) => note(error)?,
                    }
                }
            }
            Err(error) => note(error)?,
        }
    }
    failures.dedup();
    Err(StoreError::Unreachable(failures.join("; ")))
}

/// One for each of the host's addresses.
async fn configs(common: &Config, host: &Host) -> Result<Vec<Config>> {
    let mut config = common.clone();
    config.host(&host.name).port(host.port);
    let addresses: Vec<IpAddr> = match host.address {
        Some(address) => vec![address],
        None if host.name.starts_with('/') => return Ok(vec![config]),
        None => {
            let found = tokio::net::lookup_host((host.name.as_str(), host.port)).await;
            found.map_err(|error| StoreError::Unreachable(error.to_string()))?.map(|found| found.ip()).collect()
        }
    };
    Ok(addresses.into_iter().map(|address| config.clone().hostaddr(address).clone()).collect())
}

async fn open(address: &PostgresAddress, mut config: Config) -> Result<Connection> {
    let connector = address.tls.connector().map_err(StoreError::Unreachable)?;
    let (client, connection) = match config.ssl_mode(address.tls.mode).connect(connector.clone()).await {
        Err(error) if address.tls.mode == SslMode::Prefer && may_work_without_tls(&error) => {
            config.ssl_mode(SslMode::Disable).connect(connector).await.map_err(|_| error)?
        }
        other => other?,
    };
    let connection = Connection { client, _task: AbortOnDropHandle::new(tokio::spawn(connection)) };
    if connection.ask("SHOW transaction_read_only").await? != "off" {
        return Err(StoreError::Unreachable("it is a standby, or read-only".to_owned()));
    }
    connection.client.batch_execute(SETTINGS).await?;
    Ok(connection)
}

/// The handshake failed, or pg_hba.conf has no line for an encrypted connection.
fn may_work_without_tls(error: &tokio_postgres::Error) -> bool {
    error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION) || error.to_string().contains("TLS handshake")
}

/// A pooler in transaction mode gives two connections that are used in turn the same session. Settings and prepared
/// statements would then be mixed up among its clients.
pub async fn refuse_shared_sessions(address: &PostgresAddress, first: &Connection) -> Result<()> {
    let second = connect(address).await?;
    let session = async |connection: &Connection| {
        within(address.connect_timeout, connection.ask("SELECT pg_backend_pid()")).await
    };
    if session(first).await? == session(&second).await? {
        return Err(StoreError::Refused(
            "the database is behind a pooler in transaction mode: use session mode, or connect directly".to_owned(),
        ));
    }
    Ok(())
}

impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        // Only the message is kept: an error's detail can quote a row, and so an event.
        match error.as_db_error() {
            // A wrong password, user or database.
            Some(refusal) if refusal.code().code().starts_with("28") || refusal.code().code() == "3D000" => {
                Self::Refused(format!("PostgreSQL refuses the connection: {}", refusal.message()))
            }
            Some(refusal) if *refusal.code() == SqlState::DISK_FULL => Self::NoSpace,
            // Another replica was in the way, so trying again will help.
            Some(refusal)
                if [SqlState::T_R_DEADLOCK_DETECTED, SqlState::LOCK_NOT_AVAILABLE].contains(refusal.code()) =>
            {
                Self::Unreachable(refusal.message().to_owned())
            }
            // The connection is dropped, and the next looks for a primary.
            Some(refusal) if *refusal.code() == SqlState::READ_ONLY_SQL_TRANSACTION => {
                Self::Unreachable(refusal.message().to_owned())
            }
            Some(refusal) if refusal.parsed_severity() == Some(Severity::Error) => {
                Self::Failed(refusal.message().to_owned())
            }
            Some(fatal) => Self::Unreachable(fatal.message().to_owned()),
            None => Self::Unreachable(causes(&error)),
        }
    }
}
