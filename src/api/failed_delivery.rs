//! A FailedDelivery: a dead letter that kubectl can list and replay.

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{AttemptSummary, RequestStatus};

/// The delivery that was given up. It cannot be changed.
#[derive(CustomResource, Clone, Debug, Deserialize, Serialize, JsonSchema, PartialEq)]
#[kube(
    group = "hookyard.dev",
    version = "v1alpha1",
    kind = "FailedDelivery",
    plural = "faileddeliveries",
    namespaced,
    status = "FailedDeliveryStatus",
    shortname = "fd",
    shortname = "failedeliveries",
    category = "hookyard",
    selectable = ".spec.triggerName",
    selectable = ".status.phase",
    selectable = ".status.reason",
    doc = "A FailedDelivery is an event that Hookyard gave up on. Annotate it with hookyard.dev/replay to send it again, or with hookyard.dev/discard to resolve it unsent.",
    printcolumn = r#"{"name":"Trigger","type":"string","jsonPath":".spec.triggerName"}"#,
    printcolumn = r#"{"name":"Event type","type":"string","jsonPath":".spec.event.type"}"#,
    printcolumn = r#"{"name":"Phase","type":"string","jsonPath":".status.phase"}"#,
    printcolumn = r#"{"name":"Reason","type":"string","jsonPath":".status.reason"}"#,
    printcolumn = r#"{"name":"Attempts","type":"integer","jsonPath":".status.attemptCount"}"#,
    printcolumn = r#"{"name":"Age","type":"date","jsonPath":".metadata.creationTimestamp"}"#,
    printcolumn = r#"{"name":"Message","type":"string","priority":1,"jsonPath":".status.message"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{"rule": "self == oldSelf", "message": "spec is immutable"}]))]
pub struct FailedDeliverySpec {
    /// The WebhookTrigger, in this namespace, that a replay is sent with.
    #[schemars(length(max = 63), pattern(r"^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$"))]
    pub trigger_name: String,
    /// The delivery's id. A replay sends the same one, as `webhook-id`.
    #[schemars(length(max = 128), pattern(r"^[-_A-Za-z0-9]+$"))]
    pub delivery_id: String,
    /// The event, as it came.
    pub event: StoredEvent,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct StoredEvent {
    /// The event's id.
    pub id: String,
    /// The event's type.
    #[serde(rename = "type")]
    pub type_: String,
    /// Who made the event.
    #[serde(default)]
    pub source: String,
    /// What the event is about.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject: Option<String>,
    /// When it happened.
    #[serde(default)]
    pub time: String,
    /// The media type of the data.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub data_content_type: Option<String>,
    /// Further CloudEvents attributes.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub extensions: BTreeMap<String, String>,
    /// The data, byte for byte, if it is text of at most 16 KiB.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub data: Option<String>,
    /// The data in base64, if it is at most 16 KiB and not text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub data_base64: Option<String>,
    /// The start of data that is over 16 KiB. The whole stays in the store, and a replay sends the whole.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub data_preview: Option<String>,
    /// The data's size in bytes.
    #[serde(default)]
    pub data_size: i64,
}

/// Why the delivery was given up, and what has become of it.
#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
#[serde(rename_all = "camelCase", default)]
pub struct FailedDeliveryStatus {
    /// Pending waits for you. A replay passes through ReplayQueued and Replaying, and ends Resolved, or Pending again.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub phase: Option<Phase>,
    /// How it was resolved. Replayed means delivered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resolution: Option<Resolution>,
    /// Why it was last given up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<FailureReason>,
    /// The last failure, in words.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// When it was last given up. Retention counts from here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failed_time: Option<String>,
    /// How many attempts were made, replays included.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attempt_count: Option<i64>,
    /// The last five attempts, oldest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub attempts: Vec<AttemptSummary>,
    /// The last value and outcome of each request annotation: `replay` and `discard`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub requests: BTreeMap<String, RequestStatus>,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema, PartialEq)]
pub enum Phase {
    Pending,
    ReplayQueued,
    Replaying,
    Resolved,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema, PartialEq)]
pub enum Resolution {
    Replayed,
    Discarded,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema, PartialEq, clap::ValueEnum)]
#[value(rename_all = "PascalCase")]
pub enum FailureReason {
    RetriesExhausted,
    Rejected,
    RenderFailed,
    DestinationBlocked,
    TriggerDeleted,
}
