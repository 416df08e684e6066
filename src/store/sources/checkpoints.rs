//! Reading and forgetting checkpoints. They are written with the events that they stand for.
//!
//! Format 1 kept each trigger's watched objects here too. Those stay until the trigger has compared them with its feed.

use bytes::Bytes;

use crate::store::db::params;
use crate::store::model::{QueueId, Term};
use crate::store::{Result, Store};

impl Store {
    pub async fn checkpoint_state(&self, queue: QueueId, source: &str, name: &str) -> Result<Option<Bytes>> {
        let values = params![queue, source, name];
        let sql = "SELECT state FROM checkpoints WHERE queue = $1 AND source = $2 AND name = $3";
        self.read(move |db| Ok(db.select_readable(sql, values)?.pop())).await
    }

    /// The sources of a queue that have checkpoints or follow a feed.
    pub async fn sources(&self, queue: QueueId) -> Result<Vec<String>> {
        self.read(move |db| {
            let sql = "SELECT source FROM checkpoints WHERE queue = $1 AND source > $2 ORDER BY source LIMIT 1";
            let mut sources: Vec<String> = Vec::new();
            while let Some(source) = db.select_one(sql, params![queue, sources.last().map_or("", String::as_str)])? {
                sources.push(source);
            }
            sources.extend(db.select::<String>("SELECT source FROM followers WHERE queue = $1", params![queue])?);
            sources.sort_unstable();
            sources.dedup();
            Ok(sources)
        })
        .await
    }

    /// Forgets a source, a page at a time and in the order of its names.
    pub async fn forget_source(&self, term: Term, queue: QueueId, source: &str) -> Result<()> {
        loop {
            let values = params![queue, source];
            let forgetting = self.write(Some(term), move |transaction| {
                transaction.db.execute("DELETE FROM followers WHERE queue = $1 AND source = $2", values.clone())?;
                let sql = "DELETE FROM checkpoints WHERE queue = $1 AND source = $2 AND name IN (
                               SELECT name FROM checkpoints WHERE queue = $1 AND source = $2 ORDER BY name LIMIT 200)
                           RETURNING queue";
                Ok(transaction.db.query(sql, values)?.is_empty())
            });
            if forgetting.await? {
                return Ok(());
            }
        }
    }
}
