//! A DeliveryQuery: a question to the store, asked with nothing but a kubeconfig.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::RequestOutcome;

/// The question. It cannot be changed.
#[derive(CustomResource, Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
#[kube(
    group = "hookyard.dev",
    version = "v1alpha1",
    kind = "DeliveryQuery",
    plural = "deliveryqueries",
    namespaced,
    status = "DeliveryQueryStatus",
    doc = "A DeliveryQuery asks the operator about a trigger of its namespace. Create one, read the answer from its status, and delete it. One that is left goes after a minute.",
    printcolumn = r#"{"name":"Ask","type":"string","jsonPath":".spec.ask"}"#,
    printcolumn = r#"{"name":"Trigger","type":"string","jsonPath":".spec.triggerName"}"#,
    printcolumn = r#"{"name":"Outcome","type":"string","jsonPath":".status.outcome"}"#,
    printcolumn = r#"{"name":"Age","type":"date","jsonPath":".metadata.creationTimestamp"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "self == oldSelf", "message": "spec is immutable"},
    {"rule": "has(self.triggerName) || self.ask == 'Counts'", "message": "triggerName is required"},
]))]
pub struct DeliveryQuerySpec {
    /// Attempts: a page of the log, newest first. Attempt: one of those. Deliveries: a page of those that wait, as they
    /// are due. Delivery: what is known of one. Counts: successes and failures over the last hour and day.
    pub ask: Question,
    /// The trigger, in this namespace.
    #[schemars(length(max = 63))]
    pub trigger_name: Option<String>,
    /// For Counts, further triggers. Those that are not there are left out.
    #[schemars(length(max = 50), inner(length(max = 63)))]
    pub trigger_names: Option<Vec<String>>,
    /// For Attempt, its `id` in the log.
    pub attempt: Option<i64>,
    /// Narrows a page to an event's or a delivery's id. For Delivery, the delivery's.
    #[schemars(length(max = 1024))]
    pub id: Option<String>,
    /// For Delivery, its `row` from a page of Deliveries. Without it, one that has had no attempt is not found.
    pub row: Option<i64>,
    /// Narrows a page to events of this type. A `*` matches any run of characters.
    #[schemars(length(max = 1024))]
    pub event_type: Option<String>,
    /// Narrows a page by result. That of a waiting delivery is Failed or Untried.
    pub result: Option<AttemptResult>,
    /// Narrows a page to what was attempted or accepted since then: an RFC 3339 instant, or a duration before now.
    #[schemars(length(max = 64))]
    pub since: Option<String>,
    /// The same, for the latest.
    #[schemars(length(max = 64))]
    pub until: Option<String>,
    /// The most items in a page. Default: 50.
    #[schemars(range(min = 1, max = 200))]
    pub limit: Option<i32>,
    /// The `continue` of the page before.
    #[serde(rename = "continue")]
    #[schemars(length(max = 64))]
    pub continue_: Option<String>,
    /// Leaves requests and responses out of Attempts, and the hours out of Counts. Default: false.
    pub brief: Option<bool>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
pub enum Question {
    #[default]
    Attempts,
    Attempt,
    Deliveries,
    Delivery,
    Counts,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema, PartialEq)]
pub enum AttemptResult {
    Succeeded,
    Failed,
    Untried,
}

/// The answer. It is written once.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema, PartialEq)]
pub struct DeliveryQueryStatus {
    /// Succeeded or Failed.
    pub outcome: RequestOutcome,
    /// Why it failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// At most 256 KiB. A page is as in the HTTP API: `items`, and `continue` if there may be more.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub answer: Option<serde_json::Value>,
}

impl DeliveryQuerySpec {
    pub fn about(trigger: &str, ask: Question) -> Self {
        Self { ask, trigger_name: Some(trigger.to_owned()), ..Self::default() }
    }
}

fn any_object(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    schemars::json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
}
