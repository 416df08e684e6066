//! Which cluster the store belongs to, and erasing what that cluster no longer has.

use super::db::{FromRow, params};
use super::letters::{adoption, past_requests, table};
use super::log::trim;
use super::model::{Delivery, QueueId, Term};
use super::queue::{once, parcels};
use super::sources::{alerts, followers};
use super::transaction::Transaction;
use super::transaction::payloads::Hold;
use super::{Result, Store, StoreError, history, schema};

const ROWS_AT_ONCE: i64 = 500;

impl Store {
    /// Records the cluster, or checks that it is the recorded one. With `adopt`, another cluster takes the rows over:
    /// each queue then waits for a trigger of its name.
    pub async fn bind_cluster(&self, cluster: String, adopt: bool) -> Result<()> {
        self.write(None, move |transaction| {
            transaction.db.lock_schema()?;
            match schema::meta(transaction.db, "cluster")?.map(|known| known.text) {
                Some(known) if known == cluster => return Ok(()),
                Some(known) if !adopt => {
                    return Err(StoreError::Refused(format!(
                        "the store belongs to another cluster (its kube-system has UID {known}, and this one's has {cluster}): \
                         start once with --adopt-store to move its events and dead letters here by name"
                    )));
                }
                Some(_) => orphan_all(transaction)?,
                None => {}
            }
            schema::set_meta(transaction.db, "cluster", 0, &cluster)
        })
        .await
    }

    /// Makes one queue wait for a trigger of its name, in the namespace with this UID, or with "" in whichever comes.
    pub async fn adopt_queue(&self, id: QueueId, namespace_uid: String) -> Result<()> {
        self.write(None, move |transaction| {
            let now = transaction.now;
            let queue = transaction.queue(id)?;
            queue.namespace_uid.clone_from(&namespace_uid);
            queue.state.adopted_at = Some(now);
            queue.state.stranded_at = None;
            adoption::hide_of_queue(transaction, id)?;
            adoption::merge_imported(transaction, id, &namespace_uid)?;
            transaction.db.execute("UPDATE queues SET namespace_uid = $2 WHERE id = $1", params![id, namespace_uid])?;
            followers::forget_of_queue(transaction.db, id)
        })
        .await
    }

    /// Puts a queue's rows out of reach, or back. Returns whether that is a change.
    pub async fn set_stranded(&self, term: Term, id: QueueId, stranded: bool) -> Result<bool> {
        self.write(Some(term), move |transaction| {
            let now = transaction.now;
            let state = &mut transaction.queue(id)?.state;
            if state.stranded_at.is_some() == stranded {
                return Ok(false);
            }
            state.stranded_at = stranded.then_some(now);
            if stranded {
                adoption::hide_of_queue(transaction, id)?;
            }
            Ok(true)
        })
        .await
    }

    /// Erases some of a queue's rows, and at last the queue. With `only_if_empty`, a queue that has deliveries or dead
    /// letters is left alone. Returns whether there is more to do.
    pub async fn erase(&self, term: Term, id: QueueId, only_if_empty: bool) -> Result<bool> {
        self.write(Some(term), move |transaction| {
            let now = transaction.now;
            let state = &mut transaction.queue(id)?.state;
            if only_if_empty && state.pending + state.alerts.messages + state.letters.all > 0 {
                return Ok(false);
            }
            state.deleted_at.get_or_insert(now);
            let more = erase_rows(transaction, id)?;
            if !more {
                erase_queue(transaction, id)?;
            }
            Ok(more)
        })
        .await
    }
}

/// The FailedDeliveries and the watched objects stayed in the old cluster, so what is known of them goes.
fn orphan_all(transaction: &mut Transaction) -> Result<()> {
    let all = transaction.db.select("SELECT id FROM queues", params![])?;
    transaction.lock(all)?;
    adoption::hide_all(transaction)?;
    for queue in transaction.queues.values_mut() {
        queue.state.adopted_at = Some(transaction.now);
        queue.state.stranded_at = None;
    }
    transaction.db.execute("UPDATE queues SET namespace_uid = ''", params![])?;
    followers::forget_all(transaction.db)
}

/// Returns whether there were any.
fn erase_rows(transaction: &mut Transaction, id: QueueId) -> Result<bool> {
    let had_parcels = transaction.queue(id)?.state.parcels > 0;
    parcels::unpack(transaction, [id])?;
    alerts::messages::release(transaction, id)?;
    let sql = "DELETE FROM deliveries WHERE id IN (SELECT id FROM deliveries WHERE queue = $1 LIMIT $2)
               RETURNING id, queue, subject, payload, size, counted";
    let deliveries = transaction.db.query(sql, params![id, ROWS_AT_ONCE])?;
    for delivery in deliveries.iter().flat_map(Delivery::from_row) {
        transaction.holds.change(delivery.payload, Hold::Kept, -1);
        let queue = transaction.queue(id)?;
        queue.state.pending -= 1;
        queue.bytes -= delivery.counted;
    }
    let letters: Vec<i64> =
        transaction.db.select("SELECT id FROM letters WHERE queue = $1 LIMIT $2", params![id, ROWS_AT_ONCE])?;
    let had_letters = !letters.is_empty();
    table::erase(transaction, letters)?;
    let had_log = trim::remove_until(transaction, id, i64::MAX)?;
    let had_history = history::table::remove(transaction, id, i64::MAX, i64::MAX)?;
    let had_alerts = alerts::erase(transaction, id)?;
    let had_keys = once::delete(transaction, id, i64::MAX)?;
    Ok(had_parcels || !deliveries.is_empty() || had_letters || had_log || had_history || had_keys || had_alerts)
}

fn erase_queue(transaction: &mut Transaction, id: QueueId) -> Result<()> {
    past_requests::remember(transaction, id)?;
    let Some(queue) = transaction.queues.remove(&id) else { return Ok(()) };
    let own = [
        "DELETE FROM activity WHERE queue = $1",
        "DELETE FROM checkpoints WHERE queue = $1",
        "DELETE FROM followers WHERE queue = $1",
        "DELETE FROM set_aside WHERE queue = $1",
        "DELETE FROM queues WHERE id = $1",
    ];
    own.into_iter().try_for_each(|sql| transaction.db.execute(sql, params![id]))?;
    let of_namespace = [
        "DELETE FROM views WHERE namespace = $1 AND NOT EXISTS (SELECT id FROM queues WHERE namespace = $1)",
        "DELETE FROM accounts WHERE namespace = $1 AND kept = 0 AND spare = 0",
    ];
    of_namespace.into_iter().try_for_each(|sql| transaction.db.execute(sql, params![&queue.namespace]))
}
