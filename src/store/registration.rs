//! Which cluster, triggers and leader the store belongs to.

use super::driver::{ints, params};
use super::queue::NEVER;
use super::transaction::Transaction;
use super::{DeadLetterPolicy, Queue, QueueId, Result, Store, StoreError, Term, schema};

#[derive(Clone, Debug)]
pub struct Registration {
    pub uid: String,
    pub namespace: String,
    pub namespace_uid: String,
    pub name: String,
    pub generation: i64,
    pub dead_letters: DeadLetterPolicy,
}

impl Store {
    /// Records the cluster, or checks that it is the recorded one. With `adopt`, another cluster takes the rows over:
    /// each queue then waits for a trigger of its name.
    pub async fn bind_cluster(&self, cluster: String, adopt: bool) -> Result<()> {
        self.write(None, move |transaction| {
            transaction.db.lock_schema()?;
            match schema::meta(transaction.db, "cluster")? {
                Some((_, known)) if known == cluster => return Ok(()),
                Some((_, known)) if !adopt => {
                    return Err(StoreError::Refused(format!(
                        "the store belongs to another cluster (its kube-system has UID {known}, and this one's has {cluster}): \
                         start once with --adopt-store to move its events and dead letters here by name"
                    )));
                }
                Some(_) => transaction.orphan_all()?,
                None => {}
            }
            schema::set_meta(transaction.db, "cluster", 0, &cluster)
        })
        .await
    }

    /// Finds or makes each trigger's queue, and saves the settings that must outlive the trigger.
    pub async fn register(&self, triggers: Vec<Registration>) -> Result<Vec<QueueId>> {
        self.write(None, move |transaction| {
            // Replicas that start together register the same triggers, perhaps in different orders.
            transaction.db.query("SELECT number FROM meta WHERE name = 'store' FOR UPDATE", params![])?;
            let ids = triggers.iter().map(|trigger| transaction.find_or_add(trigger)).collect::<Result<Vec<_>>>()?;
            transaction.lock(ids.clone())?;
            for (id, trigger) in ids.iter().zip(&triggers) {
                let state = &mut transaction.queue(*id)?.state;
                if trigger.generation > state.generation {
                    (state.generation, state.dead_letters) = (trigger.generation, trigger.dead_letters);
                }
            }
            Ok(ids)
        })
        .await
    }

    /// Makes the caller the leader, and every earlier term void.
    pub async fn begin_term(&self) -> Result<Term> {
        let sql = "UPDATE meta SET number = number + 1 WHERE name = 'term' RETURNING number";
        self.write(None, move |transaction| Ok(Term(ints(transaction.db.query(sql, params![])?).pop().unwrap_or(0))))
            .await
    }

    pub async fn is_current(&self, term: Term) -> Result<bool> {
        self.read(move |driver| Ok(schema::meta(driver, "term")?.is_some_and(|(current, _)| current == term.0))).await
    }

    /// Announces that a generation's status is about to be written. From then on, a replica must show that it has that
    /// generation before it takes events for the namespace. While `held`, nothing is sent.
    pub async fn publish(&self, term: Term, queue: QueueId, generation: i64, held: bool) -> Result<()> {
        self.write(Some(term), move |transaction| {
            let queue = transaction.queue(queue)?;
            queue.state.held = held;
            if std::mem::replace(&mut queue.state.published, generation) == generation {
                return Ok(());
            }
            // Starting from the time keeps versions rising when a namespace is deleted and made again.
            let values = params![&queue.namespace, transaction.now];
            transaction.db.execute(
                "INSERT INTO views VALUES ($1, $2) ON CONFLICT (namespace) DO UPDATE SET version = views.version + 1",
                values,
            )
        })
        .await
    }

    /// The queues of a namespace.
    pub async fn queues_in(&self, namespace: &str) -> Result<Vec<Queue>> {
        let values = params![namespace];
        self.read(|driver| {
            driver.query("SELECT * FROM queues WHERE namespace = $1", values)?.iter().map(Queue::from_row).collect()
        })
        .await
    }

    /// Gives an adopted queue its namespace in the new cluster.
    pub async fn rebind_namespace(&self, term: Term, queue: QueueId, namespace_uid: &str) -> Result<()> {
        let values = params![queue, namespace_uid];
        let sql = "UPDATE queues SET namespace_uid = $2 WHERE id = $1 AND namespace_uid = ''";
        self.write(Some(term), move |transaction| transaction.db.execute(sql, values)).await
    }
}

impl Transaction<'_> {
    pub fn find_or_add(&mut self, trigger: &Registration) -> Result<QueueId> {
        if let Some(id) = ints(self.db.query("SELECT id FROM queues WHERE uid = $1", params![&trigger.uid])?).pop() {
            // A cluster that was restored from a backup of etcd has the old UIDs.
            if !self.db.query("SELECT id FROM queues WHERE id = $1 AND namespace_uid = ''", params![id])?.is_empty() {
                self.rebind(id, trigger)?;
            }
            return Ok(id);
        }
        let sql = "SELECT * FROM queues WHERE namespace_uid = ANY($1) AND name = $2 AND namespace = $3";
        for row in self.db.query(
            sql,
            params![vec![String::new(), trigger.namespace_uid.clone()], &trigger.name, &trigger.namespace],
        )? {
            let Queue { id, state, .. } = Queue::from_row(&row)?;
            if state.adopted_at.is_some() && state.deleted_at.is_none() {
                return self.rebind(id, trigger).map(|()| id);
            }
        }
        let Registration { uid, namespace, namespace_uid, name, .. } = trigger.clone();
        let queue =
            Queue { id: self.new_id()?, uid, namespace, namespace_uid, name, wake_at: NEVER, ..Queue::default() };
        queue.insert(self.db).map(|()| queue.id)
    }

    fn rebind(&mut self, id: QueueId, trigger: &Registration) -> Result<()> {
        let state = &mut self.queue(id)?.state;
        (state.adopted_at, state.generation, state.published) = (None, 0, 0);
        self.db.execute(
            "UPDATE queues SET uid = $2, namespace_uid = $3 WHERE id = $1",
            params![id, &trigger.uid, &trigger.namespace_uid],
        )
    }

    /// The FailedDeliveries and the watched objects stayed in the old cluster, so what is known of them goes.
    fn orphan_all(&mut self) -> Result<()> {
        let all = ints(self.db.query("SELECT id FROM queues", params![])?);
        self.lock(all)?;
        self.hide_all_letters()?;
        for queue in self.queues.values_mut() {
            queue.state.adopted_at = Some(self.now);
        }
        self.db.execute("UPDATE queues SET namespace_uid = ''", params![])?;
        self.db.execute("DELETE FROM checkpoints WHERE source LIKE 'watch/%'", params![])
    }
}
