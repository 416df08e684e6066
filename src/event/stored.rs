//! An event as the cluster's objects show it.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::Event;
use crate::api::StoredEvent;
use crate::text::breaks_yaml;

const PREVIEW_BYTES: usize = 1024;

/// Data over `max_bytes` is only previewed.
pub fn from_event(event: Event, max_bytes: usize) -> StoredEvent {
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
        _ if data.len() > max_bytes.max(PREVIEW_BYTES) => {
            event.data_preview = Some(String::from_utf8_lossy(&data[..PREVIEW_BYTES]).into_owned())
        }
        Ok(text) if text.chars().all(is_printable) => event.data = Some(text.to_owned()),
        _ => event.data_base64 = Some(BASE64_STANDARD.encode(&data)),
    }
    event
}

/// Whether `kubectl get -o yaml` can show it.
fn is_printable(character: char) -> bool {
    "\t\r\n".contains(character) || !(character.is_control() || breaks_yaml(character))
}

/// The event that an object holds, unless it has only a preview of the data.
pub fn to_event(stored: &StoredEvent) -> Option<Event> {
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
    if event.is_json() && !event.data.is_empty() && super::json::check_syntax(&event.data).is_err() {
        event.content_type = Some("text/plain".to_owned());
    }
    Some(event)
}
