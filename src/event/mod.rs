//! The event: CloudEvents attributes, and data that is kept as the bytes that came.

pub mod changes;
pub mod decode;
pub mod encode;
pub mod json;
pub mod media;
pub mod stored;

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use encoding_rs::{Encoding, UTF_8};
use serde::{Deserialize, Serialize};

pub const MAX_EVENT_BYTES: usize = 1 << 20;
pub const MAX_BATCH_BYTES: usize = 16 << 20;
pub const MAX_BATCH_EVENTS: usize = 1000;

/// The serde form of the attributes is part of the store's format.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
pub struct Event {
    pub id: String,
    #[serde(rename = "type")]
    pub type_: String,
    pub source: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject: Option<String>,
    pub time: String,
    #[serde(rename = "datacontenttype", skip_serializing_if = "Option::is_none")]
    pub content_type: Option<String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub extensions: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "Spelling::is_usual")]
    pub spelling: Spelling,
    #[serde(skip)]
    pub data: Bytes,
}

/// How an event was written in structured mode, so that it can be passed on the same.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
#[serde(default)]
pub struct Spelling {
    /// The extensions that were numbers or booleans.
    pub unquoted: BTreeSet<String>,
    /// The data was a JSON string, and so is in UTF-8 whatever its type says.
    pub as_text: bool,
    pub as_base64: bool,
}

impl Spelling {
    fn is_usual(&self) -> bool {
        *self == Self::default()
    }
}

impl Event {
    /// An event with JSON data that happens now.
    pub fn new(id: String, type_: String, source: String, data: impl Into<Bytes>) -> Self {
        let time = crate::clock::format(crate::clock::now());
        Self { id, type_, source, time, data: data.into(), ..Self::default() }
    }

    /// Whether the data is declared as JSON. Data with no declared type is.
    pub fn is_json(&self) -> bool {
        self.content_type.as_deref().is_none_or(media::is_json)
    }

    /// The data as a tree. No data is `null`, and data that is not JSON is one string.
    pub fn tree(&self) -> json::Node<'_> {
        if self.data.is_empty() {
            return json::Node::NULL;
        }
        let parsed = std::str::from_utf8(&self.data).ok().filter(|_| self.is_json()).and_then(json::Node::parse);
        parsed.unwrap_or_else(|| {
            json::Node::text(
                self.charset()
                    .map_or_else(|| String::from_utf8_lossy(&self.data), |charset| charset.decode(&self.data).0),
            )
        })
    }

    /// The charset of data that is text, and is not in UTF-8.
    pub fn charset(&self) -> Option<&'static Encoding> {
        self.declared_charset().filter(|_| !self.spelling.as_text && !self.is_json())
    }

    fn declared_charset(&self) -> Option<&'static Encoding> {
        let label = media::parameter(self.content_type.as_deref()?, "charset")?;
        Encoding::for_label_no_replacement(label.as_bytes()).filter(|charset| *charset != UTF_8)
    }

    /// Every attribute that it has, and its extensions.
    pub fn attributes(&self) -> impl Iterator<Item = (&str, &str)> {
        let core = [
            ("specversion", Some("1.0")),
            ("id", Some(&self.id)),
            ("type", Some(&self.type_)),
            ("source", Some(&self.source)),
            ("subject", self.subject.as_deref()),
            ("time", Some(&self.time)),
            ("datacontenttype", self.content_type.as_deref()),
        ];
        let extensions = self.extensions.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        core.into_iter().filter_map(|(name, value)| Some((name, value?))).chain(extensions)
    }

    /// Whether it is about a watched object.
    pub fn is_watched(&self) -> bool {
        self.type_.starts_with("k8s.") || self.type_.starts_with("hookyard.alert.")
    }

    /// The attributes as one line of JSON, then the data.
    pub fn encode(&self) -> Bytes {
        self.encode_after(&self.encode_attributes())
    }

    /// The same, for a caller that has the attributes encoded.
    pub fn encode_after(&self, attributes: &[u8]) -> Bytes {
        [attributes, b"\n", &self.data].concat().into()
    }

    /// The attributes alone, as JSON.
    pub fn encode_attributes(&self) -> Bytes {
        let mut bytes = Vec::with_capacity(256);
        serde_json::to_writer(&mut bytes, self).expect("strings can be written to memory");
        bytes.into()
    }

    pub fn from_encoded(bytes: Bytes) -> Result<Self, serde_json::Error> {
        let end = bytes.iter().position(|byte| *byte == b'\n').map_or(bytes.len(), |newline| newline + 1);
        Ok(Self { data: bytes.slice(end..), ..serde_json::from_slice(&bytes[..end])? })
    }
}
