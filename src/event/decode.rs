//! From an HTTP request to events: CloudEvents 1.0 in binary, structured and batch mode, or plain JSON.

use std::borrow::Cow;
use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::HeaderMap;
use serde::de::{Deserializer, IgnoredAny, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::{Event, MAX_BATCH_BYTES, MAX_BATCH_EVENTS, MAX_EVENT_BYTES, Spelling, json, media};
use crate::text;

const MAX_ATTRIBUTE_BYTES: usize = 1024;
const MAX_EXTENSIONS: usize = 32;
/// Room beside the data in structured mode, for the attributes and for base64.
const MAX_ENVELOPE_BYTES: usize = MAX_EVENT_BYTES * 3 / 2;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum DecodeError {
    #[error("{0}")]
    Malformed(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("{0}")]
    UnsupportedMedia(String),
}

use DecodeError::{Malformed, TooLarge, UnsupportedMedia};

#[derive(Debug)]
pub struct Posted {
    pub event: Event,
    /// An id that Hookyard made up cannot come again, and so is not remembered.
    pub caller_chose_id: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Binary,
    Structured,
    Batch,
    Plain,
}

impl Mode {
    pub fn of(headers: &HeaderMap) -> Result<Self, DecodeError> {
        let essence = content_type(headers).map(media::essence);
        match essence.as_deref() {
            Some("application/cloudevents+json") => Ok(Self::Structured),
            Some("application/cloudevents-batch+json") => Ok(Self::Batch),
            Some(other) if other.starts_with("application/cloudevents") => {
                Err(UnsupportedMedia(format!("{other} is not supported: send CloudEvents as JSON")))
            }
            _ if ["ce-specversion", "ce-type", "ce-id"].iter().any(|name| headers.contains_key(*name)) => {
                Ok(Self::Binary)
            }
            Some(other) if !media::is_json(other) => Err(UnsupportedMedia(format!(
                "Content-Type {other} is not supported: send application/json, or a CloudEvent"
            ))),
            _ => Ok(Self::Plain),
        }
    }

    /// The largest body worth reading.
    pub fn body_limit(self) -> usize {
        match self {
            Self::Batch => MAX_BATCH_BYTES,
            Self::Structured => MAX_ENVELOPE_BYTES,
            Self::Binary | Self::Plain => MAX_EVENT_BYTES,
        }
    }

    pub fn too_large(self) -> DecodeError {
        TooLarge(
            if self == Self::Batch { "a batch may be at most 16 MiB" } else { "an event may be at most 1 MiB" }.into(),
        )
    }
}

/// `caller` is the authenticated user's name.
pub fn decode(headers: &HeaderMap, query: &str, body: &Bytes, caller: &str) -> Result<Vec<Posted>, DecodeError> {
    let chosen = |event| Posted { event, caller_chose_id: true };
    let mut posted = match Mode::of(headers)? {
        Mode::Plain => vec![plain(headers, query, body, caller)?],
        Mode::Binary => vec![chosen(binary(headers, body)?)],
        Mode::Structured => vec![chosen(structured(&document(content_type(headers), body)?)?)],
        Mode::Batch => batch(&document(content_type(headers), body)?)?.into_iter().map(chosen).collect(),
    };
    if let Some(trace) = header(headers, "traceparent").filter(|trace| trace.len() <= MAX_ATTRIBUTE_BYTES) {
        for Posted { event, .. } in &mut posted {
            event.extensions.entry("traceparent".to_owned()).or_insert_with(|| trace.to_owned());
        }
    }
    Ok(posted)
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    std::str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

fn content_type(headers: &HeaderMap) -> Option<&str> {
    header(headers, "content-type")
}

fn document<'a>(content_type: Option<&str>, body: &'a [u8]) -> Result<Cow<'a, str>, DecodeError> {
    let charset = content_type.and_then(|value| media::parameter(value, "charset"));
    if let Some(unknown) = charset.filter(|label| encoding_rs::Encoding::for_label(label.as_bytes()).is_none()) {
        return Err(UnsupportedMedia(format!("charset {unknown:?} is not supported: send UTF-8")));
    }
    text::decode(body, charset).map_err(|cause| Malformed(format!("malformed JSON: {cause}")))
}

/// Valid JSON in UTF-8, with no byte-order mark.
fn json_data(content_type: Option<&str>, body: &Bytes) -> Result<Bytes, DecodeError> {
    let text = document(content_type, body)?;
    json::validate(&text).map_err(Malformed)?;
    Ok(match text {
        Cow::Borrowed(text) => body.slice_ref(text.as_bytes()),
        Cow::Owned(text) => text.into(),
    })
}

fn plain(headers: &HeaderMap, query: &str, body: &Bytes, caller: &str) -> Result<Posted, DecodeError> {
    let (mut type_, mut subject) = (None, None);
    for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
        match &*name {
            "type" => type_ = Some(value.into_owned()),
            "subject" => subject = Some(value.into_owned()).filter(|subject| !subject.is_empty()),
            _ => {}
        }
    }
    let type_ = type_
        .filter(|type_| !type_.is_empty())
        .ok_or_else(|| Malformed("the event has no type: add ?type=… to the URL, or send a CloudEvent".into()))?;
    let key = headers.get("idempotency-key").filter(|key| !key.is_empty());
    let id = match key {
        Some(key) => {
            std::str::from_utf8(key.as_bytes()).map_err(|_| Malformed("Idempotency-Key is not UTF-8".into()))?.into()
        }
        None => uuid::Uuid::new_v4().to_string(),
    };
    let source = format!("{caller}/{type_}");
    let event = Event { subject, ..Event::new(id, type_, source, json_data(content_type(headers), body)?) };
    check(&event)?;
    Ok(Posted { event, caller_chose_id: key.is_some() })
}

fn binary(headers: &HeaderMap, body: &Bytes) -> Result<Event, DecodeError> {
    let mut attributes = BTreeMap::new();
    for (name, value) in headers {
        let Some(attribute) = name.as_str().strip_prefix("ce-") else { continue };
        let value = unquoted(value.as_bytes());
        let value = percent_encoding::percent_decode(&value)
            .decode_utf8()
            .map_err(|_| Malformed(format!("header {name} is not percent-encoded UTF-8")))?;
        attributes.insert(attribute.to_owned(), value.into_owned());
    }
    attributes.extend(content_type(headers).map(|value| ("datacontenttype".to_owned(), value.to_owned())));
    with_bytes(from_attributes(attributes)?, body.clone())
}

/// The text of a value that is one quoted string. Any other is as it is.
fn unquoted(value: &[u8]) -> Cow<'_, [u8]> {
    let [b'"', rest @ ..] = value else { return value.into() };
    let (mut rest, mut text) = (rest, Vec::new());
    loop {
        rest = match rest {
            [b'"'] => return text.into(),
            [] | [b'"', ..] => return value.into(),
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => {
                text.push(*byte);
                rest
            }
        };
    }
}

/// Adds data that came as bytes. Where no type is declared, it is JSON if it parses.
fn with_bytes(mut event: Event, bytes: Bytes) -> Result<Event, DecodeError> {
    event.data = match event.content_type.as_deref() {
        _ if bytes.is_empty() => bytes,
        Some(declared) if media::is_json(declared) => json_data(Some(declared), &bytes)?,
        Some(_) => bytes,
        None if json::check_syntax(&bytes).is_ok() && std::str::from_utf8(&bytes).is_ok() => json_data(None, &bytes)?,
        None => {
            event.content_type = Some("application/octet-stream".to_owned());
            bytes
        }
    };
    check(&event)?;
    Ok(event)
}

fn structured(text: &str) -> Result<Event, DecodeError> {
    if text.len() > MAX_ENVELOPE_BYTES {
        return Err(Mode::Structured.too_large());
    }
    let mut fields: BTreeMap<String, &RawValue> = serde_json::from_str(text)
        .map_err(|error| Malformed(format!("malformed JSON: {}", text::clip(&error.to_string(), 200))))?;
    let string = |name: &str, raw: &RawValue| {
        serde_json::from_str::<String>(raw.get())
            .map_err(|_| Malformed(format!("{} must be a string", text::clip(name, 64))))
    };
    let data = fields.remove("data");
    fields.retain(|_, raw| raw.get() != "null");
    let encoded = fields.remove("data_base64");
    let (mut attributes, mut spelling) = (BTreeMap::new(), Spelling::default());
    for (name, raw) in fields {
        let core =
            ["id", "type", "source", "subject", "time", "specversion", "datacontenttype"].contains(&name.as_str());
        let scalar = !core && !raw.get().starts_with(['"', '{', '[']);
        let value = if scalar { raw.get().to_owned() } else { string(&name, raw)? };
        spelling.unquoted.extend(scalar.then(|| name.clone()));
        attributes.insert(name, value);
    }
    spelling.as_base64 = encoded.is_some();
    let mut event = Event { spelling, ..from_attributes(attributes)? };
    match (data, encoded) {
        (Some(data), Some(_)) if data.get() != "null" => {
            return Err(Malformed("an event may have data or data_base64, not both".into()));
        }
        (_, Some(encoded)) => {
            let bytes = BASE64_STANDARD
                .decode(string("data_base64", encoded)?)
                .map_err(|error| Malformed(format!("data_base64 is not base64: {error}")))?;
            return with_bytes(event, bytes.into());
        }
        (Some(data), None) if !event.is_json() && data.get().starts_with('"') => {
            event.data = string("data", data)?.into();
            event.spelling.as_text = true;
        }
        (Some(data), None) => {
            json::check_depth(data.get()).map_err(Malformed)?;
            event.data = Bytes::copy_from_slice(data.get().as_bytes());
        }
        (None, None) => {}
    }
    check(&event)?;
    Ok(event)
}

fn batch(text: &str) -> Result<Vec<Event>, DecodeError> {
    let mut parser = serde_json::Deserializer::from_str(text);
    let items = (&mut parser)
        .deserialize_seq(BatchItems)
        .and_then(|items| parser.end().map(|()| items))
        .map_err(|error| Malformed(format!("malformed JSON: {}", text::clip(&error.to_string(), 200))))?;
    if items.len() > MAX_BATCH_EVENTS {
        return Err(TooLarge(format!("a batch may have at most {MAX_BATCH_EVENTS} events")));
    }
    let locate = |index: usize, error| match error {
        TooLarge(cause) => TooLarge(format!("event at index {index}: {cause}")),
        other => Malformed(format!("event at index {index}: {other}")),
    };
    items.iter().enumerate().map(|(index, raw)| structured(raw.get()).map_err(|error| locate(index, error))).collect()
}

/// Keeps one item more than a batch may have, so that millions of tiny items take no memory.
struct BatchItems;

impl<'de> Visitor<'de> for BatchItems {
    type Value = Vec<&'de RawValue>;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("an array of events")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut sequence: A) -> Result<Self::Value, A::Error> {
        let mut items = Vec::new();
        while items.len() <= MAX_BATCH_EVENTS {
            let Some(item) = sequence.next_element()? else { return Ok(items) };
            items.push(item);
        }
        while sequence.next_element::<IgnoredAny>()?.is_some() {}
        Ok(items)
    }
}

fn from_attributes(mut attributes: BTreeMap<String, String>) -> Result<Event, DecodeError> {
    let mut take = |name: &str| attributes.remove(name).filter(|value| !value.is_empty());
    let mut required = |name: &str| take(name).ok_or_else(|| Malformed(format!("the CloudEvent has no {name}")));
    let version = required("specversion")?;
    if version != "1.0" {
        return Err(Malformed(format!("specversion {:?} is not supported: send 1.0", text::clip(&version, 16))));
    }
    let mut event = Event::new(required("id")?, required("type")?, required("source")?, Bytes::new());
    event.subject = take("subject");
    event.content_type = take("datacontenttype");
    if let Some(time) = take("time") {
        if time.len() > 64 || time.parse::<jiff::Timestamp>().is_err() {
            return Err(Malformed(format!("time {:?} is not an RFC 3339 instant", text::clip(&time, 64))));
        }
        event.time = time;
    }
    event.extensions = attributes;
    Ok(event)
}

fn check(event: &Event) -> Result<(), DecodeError> {
    if event.data.len() > MAX_EVENT_BYTES {
        return Err(Mode::Plain.too_large());
    }
    if event.type_.starts_with("k8s.") || event.type_.starts_with("hookyard.") {
        return Err(Malformed("types that start with k8s. or hookyard. are reserved, and cannot be posted".into()));
    }
    if event.extensions.len() > MAX_EXTENSIONS {
        return Err(Malformed(format!("an event may have at most {MAX_EXTENSIONS} extension attributes")));
    }
    if let Some(name) = event.extensions.keys().find(|name| name.is_empty() || name.len() > 64) {
        return Err(Malformed(format!("attribute name {:?} must have 1 to 64 bytes", text::clip(name, 64))));
    }
    let core = [
        ("id", Some(&event.id)),
        ("type", Some(&event.type_)),
        ("source", Some(&event.source)),
        ("subject", event.subject.as_ref()),
        ("datacontenttype", event.content_type.as_ref()),
    ];
    let extensions = event.extensions.iter().map(|(name, value)| (name.as_str(), Some(value)));
    match core
        .into_iter()
        .chain(extensions)
        .find(|(_, value)| value.is_some_and(|value| value.len() > MAX_ATTRIBUTE_BYTES))
    {
        Some((name, _)) => Err(Malformed(format!("attribute {name} is over {MAX_ATTRIBUTE_BYTES} bytes"))),
        None => Ok(()),
    }
}
