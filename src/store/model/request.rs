//! A trigger's request annotation, as it is remembered.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::api::{self, BulkScope, RequestOutcome, RequestStatus};
use crate::text::count;

#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
pub struct Request {
    /// When it was made. Deliveries and letters refer to it by this.
    pub at: i64,
    pub status: RequestStatus,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bulk: Option<BulkProgress>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resend: Option<Box<ResendProgress>>,
}

/// What is kept of a value once another has taken its place.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
pub struct PastRequest {
    pub digest: String,
    pub succeeded: bool,
}

impl PastRequest {
    pub fn of(status: &RequestStatus) -> Self {
        Self { digest: Self::digest(&status.value), succeeded: status.outcome == RequestOutcome::Succeeded }
    }

    pub fn digest(value: &str) -> String {
        hex::encode(&Sha256::digest(value)[..12])
    }

    /// The status for a value that has come back.
    pub fn answer(value: &str, succeeded: bool, when: &str) -> RequestStatus {
        let outcome = if succeeded { RequestOutcome::Succeeded } else { RequestOutcome::Failed };
        RequestStatus::new(value, outcome, format!("this value was acted on {when}: to repeat that, set a new one"))
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
pub struct BulkProgress {
    pub scope: BulkScope,
    /// The last letter looked at, or `None` once all have been.
    pub cursor: Option<i64>,
    pub taken: i64,
    pub delivered: i64,
    pub failed: i64,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
pub struct ResendProgress {
    /// When the events were delivered.
    pub since: i64,
    pub until: i64,
    /// An event's id, or a delivery's.
    pub id: Option<String>,
    /// The history's rows that are yet to be looked at.
    pub next: i64,
    pub last: i64,
    /// How many were covered when the request was made.
    pub total: i64,
    pub taken: i64,
    pub delivered: i64,
    pub failed: i64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bulk {
    Replay { ordered: bool },
    Discard,
}

impl Bulk {
    pub fn name(self) -> &'static str {
        if self == Self::Discard { api::DISCARD_ALL } else { api::REPLAY_ALL }
    }
}

impl Request {
    pub fn describe_resend(&mut self) {
        let Some(ResendProgress { next, last, total, taken, delivered, failed, .. }) = self.resend.as_deref() else {
            return;
        };
        let mut message = format!("resent {}: {delivered} delivered, {failed} failed", count(*taken, "event"));
        if next <= last {
            message += &format!(", {} to come", total - taken);
        } else if taken < total {
            message += &format!(", and {} more had left the history", total - taken);
        }
        let outcome = match next > last && delivered + failed >= *taken {
            false => RequestOutcome::InProgress,
            true if delivered >= total => RequestOutcome::Succeeded,
            true => RequestOutcome::Failed,
        };
        self.status = RequestStatus { count: Some(*taken), ..RequestStatus::new(&self.status.value, outcome, message) };
    }

    /// Brings the status up to date with the progress. `name` is the request's.
    pub fn describe_bulk(&mut self, name: &str) {
        let Some(BulkProgress { scope, cursor, taken, delivered, failed }) = &self.bulk else { return };
        let letters = count(*taken, "dead letter");
        let (finished, message) = match (scope.dry_run, name == api::DISCARD_ALL) {
            (true, _) => (true, format!("{letters} would be taken")),
            (_, true) => (true, format!("discarded {letters}")),
            _ => (delivered + failed >= *taken, format!("replayed {letters}: {delivered} delivered, {failed} failed")),
        };
        let outcome = match (finished && cursor.is_none(), failed) {
            (false, _) => RequestOutcome::InProgress,
            (true, 0) => RequestOutcome::Succeeded,
            (true, _) => RequestOutcome::Failed,
        };
        self.status = RequestStatus { count: Some(*taken), ..RequestStatus::new(&self.status.value, outcome, message) };
    }
}
