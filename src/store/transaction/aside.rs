//! Setting aside rows that cannot be read, so that the rest goes on and nothing is thrown away.

use crate::clock::Micros;
use crate::store::db::{Driver, Row, params};
use crate::store::model::QueueId;
use crate::store::{Result, StoreError};

/// Keeps a copy of a row of the table `origin`. The caller removes or mends the row. `queue` is 0 if it has none.
pub fn set_aside(
    db: &mut dyn Driver,
    origin: &str,
    row: &Row,
    queue: QueueId,
    cause: &StoreError,
    now: Micros,
) -> Result<()> {
    let id: i64 = row.get("id")?;
    crate::warn_calmly!(table = origin, id, %cause, "a row is set aside in the table set_aside");
    let sql = "INSERT INTO set_aside VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (origin, id) DO NOTHING";
    db.execute(sql, params![origin, id, queue, now, cause.to_string(), row.to_json()])
}

/// Tells a row's own fault, which is returned inside, from the database's.
pub fn row_fault<T>(result: Result<T>) -> Result<Result<T>> {
    match result {
        Ok(_) | Err(StoreError::Unreadable(_)) => Ok(result),
        Err(error) => Err(error),
    }
}
