//! The request `resend`. It queues a part at a time, so that it leaves room for new events.

use std::ops::RangeInclusive;

use bytes::Bytes;

use super::table::digest;
use crate::api::{self, RequestOutcome, RequestStatus};
use crate::clock::Micros;
use crate::event::Event;
use crate::store::db::{Driver, params, record};
use crate::store::letters::requests::open_request;
use crate::store::model::{PayloadId, Progress, QueueId, Request, ResendProgress, RowId, Term};
use crate::store::queue::rows::{self, Content, NewRow, subject_key};
use crate::store::transaction::Transaction;
use crate::store::transaction::usage::{self, Namespace};
use crate::store::{Result, Store};
use crate::trigger::Policy;

/// How many are looked at in one transaction, and how many may be waiting.
const ROWS_AT_ONCE: i64 = 2000;
const BYTES_AT_ONCE: i64 = 8 << 20;

pub struct Resend {
    pub value: String,
    pub delivered: RangeInclusive<Micros>,
    /// An event's id, or a delivery's.
    pub id: Option<String>,
}

record! {
    struct Extent { first: Option<RowId>, last: Option<RowId>, total: i64 }
}

record! {
    struct Label { id: RowId, at: Micros, delivery: String, event_digest: i64, size: i64 }
}

record! {
    /// `head` starts with the attributes, and is the whole event unless there is a payload.
    struct Kept { delivery: String, attempts: i64, payload: PayloadId, size: i64, head: Bytes }
}

fn extent(db: &mut dyn Driver, queue: QueueId, request: &Resend) -> Result<Option<Extent>> {
    let (since, until) = request.delivered.clone().into_inner();
    let Some(id) = &request.id else {
        let sql = "SELECT min(id) AS first, max(id) AS last, count(*) AS total FROM history
                   WHERE queue = $1 AND at >= $2 AND at <= $3";
        return db.select_one(sql, params![queue, since, until]);
    };
    let sql = "SELECT min(id) AS first, max(id) AS last, count(*) AS total FROM (
                   SELECT id, at FROM history WHERE queue = $1 AND delivery = $4
                   UNION SELECT id, at FROM history WHERE queue = $1 AND event_digest = $5
               ) AS named WHERE at >= $2 AND at <= $3";
    // PostgreSQL refuses text with a NUL, which no delivery's id has.
    db.select_one(sql, params![queue, since, until, id.replace('\0', " "), digest(id)])
}

struct Room {
    rows: i64,
    bytes: i64,
}

/// It takes at most half of the trigger's backlog and three quarters of the namespace, or else one event at a time.
fn room(transaction: &mut Transaction, id: QueueId, progress: &ResendProgress, max_backlog: i64) -> Result<Room> {
    let queue = transaction.queue(id)?;
    let (pending, namespace) = (queue.state.pending, Namespace::of(queue));
    let kept = usage::sum(transaction.db, &[namespace])?.pop().unwrap_or_default().kept;
    let limit = transaction.options.max_namespace_bytes;
    let waiting = progress.taken - progress.delivered - progress.failed;
    let least = i64::from(pending == 0);
    let rows = (ROWS_AT_ONCE - waiting).min(max_backlog / 2 - pending).max(least);
    let bytes = (limit / 4 * 3 - kept).min(limit / 32).min(BYTES_AT_ONCE).max(least);
    Ok(Room { rows: if transaction.out_of_space { 0 } else { rows }, bytes })
}

fn advance(transaction: &mut Transaction, queue: QueueId, policy: &Policy) -> Result<bool> {
    let Some(Request { at, resend: Some(mut progress), .. }) =
        transaction.queue(queue)?.state.requests.get(api::RESEND).cloned()
    else {
        return Ok(false);
    };
    let mut room = room(transaction, queue, &progress, policy.max_backlog)?;
    if room.rows <= 0 || room.bytes <= 0 {
        return Ok(false);
    }
    let sql = "SELECT id, at, delivery, event_digest, size FROM history
               WHERE queue = $1 AND id >= $2 AND id <= $3 ORDER BY id LIMIT $4";
    let labels =
        transaction.db.select_readable::<Label>(sql, params![queue, progress.next, progress.last, ROWS_AT_ONCE])?;
    progress.next = labels.last().map_or(progress.last, |label| label.id) + 1;
    let (wanted, mut chosen) = (progress.id.as_ref().map(|id| (id, digest(id))), Vec::new());
    for label in labels {
        let is_named = wanted.is_none_or(|(id, digest)| *id == label.delivery || digest == label.event_digest);
        if !is_named || !(progress.since..=progress.until).contains(&label.at) {
            continue;
        }
        if room.rows <= 0 || room.bytes <= 0 {
            progress.next = label.id;
            break;
        }
        room = Room { rows: room.rows - 1, bytes: room.bytes - label.size };
        chosen.push(label.id);
    }
    let count = chosen.len() as i64;
    progress.taken += count;
    progress.failed += count - queue_again(transaction, queue, chosen, at, policy)?;
    transaction.has_news = true;
    save(transaction, queue, progress).map(|()| true)
}

/// Returns how many could be read.
fn queue_again(
    transaction: &mut Transaction,
    queue: QueueId,
    ids: Vec<RowId>,
    made_at: Micros,
    policy: &Policy,
) -> Result<i64> {
    let sql = "SELECT delivery, attempts, payload, size,
                   coalesce((SELECT attributes FROM payloads WHERE id = payload), event) AS head
               FROM history WHERE id = ANY($1) ORDER BY id";
    let mut new_rows = Vec::new();
    for Kept { delivery, attempts, payload, size, head } in transaction.db.select_readable(sql, params![ids])? {
        let Ok(event) = Event::from_encoded(head.clone()) else { continue };
        new_rows.push(NewRow {
            queue,
            subject: if policy.pace.ordered { subject_key(&event) } else { 0 },
            accepted_at: transaction.now,
            progress: Progress { id: delivery, attempts, resend: Some(made_at), ..Progress::default() },
            content: if payload == 0 { Content::Inline(head) } else { Content::Payload { id: payload, size } },
            event: None,
        });
    }
    Ok(rows::add(transaction, new_rows)?.len() as i64)
}

fn save(transaction: &mut Transaction, queue: QueueId, progress: Box<ResendProgress>) -> Result<()> {
    if let Some(request) = transaction.queue(queue)?.state.requests.get_mut(api::RESEND) {
        request.resend = Some(progress);
        request.describe_resend();
    }
    Ok(())
}

impl Store {
    pub async fn request_resend(&self, term: Term, queue: QueueId, request: Resend) -> Result<()> {
        let (found, Resend { value, delivered, id }) =
            self.read(move |db| Ok((extent(db, queue, &request)?, request))).await?;
        let (next, last, total) = match found {
            Some(Extent { first: Some(first), last: Some(last), total }) => (first, last, total),
            _ if id.is_some() => {
                let status = RequestStatus::new(&value, RequestOutcome::Failed, "the history has no such event");
                return self.record_request(term, queue, api::RESEND, status).await;
            }
            _ => (1, 0, 0),
        };
        let (since, until) = delivered.into_inner();
        let progress = ResendProgress { since, until, id, next, last, total, ..ResendProgress::default() };
        let status = RequestStatus::new(&value, RequestOutcome::InProgress, "started");
        self.write(Some(term), move |transaction| {
            if open_request(transaction, queue, api::RESEND, status, None)? {
                save(transaction, queue, Box::new(progress))?;
            }
            Ok(())
        })
        .await
    }

    /// Queues the next events of the resend in hand. Returns false if it has to wait for room.
    pub async fn advance_resend(&self, term: Term, queue: QueueId, policy: Policy) -> Result<bool> {
        self.write(Some(term), move |transaction| advance(transaction, queue, &policy)).await
    }
}
