//! The operator's answers. One is asked for again only when its trigger has changed, or the user loads the page.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::connection::Connection;
use crate::api::DeliveryQuerySpec;
use crate::client::query::{self, Unanswered};

/// A page waits so long. An answer that comes later updates it.
const PAGE_PATIENCE: Duration = Duration::from_millis(600);
const SILENT_AFTER: Duration = Duration::from_secs(4);
const RETRY_AFTER: Duration = Duration::from_secs(5);
/// A page that is loaded by hand takes an answer that is no older.
const FRESH_FOR: Duration = Duration::from_millis(500);
const MOST_KEPT: usize = 256;
/// A narrowed page can come back empty, with more to look through.
const MOST_ROUNDS: usize = 4;

pub type Answer = Result<Arc<Value>, Unanswered>;

pub struct Ask<'a> {
    pub namespace: &'a str,
    pub spec: DeliveryQuerySpec,
    /// The answer holds while this stays the same.
    pub stamp: &'a str,
    /// The least time between two queries that no person has caused.
    pub pace: Duration,
}

#[derive(Default)]
struct Slot {
    answer: Option<Answer>,
    stamp: String,
    answered_at: Option<Instant>,
    is_asking: bool,
}

pub struct Answers {
    connection: Arc<Connection>,
    slots: Mutex<HashMap<String, Arc<Mutex<Slot>>>>,
}

/// Whether asking again may help although nothing has changed.
fn may_pass(answer: &Answer) -> bool {
    matches!(answer, Err(Unanswered::Silence(_) | Unanswered::Unreachable(_)))
}

impl Answers {
    pub fn new(connection: Arc<Connection>) -> Self {
        Self { connection, slots: Mutex::default() }
    }

    /// The latest answer, or `None` while the first is awaited. `is_update` says that a page is updating itself.
    pub async fn get(&self, Ask { namespace, spec, stamp, pace }: Ask<'_>, is_update: bool) -> Option<Answer> {
        let (slot, mut changes) =
            (self.slot(format!("{namespace} {}", json!(spec))), self.connection.version.subscribe());
        let is_worth_waiting = {
            let mut own = slot.lock();
            let age = own.answered_at.map_or(Duration::MAX, |at| at.elapsed());
            let has_failed = own.answer.as_ref().is_some_and(may_pass);
            let is_old = match has_failed {
                true => age >= RETRY_AFTER,
                false => own.answer.is_none() || own.stamp != stamp || (!is_update && age > FRESH_FOR),
            };
            let delay = if is_update { pace.saturating_sub(age) } else { Duration::ZERO };
            let starts = is_old && !own.is_asking;
            if starts {
                (own.is_asking, own.stamp) = (true, stamp.to_owned());
                tokio::spawn(fill(self.connection.clone(), slot.clone(), namespace.to_owned(), spec, delay));
            }
            !has_failed && delay.is_zero() && (starts || own.answer.is_none())
        };
        if is_worth_waiting {
            let _ = tokio::time::timeout(PAGE_PATIENCE, changes.wait_for(|_| !slot.lock().is_asking)).await.map(drop);
        }
        slot.lock().answer.clone()
    }

    fn slot(&self, key: String) -> Arc<Mutex<Slot>> {
        let mut slots = self.slots.lock();
        if slots.len() > MOST_KEPT {
            let oldest = slots.values().filter_map(|slot| slot.lock().answered_at).min();
            slots.retain(|_, slot| oldest.is_none() || slot.lock().answered_at != oldest);
        }
        slots.entry(key).or_default().clone()
    }
}

async fn fill(
    connection: Arc<Connection>,
    slot: Arc<Mutex<Slot>>,
    namespace: String,
    spec: DeliveryQuerySpec,
    delay: Duration,
) {
    tokio::time::sleep(delay).await;
    let answer = ask(&connection, &namespace, spec).await;
    let is_retried = may_pass(&answer);
    {
        let mut slot = slot.lock();
        (slot.answer, slot.answered_at, slot.is_asking) = (Some(answer), Some(Instant::now()), false);
    }
    connection.changed();
    if is_retried {
        tokio::time::sleep(RETRY_AFTER).await;
        connection.changed();
    }
}

pub async fn ask(connection: &Connection, namespace: &str, mut spec: DeliveryQuerySpec) -> Answer {
    let mut rounds = 0;
    loop {
        let answer = query::ask(&connection.client().await, namespace, spec.clone(), SILENT_AFTER).await?;
        rounds += 1;
        match answer["continue"].as_str() {
            Some(token) if answer["items"] == json!([]) && rounds < MOST_ROUNDS => {
                spec.continue_ = Some(token.to_owned())
            }
            _ => return Ok(Arc::new(answer)),
        }
    }
}
