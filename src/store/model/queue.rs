//! A trigger's row: its identity, its counters, and its open claims.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::activity::Tally;
use super::request::{Bulk, Request};
use super::sparse::is_default;
use crate::api::{self, FilterErrors, RequestOutcome, RequestStatus};
use crate::clock::Micros;
use crate::pacing::{Gate, Holds, Replica};
use crate::trigger::DeadLetterPolicy;

pub type QueueId = i64;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Queue {
    pub id: QueueId,
    /// The trigger's UID.
    pub uid: String,
    pub namespace: String,
    /// Empty from an adoption until the namespace is found in the new cluster.
    pub namespace_uid: String,
    pub name: String,
    /// What its waiting events and unresolved dead letters take, apart from their payloads.
    pub bytes: i64,
    /// With the history's rows.
    pub log_bytes: i64,
    pub resolved_bytes: i64,
    /// When a replica should next look for something to send, on the wall clock.
    pub(in crate::store) wake_at: Micros,
    pub(in crate::store) revision: i64,
    pub state: QueueState,
    pub(in crate::store) claims: Vec<OpenClaim>,
}

/// Stored as JSON. Every field has a default, so that one can be added with no migration.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
#[serde(default)]
pub struct QueueState {
    /// The generation that `dead_letters` comes from.
    pub generation: i64,
    /// The last generation whose status the leader has written, or is about to.
    pub published: i64,
    /// Set while a source keeps the trigger from being Ready. Only the leader knows that, and no replica may send.
    pub held: bool,
    /// A digest of where it sends to, as the leader last saw that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub destination: Option<u64>,
    pub dead_letters: DeadLetterPolicy,
    pub deleted_at: Option<i64>,
    /// Set from an adoption until a trigger of this name appears.
    pub adopted_at: Option<i64>,
    /// Set while its namespace is gone or replaced, and nobody saw it being deleted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stranded_at: Option<i64>,

    pub pending: i64,
    pub succeeded: i64,
    pub failed: i64,
    pub dropped: i64,
    pub filter_errors: Option<FilterErrors>,
    pub last_success_at: Option<i64>,
    /// The result of the last attempt, if it failed.
    pub failure: Option<String>,
    pub letters: LetterCounts,
    #[serde(skip_serializing_if = "is_default")]
    pub once: OnceCounts,
    #[serde(skip_serializing_if = "is_default")]
    pub alerts: AlertCounts,
    #[serde(skip_serializing_if = "is_default")]
    pub history: HistoryCounts,
    /// The last minute in which there was an attempt.
    #[serde(skip_serializing_if = "is_default")]
    pub(in crate::store) minute: Tally,
    pub(in crate::store) requests: BTreeMap<String, Request>,

    /// How many of the parcels that hold `pending` deliveries are yet to be unpacked.
    pub(in crate::store) parcels: i64,

    /// The number of the last attempt.
    pub log_top: i64,
    /// Up to this number the log holds only failures.
    pub(in crate::store) log_floor: i64,
    /// How many failures it holds.
    pub(in crate::store) log_failures: i64,
    /// No delivery is due earlier. Starting there spares PostgreSQL the index entries of deleted rows.
    pub(in crate::store) due_floor: Micros,
    #[serde(flatten)]
    pub(in crate::store) gate: Gate,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq)]
#[serde(default)]
pub struct LetterCounts {
    pub all: i64,
    /// Those with a FailedDelivery.
    pub shown: i64,
    pub shown_resolved: i64,
    pub pending: i64,
    /// Those that are pending and have no FailedDelivery.
    pub waiting: i64,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq)]
#[serde(default)]
pub struct OnceCounts {
    pub suppressed: i64,
    /// No key of `oncePer` was taken earlier. It is `None` if there is none.
    pub oldest_key: Option<Micros>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq)]
#[serde(default)]
pub struct AlertCounts {
    /// With the silent ones.
    pub all: i64,
    pub pending: i64,
    pub firing: i64,
    /// Those that have yet to become deliveries.
    pub messages: i64,
    /// Rises with each change to an alert, so that the status follows even if the counts stay.
    pub changes: i64,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq)]
#[serde(default)]
pub struct HistoryCounts {
    /// Its part of `log_bytes`.
    pub row_bytes: i64,
    /// The events that are in payloads, which others may hold too.
    pub payload_bytes: i64,
    /// No event in it was delivered earlier. It is `None` if there is none.
    pub oldest: Option<Micros>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OpenClaim {
    pub row: i64,
    pub owner: Replica,
    pub until: Micros,
}

impl Queue {
    pub(in crate::store) fn is_claimed(&self, row: i64) -> bool {
        self.claims.iter().any(|claim| claim.row == row)
    }
}

impl QueueState {
    pub fn holds(&self, now: Micros) -> Holds {
        self.gate.holds(now)
    }

    pub(in crate::store) fn awaits_test(&self) -> bool {
        self.requests.get(api::TEST).is_some_and(|request| request.status.outcome == RequestOutcome::InProgress)
    }

    pub fn request_statuses(&self) -> BTreeMap<String, RequestStatus> {
        self.requests.iter().map(|(name, request)| (name.clone(), request.status.clone())).collect()
    }

    pub(in crate::store) fn count_filter_error(&mut self, message: &str, now: i64) {
        let count = self.filter_errors.as_ref().map_or(0, |errors| errors.count) + 1;
        self.filter_errors = Some(FilterErrors {
            count,
            last: crate::text::clip(message, 256).to_owned(),
            last_time: crate::clock::format(now),
        });
    }

    pub fn has_handled(&self, name: &str, value: &str) -> bool {
        self.requests.get(name).is_some_and(|request| request.status.value == value)
    }

    /// Whether a bulk request has letters left to look at.
    pub fn is_unfinished(&self, bulk: Bulk) -> bool {
        self.requests
            .get(bulk.name())
            .and_then(|request| request.bulk.as_ref())
            .is_some_and(|progress| progress.cursor.is_some())
    }

    /// Whether a resend has events left to look at.
    pub fn is_resending(&self) -> bool {
        let progress = self.requests.get(api::RESEND).and_then(|request| request.resend.as_ref());
        progress.is_some_and(|progress| progress.next <= progress.last)
    }

    /// Counts the end of one delivery towards the resend that made it.
    pub(in crate::store) fn count_resent(&mut self, made_at: i64, delivered: bool) {
        let Some(request) = self.requests.get_mut(api::RESEND).filter(|request| request.at == made_at) else { return };
        if let Some(progress) = &mut request.resend {
            *(if delivered { &mut progress.delivered } else { &mut progress.failed }) += 1;
        }
        request.describe_resend();
    }

    /// Counts the end of one replay towards the bulk request that made it.
    pub(in crate::store) fn count_bulk_replay(&mut self, made_at: i64, delivered: bool) {
        let Some(request) = self.requests.get_mut(api::REPLAY_ALL).filter(|request| request.at == made_at) else {
            return;
        };
        if let Some(progress) = &mut request.bulk {
            *(if delivered { &mut progress.delivered } else { &mut progress.failed }) += 1;
        }
        request.describe_bulk(api::REPLAY_ALL);
    }
}
