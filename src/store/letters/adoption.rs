//! What becomes of letters when their cluster or their namespace is replaced.

use super::letter::Letter;
use super::objects::set_shown;
use super::table;
use crate::api::Phase;
use crate::store::Result;
use crate::store::db::{params, record};
use crate::store::model::QueueId;
use crate::store::transaction::Transaction;

const LETTERS_AT_ONCE: usize = 500;

record! {
    struct Twins { own: i64, imported: i64 }
}

pub fn hide_all(transaction: &mut Transaction) -> Result<()> {
    let shown = transaction.db.select("SELECT id FROM letters WHERE shown = 1", params![])?;
    hide(transaction, &shown)
}

pub fn hide_of_queue(transaction: &mut Transaction, queue: QueueId) -> Result<()> {
    let sql = "SELECT id FROM letters WHERE queue = $1 AND phase IN (0, 1, 2) AND shown = 1";
    let shown = transaction.db.select(sql, params![queue])?;
    hide(transaction, &shown)
}

fn hide(transaction: &mut Transaction, ids: &[i64]) -> Result<()> {
    ids.chunks(LETTERS_AT_ONCE).try_for_each(|ids| set_shown(transaction, ids.to_vec(), false))
}

/// FailedDeliveries that were restored while a queue was stranded have been taken in as new letters. This leaves one of
/// each pair: the queue's own, which has the history and the whole event, unless the other has been acted on.
pub fn merge_imported(transaction: &mut Transaction, queue: QueueId, namespace_uid: &str) -> Result<()> {
    let sql = "SELECT own.id AS own, imported.id AS imported FROM queues
               CROSS JOIN letters AS imported CROSS JOIN letters AS own
               WHERE queues.namespace_uid = $2 AND queues.id <> $1 AND imported.queue = queues.id
               AND own.name = imported.name AND own.queue = $1";
    for Twins { own, imported } in transaction.db.select(sql, params![queue, namespace_uid])? {
        let (Some(own), Some(imported)) =
            (table::lock(transaction, vec![own])?.pop(), table::lock(transaction, vec![imported])?.pop())
        else {
            continue;
        };
        if imported.phase == Phase::Pending {
            table::erase(transaction, vec![imported.id])?;
            let Letter { shown, object_uid, requests, .. } = imported;
            let mut merged = Letter { shown, object_uid, ..own.clone() };
            for (name, status) in requests {
                if !merged.has_handled(&name, &status.value) {
                    merged.set_request(&name, status);
                }
            }
            table::save(transaction, &own, merged)?;
        } else if own.phase == Phase::Pending {
            table::erase(transaction, vec![own.id])?;
        }
    }
    Ok(())
}

/// Moves some of a queue's letters to another. Returns whether there were any.
pub fn move_letters(transaction: &mut Transaction, from: QueueId, to: QueueId) -> Result<bool> {
    let sql = "SELECT id FROM letters WHERE queue = $1 LIMIT $2";
    let ids: Vec<i64> = transaction.db.select(sql, params![from, LETTERS_AT_ONCE as i64])?;
    for letter in table::lock(transaction, ids.clone())? {
        table::replace(transaction, &letter, &Letter { queue: to, ..letter.clone() })?;
    }
    Ok(!ids.is_empty())
}
