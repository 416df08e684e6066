//! The two databases, behind one interface. The store's logic and its SQL are written once, above it.

mod driver;
mod postgres;
mod postgres_address;
mod postgres_connect;
mod postgres_tls;
mod row;
mod sqlite;
mod sqlite_checkpointer;
mod sqlite_space;

pub use driver::{Driver, Volume, atomically};
pub use postgres::Postgres;
pub use postgres_address::PostgresAddress;
pub use row::{FromRow, Json, Row, Value};
pub(super) use row::{params, record};
pub use sqlite::Sqlite;
