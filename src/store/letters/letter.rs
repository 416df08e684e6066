//! One dead letter.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::api::{AttemptSummary, FailureReason, Phase, RequestStatus, Resolution};
use crate::store::model::{PastRequest, PayloadId, Progress, QueueId};

/// Stored as JSON, beside copies of the fields that are searched by.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
pub struct Letter {
    pub id: i64,
    pub queue: QueueId,
    /// The FailedDelivery's name.
    pub name: String,
    pub delivery_id: String,
    /// The stored event's size. It is 0 if the event is lost: only its FailedDelivery was found, with a preview.
    pub size: i64,
    #[serde(default)]
    pub(super) payload: PayloadId,
    pub phase: Phase,
    pub resolution: Option<Resolution>,
    pub reason: FailureReason,
    pub message: String,
    pub failed_at: i64,
    /// When the phase last changed. Retention counts from here.
    pub changed_at: i64,
    pub attempts: i64,
    pub history: Vec<AttemptSummary>,
    pub requests: BTreeMap<String, RequestStatus>,
    /// The values that each request had before, oldest first.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) past_requests: BTreeMap<String, Vec<PastRequest>>,
    /// Whether it counts against the caps on FailedDeliveries.
    pub shown: bool,
    /// Set once its FailedDelivery exists.
    pub object_uid: Option<String>,
    /// That object's resource version when its status was last written, or 0.
    #[serde(default)]
    pub object_version: u64,
    /// Rises with each change. The FailedDelivery is up to date when `written` has caught up.
    pub revision: i64,
    pub(super) written: i64,
    /// The delivery of the replay in hand.
    pub(in crate::store) replay_row: Option<i64>,
    /// Replays that were asked for while one was in hand.
    pub(super) replays_owed: i64,
    /// The bulk request that the replay in hand belongs to.
    pub(super) bulk: Option<i64>,
    /// The length of this JSON when it was read.
    #[serde(skip)]
    pub(super) stored_bytes: i64,
}

const PAST_VALUES_KEPT: usize = 32;

/// The values of the column `phase`.
pub const PENDING: i64 = 0;
pub const REPLAYING: i64 = 1;
pub const RESOLVED: i64 = 2;

impl Letter {
    /// The name of a delivery's FailedDelivery. It is the same after a crash, so there is never a second copy.
    pub fn name_for(trigger: &str, delivery_id: &str) -> String {
        format!("{trigger}-{}", delivery_id.splitn(4, '-').last().unwrap_or_default().replace('-', ""))
    }

    pub(super) fn pending(
        id: i64,
        queue: QueueId,
        name: String,
        progress: Progress,
        reason: FailureReason,
        now: i64,
    ) -> Self {
        Self {
            id,
            queue,
            name,
            delivery_id: progress.id,
            size: 0,
            payload: 0,
            phase: Phase::Pending,
            resolution: None,
            reason,
            message: String::new(),
            failed_at: now,
            changed_at: now,
            attempts: progress.attempts,
            history: progress.history,
            requests: BTreeMap::new(),
            past_requests: BTreeMap::new(),
            shown: false,
            object_uid: None,
            object_version: 0,
            revision: 1,
            written: 0,
            replay_row: None,
            replays_owed: 0,
            bulk: None,
            stored_bytes: 0,
        }
    }

    pub fn has_handled(&self, name: &str, value: &str) -> bool {
        self.requests.get(name).is_some_and(|request| request.value == value)
    }

    /// The status for a value that it has had before, as after a restore.
    pub(super) fn recall(&self, name: &str, value: &str) -> Option<RequestStatus> {
        let digest = PastRequest::digest(value);
        let past = self.past_requests.get(name)?.iter().find(|past| past.digest == digest)?;
        Some(PastRequest::answer(value, past.succeeded, "before"))
    }

    pub(super) fn set_request(&mut self, name: &str, status: RequestStatus) {
        let Some(replaced) = self.requests.insert(name.to_owned(), status) else { return };
        let past = self.past_requests.entry(name.to_owned()).or_default();
        past.push(PastRequest::of(&replaced));
        past.drain(..past.len().saturating_sub(PAST_VALUES_KEPT));
    }

    pub(super) fn phase_column(&self) -> i64 {
        match self.phase {
            Phase::Pending => PENDING,
            Phase::ReplayQueued | Phase::Replaying => REPLAYING,
            Phase::Resolved => RESOLVED,
        }
    }
}
