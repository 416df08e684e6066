//! Which triggers and which leader the store belongs to.

use std::collections::HashMap;

use tokio::sync::oneshot;

use crate::clock::NEVER;
use crate::store::db::{params, record};
use crate::store::handle::Publication;
use crate::store::model::{Queue, QueueId, Term};
use crate::store::transaction::{Transaction, queues};
use crate::store::{Result, Store, StoreError, schema};
use crate::trigger::{DeadLetterPolicy, Trigger};

#[derive(Clone, Debug)]
pub struct Registration {
    pub uid: String,
    pub namespace: String,
    pub namespace_uid: String,
    pub name: String,
    pub generation: i64,
    pub dead_letters: DeadLetterPolicy,
}

record! {
    struct Known { id: QueueId, uid: String }
}

impl Registration {
    pub fn of(trigger: &Trigger, namespace_uid: &str) -> Self {
        Self {
            uid: trigger.uid.clone(),
            namespace: trigger.namespace.clone(),
            namespace_uid: namespace_uid.to_owned(),
            name: trigger.name.clone(),
            generation: trigger.generation,
            dead_letters: trigger.policy.dead_letters,
        }
    }

    /// Finds or makes each one's queue, and locks it.
    pub(in crate::store) fn find_or_add(transaction: &mut Transaction, triggers: &[Self]) -> Result<Vec<QueueId>> {
        let uids = Vec::from_iter(triggers.iter().map(|trigger| trigger.uid.clone()));
        let sql = "SELECT id, uid FROM queues WHERE uid = ANY($1)";
        let known = transaction.db.select_readable::<Known>(sql, params![uids])?;
        transaction.lock(known.iter().map(|queue| queue.id).collect())?;
        let known: HashMap<&str, &Known> = known.iter().map(|queue| (queue.uid.as_str(), queue)).collect();

        let new: Vec<&Self> = triggers.iter().filter(|trigger| !known.contains_key(&*trigger.uid)).collect();
        let sql = "SELECT id FROM queues WHERE namespace_uid = ANY($1) AND name = $2 AND namespace = $3";
        let call = |trigger: &&Self| {
            params![vec![String::new(), trigger.namespace_uid.clone()], &trigger.name, &trigger.namespace]
        };
        let namesakes = transaction.db.select_each::<QueueId>(sql, new.iter().map(call).collect())?;
        transaction.lock(namesakes.concat())?;
        let mut spare_ids = transaction.db.reserve_ids(new.len())?.into_iter().zip(namesakes);

        let mut ids = Vec::with_capacity(triggers.len());
        for trigger in triggers {
            if let Some(queue) = known.get(&*trigger.uid) {
                // A cluster that was restored from a backup of etcd has the old UIDs.
                if transaction.queues.get(&queue.id).is_some_and(|queue| queue.state.adopted_at.is_some()) {
                    trigger.rebind(transaction, queue.id)?;
                }
                ids.push(queue.id);
                continue;
            }
            let (id, namesakes) =
                spare_ids.next().ok_or_else(|| StoreError::Failed("too few ids were given".to_owned()))?;
            let awaits_trigger = |queue: &&Queue| queue.state.adopted_at.is_some() && queue.state.deleted_at.is_none();
            match namesakes
                .iter()
                .filter_map(|id| transaction.queues.get(id))
                .find(awaits_trigger)
                .map(|queue| queue.id)
            {
                Some(adopted) => {
                    trigger.rebind(transaction, adopted)?;
                    ids.push(adopted);
                }
                None => {
                    let Self { uid, namespace, namespace_uid, name, .. } = trigger.clone();
                    let queue = Queue { id, uid, namespace, namespace_uid, name, wake_at: NEVER, ..Queue::default() };
                    queues::insert(transaction.db, &queue)?;
                    ids.push(id);
                }
            }
        }
        transaction.lock(ids.clone())?;
        Ok(ids)
    }

    fn rebind(&self, transaction: &mut Transaction, id: QueueId) -> Result<()> {
        let queue = transaction.queue(id)?;
        queue.uid.clone_from(&self.uid);
        queue.namespace_uid.clone_from(&self.namespace_uid);
        queue.state.adopted_at = None;
        queue.state.generation = 0;
        queue.state.published = 0;
        let sql = "UPDATE queues SET uid = $2, namespace_uid = $3 WHERE id = $1";
        transaction.db.execute(sql, params![id, &self.uid, &self.namespace_uid])
    }
}

impl Store {
    /// Finds or makes each trigger's queue, and saves the settings that must outlive the trigger.
    pub async fn register(&self, triggers: Vec<Registration>) -> Result<Vec<QueueId>> {
        self.write(None, move |transaction| {
            // Replicas that start together register the same triggers, perhaps in different orders.
            transaction.db.query("SELECT number FROM meta WHERE name = 'store' FOR UPDATE", params![])?;
            let ids = Registration::find_or_add(transaction, &triggers)?;
            for (id, trigger) in ids.iter().zip(&triggers) {
                let Some(Queue { state, .. }) = transaction.queues.get_mut(id) else { continue };
                // A restore of etcd brings a deleted trigger back with its UID.
                state.deleted_at = None;
                state.stranded_at = None;
                if trigger.generation > state.generation {
                    state.generation = trigger.generation;
                    state.dead_letters = trigger.dead_letters;
                }
            }
            Ok(ids)
        })
        .await
    }

    /// Saves the leader's view of those settings, even if it is of an earlier generation, as after a restore of etcd.
    pub async fn overrule(&self, term: Term, queue: QueueId, trigger: &Trigger) -> Result<()> {
        let (generation, dead_letters) = (trigger.generation, trigger.policy.dead_letters);
        self.write(Some(term), move |transaction| {
            let state = &mut transaction.queue(queue)?.state;
            state.generation = generation;
            state.dead_letters = dead_letters;
            Ok(())
        })
        .await
    }

    /// Makes the caller the leader, and every earlier term void.
    pub async fn begin_term(&self) -> Result<Term> {
        let sql = "UPDATE meta SET number = number + 1 WHERE name = $1 RETURNING number";
        self.write(None, move |transaction| transaction.db.number(sql, params![schema::TERM]).map(Term)).await
    }

    pub async fn is_current(&self, term: Term) -> Result<bool> {
        self.read(move |db| Ok(schema::meta(db, schema::TERM)?.is_some_and(|current| current.number == term.0))).await
    }

    /// Announces that a generation's status is about to be written. From then on, a replica must show that it has that
    /// generation before it takes events for the namespace. Those that are announced together share a transaction.
    pub async fn publish(&self, publication: Publication) -> Result<()> {
        let (reply, answer) = oneshot::channel();
        self.0.publications.lock().push((publication, reply));
        let store = self.clone();
        let written = self.write(None, move |transaction| {
            let waiting = std::mem::take(&mut *store.0.publications.lock());
            let (publications, replies): (Vec<_>, Vec<_>) = waiting.into_iter().unzip();
            Ok(Vec::from_iter(replies.into_iter().zip(publish_all(transaction, &publications)?)))
        });
        for (reply, result) in written.await? {
            let _ = reply.send(result);
        }
        answer.await.unwrap_or_else(|_| Err(StoreError::Failed("the transaction that had it did not end".to_owned())))
    }

    /// Gives an adopted queue its namespace in the new cluster.
    pub async fn rebind_namespace(&self, term: Term, queue: QueueId, namespace_uid: &str) -> Result<()> {
        let values = params![queue, namespace_uid];
        let sql = "UPDATE queues SET namespace_uid = $2, revision = revision + 1 WHERE id = $1 AND namespace_uid = ''";
        self.write(Some(term), move |transaction| transaction.db.execute(sql, values)).await
    }
}

fn publish_all(transaction: &mut Transaction, publications: &[Publication]) -> Result<Vec<Result<()>>> {
    transaction.lock(publications.iter().map(|publication| publication.queue).collect())?;
    let mut results = Vec::with_capacity(publications.len());
    for Publication { term, queue, generation, held, destination } in publications {
        let allowed = transaction.require_term(*term).and_then(|()| transaction.queue(*queue));
        let queue = match allowed {
            Err(refusal @ (StoreError::Deposed | StoreError::NoQueue)) => {
                results.push(Err(refusal));
                continue;
            }
            other => other?,
        };
        queue.state.held = *held;
        let (id, before) = (queue.id, std::mem::replace(&mut queue.state.destination, *destination));
        let has_moved = before.is_some() && before != *destination;
        if has_moved {
            queue.state.gate.forget_receiver();
        }
        if std::mem::replace(&mut queue.state.published, *generation) != *generation {
            // Starting from the time keeps versions rising when a namespace is deleted and made again.
            let values = params![&queue.namespace, transaction.now];
            let sql =
                "INSERT INTO views VALUES ($1, $2) ON CONFLICT (namespace) DO UPDATE SET number = views.number + 1";
            transaction.db.execute(sql, values)?;
        }
        if has_moved {
            super::rows::make_retries_due(transaction, id)?;
        }
        results.push(Ok(()));
    }
    Ok(results)
}
