//! Why a trigger is not Ready.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    InvalidTemplate,
    InvalidFilter,
    InvalidSchedule,
    InvalidSpec,
    SecretUnavailable,
    DestinationBlocked,
    ResourceUnknown,
    Forbidden,
    /// The API server cannot serve a kind, or cannot say who may read it. The trigger goes on sending what it has.
    WatchFailing,
    /// The generated signing key has not come yet. No status shows this: the leader makes the key, or says why it cannot.
    KeyAwaited,
}

impl Reason {
    /// Whether only an edit of the trigger can mend it.
    pub fn is_stalled(self) -> bool {
        matches!(self, Self::InvalidTemplate | Self::InvalidFilter | Self::InvalidSchedule | Self::InvalidSpec)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    pub reason: Reason,
    /// The field, the cause, and where there is one the mend.
    pub message: String,
}

impl Problem {
    pub fn new(reason: Reason, field: impl std::fmt::Display, cause: impl std::fmt::Display) -> Self {
        Self { reason, message: crate::text::clip(&format!("{field}: {cause}"), 1000).to_owned() }
    }
}

/// The value of a part that is valid. Otherwise its problem is noted.
pub fn keep<T>(result: Result<T, Problem>, problems: &mut Vec<Problem>) -> Option<T> {
    result.map_err(|problem| problems.push(problem)).ok()
}
