//! From an event to a CloudEvent in HTTP.

use std::ops::Range;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::HeaderName;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::{Event, json, media};

pub const STRUCTURED: &str = "application/cloudevents+json; charset=utf-8";
const IN_HEADERS: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'%');

/// The headers of binary mode, apart from `Content-Type`.
pub fn headers(event: &Event) -> Result<Vec<(HeaderName, String)>, String> {
    let header = |(name, value): (&str, &str)| match HeaderName::try_from(format!("ce-{name}")) {
        Ok(name) => Ok((name, utf8_percent_encode(value, IN_HEADERS).to_string())),
        Err(_) => Err("an extension's name cannot be a header's: use Structured".to_owned()),
    };
    event.attributes().filter(|(name, _)| *name != "datacontenttype").map(header).collect()
}

/// The event's data as the body of binary mode, with its type. Text that is kept in UTF-8 goes back to its charset if it can.
pub fn own_body(event: &Event) -> (Bytes, String) {
    let declared = event.content_type.as_deref().unwrap_or("application/json");
    let Some(charset) = event.declared_charset().filter(|_| event.charset().is_none()) else {
        return (event.data.clone(), declared.to_owned());
    };
    match charset.encode(&String::from_utf8_lossy(&event.data)) {
        (bytes, used, false) if used == charset => (bytes.into_owned().into(), declared.to_owned()),
        _ => (event.data.clone(), format!("{}; charset=utf-8", media::essence(declared))),
    }
}

/// The body of structured mode, and where in it the data is.
pub fn envelope(event: &Event) -> Result<(Bytes, Range<usize>), String> {
    if ["data", "data_base64"].iter().any(|name| event.extensions.contains_key(*name)) {
        return Err("an extension has the name of the data: use Binary".to_owned());
    }
    let quoted = |text: &str| serde_json::Value::from(text).to_string();
    let field = |(name, value): (&str, &str)| {
        format!(
            "{}:{}",
            quoted(name),
            if event.spelling.unquoted.contains(name) { value.to_owned() } else { quoted(value) }
        )
    };
    let attributes = Vec::from_iter(event.attributes().map(field)).join(",");
    let text = std::str::from_utf8(&event.data).ok().filter(|_| !event.spelling.as_base64 && event.charset().is_none());
    let (name, data) = match text {
        Some("") if !event.spelling.as_text => ("", String::new()),
        Some(text) if event.is_json() && json::check_syntax(&event.data).is_ok() => (r#","data":"#, text.to_owned()),
        Some(text) if event.spelling.as_text || event.content_type.as_deref().is_some_and(media::is_text) => {
            (r#","data":"#, quoted(text))
        }
        _ if event.is_json() && event.declared_charset().is_some() => {
            (r#","data_base64":"#, quoted(&BASE64_STANDARD.encode(own_body(event).0)))
        }
        _ => (r#","data_base64":"#, quoted(&BASE64_STANDARD.encode(&event.data))),
    };
    let start = 1 + attributes.len() + name.len();
    Ok((format!("{{{attributes}{name}{data}}}").into(), start..start + data.len()))
}
