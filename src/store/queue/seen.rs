//! Forgetting old event ids.

use crate::clock::{DAY, Micros};
use crate::store::db::{params, record};
use crate::store::{Result, Store};

const SWEEP_ROWS: usize = 2000;

record! {
    struct Seen { id: i64, at: Micros }
}

impl Store {
    /// Forgets the expired ids among the next few from `from`. Returns where to go on, until the table's end. An index
    /// by time would save this walk, but cost every event a second write.
    pub async fn sweep_seen(&self, from: i64) -> Result<Option<i64>> {
        let cutoff = self.now().await? - DAY;
        let sql = "SELECT id, CAST(at AS BIGINT) AS at FROM seen WHERE id >= $1 ORDER BY id LIMIT $2";
        let rows = self.read(move |db| db.select::<Seen>(sql, params![from, SWEEP_ROWS as i64])).await?;
        let expired: Vec<i64> = rows.iter().filter(|row| row.at <= cutoff).map(|row| row.id).collect();
        if !expired.is_empty() {
            let sql = "DELETE FROM seen WHERE id = ANY($1) AND at <= $2";
            self.write(None, move |transaction| transaction.db.execute(sql, params![expired, cutoff])).await?;
        }
        Ok(rows.get(SWEEP_ROWS - 1).and_then(|row| row.id.checked_add(1)))
    }
}
