//! Requests, which users make with annotations, and their outcomes.

use std::ops::RangeInclusive;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::FailureReason;

const MAX_ECHO_BYTES: usize = 512;

pub const TEST: &str = "test";
pub const TEST_EVENT: &str = "test-event";
pub const ROTATE_SECRET: &str = "rotate-secret";
pub const RETRY_NOW: &str = "retry-now";
pub const RESEND: &str = "resend";
pub const REPLAY_ALL: &str = "replay-all";
pub const DISCARD_ALL: &str = "discard-all";
pub const REPLAY: &str = "replay";
pub const DISCARD: &str = "discard";

/// The annotation that makes the request of this name.
pub fn annotation(request: &str) -> String {
    format!("{}/{request}", super::GROUP)
}

/// A value as the status shows it. A very long one is cut, and told from others by its hash.
pub fn echoed(value: &str) -> String {
    if value.len() <= MAX_ECHO_BYTES {
        return value.to_owned();
    }
    format!("{}…{}", crate::text::clip(value, MAX_ECHO_BYTES), hex::encode(&Sha256::digest(value)[..8]))
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema, PartialEq)]
pub struct RequestStatus {
    /// The annotation's value that was acted on.
    pub value: String,
    /// Where the request stands.
    pub outcome: RequestOutcome,
    /// What happened, in words.
    pub message: String,
    /// For a bulk request, how many dead letters or events it has taken.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub count: Option<i64>,
}

impl RequestStatus {
    pub fn new(value: &str, outcome: RequestOutcome, message: impl Into<String>) -> Self {
        Self { value: value.to_owned(), outcome, message: message.into(), count: None }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema, PartialEq)]
pub enum RequestOutcome {
    InProgress,
    Succeeded,
    Failed,
}

/// Which dead letters a bulk request covers.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct BulkScope {
    /// Any value. It tells one request from the next.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<serde_json::Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<FailureReason>,
    /// An RFC 3339 instant, or a duration before the request.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub since: Option<String>,
    /// The same, for the latest failure that is covered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<String>,
    /// Only count what would be taken.
    #[serde(default, rename = "dryRun", skip_serializing_if = "std::ops::Not::not")]
    pub dry_run: bool,
}

impl BulkScope {
    /// Plain text covers everything. A malformed object is an error, because a discard must never grow wider than meant.
    pub fn parse(value: &str) -> Result<Self, String> {
        if !value.trim_start().starts_with('{') {
            return Ok(Self::default());
        }
        let scope: Self =
            serde_json::from_str(value).map_err(|error| format!("the annotation is not valid: {error}"))?;
        scope.since_micros(0)?;
        scope.until_micros(0)?;
        Ok(scope)
    }

    /// The earliest failure that is covered, for a request made at `now`.
    pub fn since_micros(&self, now: i64) -> Result<i64, String> {
        self.since.as_ref().map_or(Ok(0), |since| instant("since", since, now))
    }

    /// The latest. It is never after the request.
    pub fn until_micros(&self, now: i64) -> Result<i64, String> {
        self.until.as_ref().map_or(Ok(now), |until| Ok(instant("until", until, now)?.min(now)))
    }
}

/// Which of the history's events a `resend` covers.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct ResendScope {
    /// Any value. It tells one request from the next.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<serde_json::Value>,
    /// The earliest delivery: an RFC 3339 instant, or a duration before the request.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub since: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<String>,
    /// An event's id, or a delivery's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub event_id: Option<String>,
}

impl ResendScope {
    pub fn parse(value: &str) -> Result<Self, String> {
        let scope: Self = serde_json::from_str(value)
            .map_err(|error| format!(r#"the annotation must be JSON such as {{"since": "2h"}}: {error}"#))?;
        if scope.since.is_none() && scope.event_id.is_none() {
            return Err("the request needs since or eventId".to_owned());
        }
        Ok(scope)
    }
}

/// The microseconds from `since` to `until`, each an instant or a duration before `now`. One that is not given is open.
pub fn span(since: Option<&str>, until: Option<&str>, now: i64) -> Result<RangeInclusive<i64>, String> {
    let first = since.map_or(Ok(0), |since| instant("since", since, now))?;
    Ok(first..=until.map_or(Ok(i64::MAX), |until| instant("until", until, now))?)
}

fn instant(field: &str, text: &str, now: i64) -> Result<i64, String> {
    if let Ok(ago) = super::duration::parse(text) {
        return Ok(now - crate::clock::micros(ago));
    }
    let instant: jiff::Timestamp = text
        .parse()
        .map_err(|_| format!("{field}: {text:?} is neither a duration (2h) nor an instant (2027-03-01T09:00:00Z)"))?;
    Ok(instant.as_microsecond())
}
