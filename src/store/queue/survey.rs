//! Reading the queues' rows and what is summed from them, for status, metrics and clearing up.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::clock::Micros;
use crate::store::db::{FromRow, Row, params, record};
use crate::store::handle::Survey;
use crate::store::model::{Queue, QueueId};
use crate::store::transaction::usage::Usage;
use crate::store::{Queues, Result, Store, StoreError};

record! {
    /// Revisions only rise and ids are never used again, so any change to the table changes this.
    #[derive(PartialEq)]
    struct Fingerprint { count: i64, revisions: i64, ids: i64 }
}

record! {
    struct Revision { id: QueueId, revision: i64 }
}

record! {
    struct Oldest { queue: QueueId, first_due: Option<Micros>, first_waited: Option<Micros>, first_packed: Option<Micros> }
}

record! {
    struct Account { namespace: String, kept: i64, spare: i64 }
}

/// By the namespace's name.
pub type NamespaceUsage = BTreeMap<String, Usage>;

pub struct Gauges {
    pub queues: Queues,
    /// For each queue that has a backlog, how long its oldest event has waited.
    pub ages: HashMap<QueueId, Micros>,
    pub usage: NamespaceUsage,
    /// How many rows have been set aside.
    pub set_aside: i64,
    pub size_in_bytes: i64,
}

impl Store {
    /// Every queue, those of deleted triggers included. Only the rows that have changed are read, and the others are
    /// the same `Arc`s as last time.
    pub async fn queues(&self) -> Result<Queues> {
        let mut survey = self.0.survey.lock().await;
        let commits = Some(self.0.signals.commits.load(Ordering::Acquire));
        if self.is_shared() || commits != survey.commits {
            *survey = Survey { queues: self.read_changed(&survey.queues).await?, commits };
        }
        Ok(survey.queues.clone())
    }

    async fn read_changed(&self, survey: &Queues) -> Result<Queues> {
        let known = Fingerprint {
            count: survey.len() as i64,
            revisions: survey.iter().map(|queue| queue.revision).sum(),
            ids: survey.iter().map(|queue| queue.id).sum(),
        };
        let revisions = self.read(move |db| {
            let sql = "SELECT count(*) AS count, CAST(coalesce(sum(revision), 0) AS BIGINT) AS revisions,
                       CAST(coalesce(sum(id), 0) AS BIGINT) AS ids FROM queues";
            if db.select_one(sql, params![])? == Some(known) {
                return Ok(None);
            }
            db.select::<Revision>("SELECT id, CAST(revision AS BIGINT) AS revision FROM queues", params![]).map(Some)
        });
        let Some(revisions) = revisions.await? else { return Ok(survey.clone()) };
        let (mut queues, mut changed) = (Vec::with_capacity(revisions.len()), Vec::new());
        for Revision { id, revision } in revisions {
            match survey.binary_search_by_key(&id, |queue| queue.id) {
                Ok(at) if survey[at].revision == revision => queues.push(survey[at].clone()),
                _ => changed.push(id),
            }
        }
        for some in changed.chunks(500) {
            queues.extend(self.queues_by_id(some.to_vec()).await?.into_iter().map(Arc::new));
        }
        queues.sort_unstable_by_key(|queue| queue.id);
        Ok(Arc::new(queues))
    }

    pub async fn queue(&self, id: QueueId) -> Result<Queue> {
        self.queues_by_id(vec![id]).await?.pop().ok_or(StoreError::NoQueue)
    }

    /// The queues of a namespace.
    pub async fn queues_in(&self, namespace: &str) -> Result<Vec<Queue>> {
        let values = params![namespace];
        self.mended(self.read(|db| db.query("SELECT * FROM queues WHERE namespace = $1", values)).await?).await
    }

    pub(in crate::store) async fn queues_by_id(&self, ids: Vec<QueueId>) -> Result<Vec<Queue>> {
        self.mended(self.read(|db| db.query("SELECT * FROM queues WHERE id = ANY($1)", params![ids])).await?).await
    }

    /// Locking a row that cannot be read mends it.
    async fn mended(&self, rows: Vec<Row>) -> Result<Vec<Queue>> {
        let (mut queues, mut damaged) = (Vec::with_capacity(rows.len()), Vec::new());
        for row in rows {
            match Queue::from_row(&row) {
                Err(StoreError::Unreadable(_)) => damaged.push(row.get("id")?),
                other => queues.push(other?),
            }
        }
        if !damaged.is_empty() {
            let mending = self.write(None, |transaction| {
                transaction.lock(damaged)?;
                Ok(Vec::from_iter(transaction.queues.values().cloned()))
            });
            queues.extend(Box::pin(mending).await?);
        }
        Ok(queues)
    }

    pub async fn usage(&self, queues: &[Arc<Queue>]) -> Result<NamespaceUsage> {
        let mut usage = NamespaceUsage::new();
        for queue in queues {
            *usage.entry(queue.namespace.clone()).or_default() += Usage::of(queue);
        }
        let accounts = self.read(|db| db.select_readable("SELECT namespace, kept, spare FROM accounts", params![]));
        for Account { namespace, kept, spare } in accounts.await? {
            *usage.entry(namespace).or_default() += Usage { kept, spare };
        }
        Ok(usage)
    }

    pub async fn gauges(&self) -> Result<Gauges> {
        let queues = self.queues().await?;
        let busy = queues.iter().filter(|queue| queue.state.pending > 0).map(|queue| queue.id).collect();
        let sql = "SELECT count(*) FROM set_aside WHERE origin <> 'payloads'";
        Ok(Gauges {
            ages: self.oldest_ages(busy).await?,
            usage: self.usage(&queues).await?,
            set_aside: self.read(|db| db.number(sql, params![])).await?,
            size_in_bytes: self.size_in_bytes().await?,
            queues,
        })
    }

    async fn oldest_ages(&self, queues: Vec<QueueId>) -> Result<HashMap<QueueId, Micros>> {
        // Of the rows that never waited, the first by due time is the oldest. A blocked row is younger than its head.
        let sql = "SELECT list.value AS queue,
                       (SELECT accepted_at FROM deliveries WHERE queue = list.value ORDER BY due, id LIMIT 1) AS first_due,
                       (SELECT min(accepted_at) FROM deliveries WHERE queue = list.value AND waited = 1) AS first_waited,
                       (SELECT accepted_at FROM parcels WHERE queue = list.value ORDER BY id LIMIT 1) AS first_packed
                   FROM LIST($1)";
        self.read(move |db| {
            let now = db.now()?;
            let age = |Oldest { queue, first_due, first_waited, first_packed }| {
                let oldest = [first_due, first_waited, first_packed].into_iter().flatten().min()?;
                Some((queue, now.saturating_sub(oldest).max(0)))
            };
            Ok(db.select_readable(sql, params![queues])?.into_iter().filter_map(age).collect())
        })
        .await
    }
}
