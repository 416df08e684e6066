//! The status of a WebhookTrigger. It follows kstatus.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::RequestStatus;

/// What the operator last saw. Counters are written at most every 2 s.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("default" = {"observedGeneration": -1}))]
pub struct WebhookTriggerStatus {
    /// The generation that the conditions describe. It is -1 until the operator has seen the trigger.
    #[serde(default = "unobserved")]
    pub observed_generation: i64,

    /// `Ready`: events from now on are matched and can be sent. `Stalled`: the spec needs an edit. `Delivering`: false
    /// while the destination fails or throttles.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,

    /// Deliveries since the trigger was made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deliveries: Option<DeliveryCounts>,

    /// Dead letters that wait for a replay or a discard.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dead_letters: Option<DeadLetterCounts>,

    /// Events that were not sent because the filter failed on them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub filter_errors: Option<FilterErrors>,

    /// With `alert`, the objects for which it holds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alerts: Option<AlertsStatus>,

    /// When an event was last delivered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_success_time: Option<String>,

    /// The Secret that holds the signing key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signing_secret_name: Option<String>,

    /// With Ed25519, what a receiver needs to verify signatures.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signing: Option<SigningStatus>,

    /// The last ten attempts, newest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub recent_attempts: Vec<AttemptSummary>,

    /// The last value and outcome of each request annotation: `test`, `rotate-secret`, `retry-now`, `resend`,
    /// `replay-all` and `discard-all`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub requests: BTreeMap<String, RequestStatus>,
}

fn unobserved() -> i64 {
    -1
}

impl WebhookTriggerStatus {
    pub fn condition(&self, name: &str) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.type_ == name)
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct SigningStatus {
    /// The current key's public half, which starts with `whpk_`.
    pub public_key: String,
    /// It is part of what is signed, and is never sent. A rotation keeps it.
    pub endpoint_id: String,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
pub struct AlertsStatus {
    /// Those for which `when` has not held long enough yet.
    pub pending: i64,
    /// Those that fire, whether or not the filter and `oncePer` let that be sent.
    pub firing: i64,
    /// The first ten: those that fire before those that are pending, and the oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub items: Vec<AlertSummary>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
pub struct AlertSummary {
    /// The object's kind.
    pub kind: String,
    /// Its namespace and name, or its name alone.
    pub subject: String,
    /// Pending or Firing.
    pub state: String,
    /// When `when` began to hold.
    pub since: String,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
pub struct DeliveryCounts {
    /// Answered with 2xx, or as `response.successWhen` asks.
    pub succeeded: i64,
    /// Given up, and made dead letters.
    pub failed: i64,
    /// Waiting, or being sent.
    pub pending: i64,
    /// Refused by the receiver, and dropped because `onClientError` is Drop.
    pub dropped: i64,
    /// Events that were not sent, as `oncePer` had let one with their key through.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub suppressed: Option<i64>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct DeadLetterCounts {
    /// All of them, with a FailedDelivery or without.
    pub pending: i64,
    /// Those that wait in the store, for room to become a FailedDelivery or because the cluster refuses one.
    pub in_store: i64,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct FilterErrors {
    /// How many there were.
    pub count: i64,
    /// The last error.
    pub last: String,
    /// When it happened.
    pub last_time: String,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct AttemptSummary {
    /// When the attempt began.
    pub time: String,
    /// The delivery's id, which stays the same over retries and replays.
    pub delivery_id: String,
    /// The event's id.
    pub event_id: String,
    /// The event's type.
    pub event_type: String,
    /// The attempt's number, from 1. It keeps rising over replays.
    pub attempt: i64,
    /// How long it took, in milliseconds.
    pub duration_ms: i64,
    /// The receiver's HTTP status, if it answered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status_code: Option<i32>,
    /// What the rules in `response` made of the answer, such as `successWhen is false`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<String>,
    /// Whether the event was delivered, where a rule has decided that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delivered: Option<bool>,
    /// Why there was no answer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// The start of the receiver's answer, with secrets masked. Only a FailedDelivery has it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub response_excerpt: Option<String>,
    /// Whether this was a test event.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub test: bool,
}

impl AttemptSummary {
    pub fn succeeded(&self) -> bool {
        self.delivered.unwrap_or(matches!(self.status_code, Some(200..=299)))
    }

    /// The status or the error, as a phrase.
    pub fn result(&self) -> String {
        match (self.status_code, &self.rule) {
            (Some(code), Some(rule)) => format!("HTTP {code} ({rule})"),
            (Some(code), None) => format!("HTTP {code}"),
            (None, _) => self.error.clone().unwrap_or_default(),
        }
    }
}
