//! The answers, as the operator writes them and its clients read them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::api::{FailureReason, StoredEvent};
use crate::store::{Activity, AttemptRecord};

#[derive(Debug, Deserialize, Serialize)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// Pass it as `continue` for more. A page can be short or empty and still have one.
    #[serde(rename = "continue", skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
}

impl<T> Default for Page<T> {
    fn default() -> Self {
        Self { items: Vec::new(), next: None }
    }
}

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct WaitingDelivery {
    pub delivery_id: String,
    pub event_id: String,
    pub event_type: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject: Option<String>,
    pub accepted_time: String,
    /// How many have been made.
    pub attempts: i64,
    /// The earliest that it can go. It is null if that depends on something other than time.
    pub next_attempt: Option<String>,
    pub reason: WaitReason,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_result: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub test: bool,
    pub row: i64,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq)]
pub enum WaitReason {
    Sending,
    Suspended,
    NotReady,
    BehindSubject,
    CircuitOpen,
    Throttled,
    Retry,
    /// It is due, and waits for those before it, within `maxInFlight` and `ratePerSecond`.
    Queued,
}

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", default)]
pub struct DeliveryAnswer {
    /// Newest first, without requests and responses.
    pub attempts: Vec<AttemptRecord>,
    /// While it waits, is a dead letter, or is in the history.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub event: Option<StoredEvent>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub waiting: Option<WaitingDelivery>,
    /// Why it was given up, if it is a pending dead letter.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub given_up: Option<FailureReason>,
    pub in_history: bool,
}

#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Counts {
    pub triggers: BTreeMap<String, Activity>,
}
