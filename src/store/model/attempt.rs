//! An attempt as the log keeps it.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::api::AttemptSummary;

pub const MAX_LOGGED_BODY_BYTES: usize = 16 << 10;

/// One attempt, with secrets already masked. This is also the HTTP API's form.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
pub struct AttemptRecord {
    /// Its number in the trigger's log, which the store gives it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<i64>,
    /// Where its delivery went on to wait, which finds that at once in any backlog.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub row: Option<i64>,
    #[serde(flatten)]
    pub summary: AttemptSummary,
    /// Absent if the request could not be rendered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request: Option<LoggedRequest>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub response: Option<LoggedResponse>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct LoggedRequest {
    pub method: String,
    pub url: String,
    #[serde(with = "pairs")]
    pub headers: Vec<(http::HeaderName, Bytes)>,
    pub body: String,
    pub body_truncated: bool,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct LoggedResponse {
    #[serde(with = "pairs")]
    pub headers: Vec<(http::HeaderName, Bytes)>,
    pub body: String,
    pub body_truncated: bool,
}

/// Headers as a JSON object.
mod pairs {
    use bytes::Bytes;
    use http::HeaderName;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(pairs: &[(HeaderName, Bytes)], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(pairs.iter().map(|(name, value)| (name.as_str(), String::from_utf8_lossy(value))))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<(HeaderName, Bytes)>, D::Error> {
        let map = super::BTreeMap::<String, String>::deserialize(deserializer)?;
        map.into_iter()
            .map(|(name, value)| Ok((name.parse().map_err(serde::de::Error::custom)?, value.into())))
            .collect()
    }
}

impl AttemptRecord {
    /// About how much memory it takes.
    pub(in crate::store) fn weight(&self) -> usize {
        let headers =
            |pairs: &[(http::HeaderName, Bytes)]| pairs.iter().map(|(_, value)| 64 + value.len()).sum::<usize>();
        let request = self.request.as_ref().map(|sent| sent.url.len() + sent.body.len() + headers(&sent.headers));
        let response = self.response.as_ref().map(|answer| answer.body.len() + headers(&answer.headers));
        512 + request.unwrap_or(0) + response.unwrap_or(0)
    }
}
