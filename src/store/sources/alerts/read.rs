//! Reading alerts: for the status, and to find those whose objects are no longer watched.

use super::table::Stored;
use super::timers::Beat;
use crate::alert::Origin;
use crate::api::AlertSummary;
use crate::store::db::{Json, params};
use crate::store::model::QueueId;
use crate::store::{Result, Store};

const ALERTS_AT_ONCE: i64 = 500;

impl Store {
    pub async fn first_alerts(&self, queue: QueueId, limit: i64) -> Result<Vec<AlertSummary>> {
        let sql = "SELECT * FROM alerts WHERE queue = $1 AND phase > 0 ORDER BY phase DESC, since, name LIMIT $2";
        let rows = self.read(move |db| db.select_readable::<Stored>(sql, params![queue, limit])).await?;
        let summary = |Stored { name, state: Json(saved), .. }| AlertSummary {
            kind: saved.origin.kind,
            subject: name,
            state: format!("{:?}", saved.alert.phase),
            since: crate::clock::format(saved.alert.since),
        };
        Ok(rows.into_iter().map(summary).collect())
    }

    /// The next few of a queue's alerts in the order of their kinds and names, each with its kind and name.
    pub async fn alerts_after(
        &self,
        queue: QueueId,
        after: Option<&(Origin, String)>,
    ) -> Result<Vec<(Origin, String)>> {
        let (kind, name) = after.map(|(origin, name)| (origin.key(), name.clone())).unwrap_or_default();
        let sql = "SELECT * FROM alerts WHERE queue = $1 AND (kind, name) > ($2, $3) ORDER BY kind, name LIMIT $4";
        let values = params![queue, kind, name, ALERTS_AT_ONCE];
        let rows = self.read(move |db| db.select_readable::<Stored>(sql, values)).await?;
        Ok(rows.into_iter().map(|row| (row.state.0.origin, row.name)).collect())
    }

    /// The names of some alerts of whose objects the feed knows nothing.
    pub async fn alerts_without_objects(&self, beat: &Beat) -> Result<Vec<String>> {
        let values = params![beat.queue, beat.origin.key(), &beat.namespace, beat.feed, ALERTS_AT_ONCE];
        let sql = "SELECT name FROM alerts WHERE queue = $1 AND kind = $2 AND ($3 = '' OR namespace = $3)
                   AND NOT EXISTS (SELECT id FROM objects WHERE feed = $4 AND objects.name = alerts.name) LIMIT $5";
        self.read(move |db| db.select_readable(sql, values)).await
    }
}
