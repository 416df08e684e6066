//! Between a letter and its FailedDelivery.

use kube::ResourceExt;

use crate::api::{self, FailedDelivery, FailedDeliverySpec, FailedDeliveryStatus};
use crate::controller::printable::printable;
use crate::event::{Event, stored};
use crate::store::Letter;

const MAX_INLINE_BYTES: usize = 16 << 10;

pub fn new_object(letter: &Letter, trigger: &str, event: Event) -> FailedDelivery {
    let mut object = FailedDelivery::new(
        &letter.name,
        FailedDeliverySpec {
            trigger_name: trigger.to_owned(),
            delivery_id: letter.delivery_id.clone(),
            event: printable(stored::from_event(event, MAX_INLINE_BYTES)),
        },
    );
    object.labels_mut().insert(api::TRIGGER_LABEL.to_owned(), trigger.to_owned());
    object
}

pub fn status(letter: &Letter) -> FailedDeliveryStatus {
    printable(FailedDeliveryStatus {
        phase: Some(letter.phase),
        resolution: letter.resolution,
        reason: Some(letter.reason),
        message: Some(letter.message.clone()),
        failed_time: Some(crate::clock::format(letter.failed_at)),
        attempt_count: Some(letter.attempts),
        attempts: letter.history.clone(),
        requests: letter.requests.clone(),
    })
}

pub fn version(object: &impl ResourceExt) -> u64 {
    object.resource_version().and_then(|version| version.parse().ok()).unwrap_or(0)
}
