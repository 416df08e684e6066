//! Where each watched and scheduled source has got to. It is saved with the deliveries that got it there.

use std::collections::{BTreeMap, HashMap};

use bytes::Bytes;

use super::driver::params;
use super::transaction::Transaction;
use super::{QueueId, Result, Store, Term};

const PAGE: i64 = 500;

#[derive(Clone, Debug)]
pub struct Checkpoints {
    pub queue: QueueId,
    pub source: String,
    /// The new state under each name, or `None` to forget the name.
    pub changes: BTreeMap<String, Option<Bytes>>,
}

impl Transaction<'_> {
    pub fn save_checkpoints(&mut self, Checkpoints { queue, source, changes }: &Checkpoints) -> Result<()> {
        let saved = changes.iter().filter_map(|(name, state)| Some(params![*queue, source, name, state.clone()?]));
        let sql = "INSERT INTO checkpoints VALUES ROWS ON CONFLICT (queue, source, name) DO UPDATE SET state = excluded.state";
        self.db.insert(sql, saved.collect())?;
        let gone: Vec<String> =
            changes.iter().filter(|(_, state)| state.is_none()).map(|(name, _)| name.clone()).collect();
        if gone.is_empty() {
            return Ok(());
        }
        self.db.execute(
            "DELETE FROM checkpoints WHERE queue = $1 AND source = $2 AND name = ANY($3)",
            params![*queue, source, gone],
        )
    }
}

impl Store {
    pub async fn checkpoints(
        &self,
        queue: QueueId,
        source: &str,
        names: Vec<String>,
    ) -> Result<HashMap<String, Bytes>> {
        let values = params![queue, source, names];
        let sql = "SELECT name, state FROM checkpoints WHERE queue = $1 AND source = $2 AND name = ANY($3)";
        self.read(move |driver| Ok(driver.query(sql, values)?.iter().map(|row| (row.text(0), row.blob(1))).collect()))
            .await
    }

    /// The next page of a source's names.
    pub async fn checkpoint_names(&self, queue: QueueId, source: &str, after: &str) -> Result<Vec<String>> {
        let values = params![queue, source, after, PAGE];
        let sql = "SELECT name FROM checkpoints WHERE queue = $1 AND source = $2 AND name > $3 ORDER BY name LIMIT $4";
        self.read(move |driver| Ok(driver.query(sql, values)?.iter().map(|row| row.text(0)).collect())).await
    }

    /// The sources of a queue that have checkpoints.
    pub async fn checkpoint_sources(&self, queue: QueueId) -> Result<Vec<String>> {
        self.read(move |driver| {
            let sql = "SELECT source FROM checkpoints WHERE queue = $1 AND source > $2 ORDER BY source LIMIT 1";
            let mut sources = Vec::new();
            while let Some(row) = driver.query(sql, params![queue, sources.last().map_or("", String::as_str)])?.first()
            {
                sources.push(row.text(0));
            }
            Ok(sources)
        })
        .await
    }

    /// Forgets a source, a page at a time and in the order of its names.
    pub async fn forget_source(&self, term: Term, queue: QueueId, source: &str) -> Result<()> {
        let sql = "DELETE FROM checkpoints WHERE queue = $1 AND source = $2 AND name <= $3";
        let mut last = String::new();
        loop {
            let Some(name) = self.checkpoint_names(queue, source, &last).await?.pop() else { return Ok(()) };
            let values = params![queue, source, &name];
            self.write(Some(term), move |transaction| transaction.db.execute(sql, values)).await?;
            last = name;
        }
    }
}
