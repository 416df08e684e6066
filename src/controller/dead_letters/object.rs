//! Between a letter and its FailedDelivery.

use base64::prelude::{BASE64_STANDARD, Engine};
use kube::ResourceExt;

use crate::api::{self, FailedDelivery, FailedDeliverySpec, FailedDeliveryStatus, StoredEvent};
use crate::controller::printable::{breaks_yaml, printable};
use crate::event::Event;
use crate::store::Letter;

const MAX_INLINE_BYTES: usize = 16 << 10;
const PREVIEW_BYTES: usize = 1024;

pub fn new_object(letter: &Letter, trigger: &str, event: Event) -> FailedDelivery {
    let Event { id, type_, source, subject, time, content_type, extensions, data, .. } = event;
    let data_size = data.len() as i64;
    let mut event = StoredEvent {
        id,
        type_,
        source,
        subject,
        time,
        data_content_type: content_type,
        extensions,
        data_size,
        ..StoredEvent::default()
    };
    match std::str::from_utf8(&data) {
        _ if data.len() > MAX_INLINE_BYTES => {
            event.data_preview = Some(String::from_utf8_lossy(&data[..PREVIEW_BYTES]).into_owned())
        }
        Ok(text) if text.chars().all(is_printable) => event.data = Some(text.to_owned()),
        _ => event.data_base64 = Some(BASE64_STANDARD.encode(&data)),
    }
    let mut object = FailedDelivery::new(
        &letter.name,
        FailedDeliverySpec {
            trigger_name: trigger.to_owned(),
            delivery_id: letter.delivery_id.clone(),
            event: printable(event),
        },
    );
    object.labels_mut().insert(api::TRIGGER_LABEL.to_owned(), trigger.to_owned());
    object
}

/// Whether `kubectl get -o yaml` can show it.
fn is_printable(character: char) -> bool {
    "\t\r\n".contains(character) || !(character.is_control() || breaks_yaml(character))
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

/// The event that an object holds, unless it has only a preview of the data.
pub fn event(stored: &StoredEvent) -> Option<Event> {
    let StoredEvent {
        id,
        type_,
        source,
        subject,
        time,
        data_content_type,
        extensions,
        data,
        data_base64,
        data_preview,
        ..
    } = stored.clone();
    let data = match (data, data_base64) {
        _ if data_preview.is_some() => return None,
        (_, Some(encoded)) => BASE64_STANDARD.decode(encoded).ok()?,
        (text, None) => text.unwrap_or_default().into_bytes(),
    };
    let mut event = Event {
        id,
        type_,
        source,
        subject,
        time,
        content_type: data_content_type,
        extensions,
        data: data.into(),
        ..Event::default()
    };
    // An object made by hand has not been through intake.
    if event.is_json() && !event.data.is_empty() && crate::event::json::check_syntax(&event.data).is_err() {
        event.content_type = Some("text/plain".to_owned());
    }
    Some(event)
}
