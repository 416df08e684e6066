//! All that the store knows of one delivery.

use super::answers::DeliveryAnswer;
use super::attempts;
use super::paging::{MAX_LIMIT, QueryError};
use super::size::size_in_cluster;
use super::waiting::Standing;
use crate::api::{DeliveryQuerySpec, Phase};
use crate::event::{Event, stored};
use crate::registry::Entry;
use crate::store::{Letter, Store};

/// Data up to these sizes is shown whole, if the answer has room for it.
const DATA_BYTES: [usize; 2] = [128 << 10, 0];

pub async fn find(
    store: &Store,
    entry: &Entry,
    spec: &DeliveryQuerySpec,
    max_bytes: usize,
) -> Result<DeliveryAnswer, QueryError> {
    let is_id = |id: &&String| id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    let id =
        spec.id.as_ref().filter(is_id).ok_or_else(|| QueryError::Malformed("id must be a delivery's".to_owned()))?;
    let of_delivery = DeliveryQuerySpec {
        id: Some(id.clone()),
        limit: Some(MAX_LIMIT as i32),
        brief: Some(true),
        ..DeliveryQuerySpec::default()
    };
    let mut attempts = attempts::page(store, entry.queue, &of_delivery, max_bytes / 4).await?.items;
    attempts.retain(|record| record.summary.delivery_id == *id);
    let mut answer = DeliveryAnswer { attempts, ..DeliveryAnswer::default() };

    let mut event = store.event_in_history(entry.queue, id).await?;
    answer.in_history = event.is_some();
    let name = Letter::name_for(&entry.name, id);
    let letter = store.letter_named(&entry.namespace, &entry.namespace_uid, &name).await?;
    if let Some(letter) = letter.filter(|letter| letter.delivery_id == *id) {
        answer.given_up = (letter.phase == Phase::Pending).then_some(letter.reason);
        event = event.or(store.letter_event(&letter).await?);
    }
    for row in answer.attempts.first().and_then(|record| record.row).into_iter().chain(spec.row) {
        if let Some((waiting, own)) = store.waiting_in(entry.queue, row).await?
            && waiting.progress.id == *id
        {
            let queue = store.queue(entry.queue).await?;
            answer.waiting = Some(Standing::of(entry, &queue).describe(&queue, &waiting));
            event = Some(own);
            break;
        }
    }
    if let Some(event) = event {
        add_event(&mut answer, &event, max_bytes);
    }
    Ok(answer)
}

fn add_event(answer: &mut DeliveryAnswer, event: &Event, max_bytes: usize) {
    for data_bytes in DATA_BYTES {
        answer.event = Some(stored::from_event(event.clone(), data_bytes));
        if size_in_cluster(answer) <= max_bytes {
            return;
        }
    }
    // Only extensions can be that large.
    answer.event = Some(stored::from_event(Event { extensions: Default::default(), ..event.clone() }, 0));
}
