//! What can go wrong in the store.

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum StoreError {
    /// The outcome of a commit that ends this way is unknown.
    #[error("the database cannot be reached: {0}")]
    Unreachable(String),
    #[error("the store failed: {0}")]
    Failed(String),
    /// It quotes nothing of the row.
    #[error("a row cannot be read: {0}")]
    Unreadable(String),
    #[error("the store is out of space")]
    NoSpace,
    /// As while the pod that this one replaces is stopping.
    #[error("the store {0} is locked: another process has it open. SQLite allows one replica; use PostgreSQL for more")]
    Locked(String),
    /// The store cannot be used, and trying again will not help.
    #[error("{0}")]
    Refused(String),
    /// A trigger or a namespace has no room now.
    #[error("{0}")]
    Full(String),
    /// It would have none even if it were empty.
    #[error("{0}")]
    TooLarge(String),
    /// The batch was matched against triggers that may be out of date. It holds the namespace's view version.
    #[error("this replica is behind on the namespace's triggers")]
    Stale(i64),
    #[error("another replica leads now")]
    Deposed,
    #[error("the trigger is gone")]
    NoQueue,
    #[error("the store is closed")]
    Closed,
}

impl StoreError {
    /// Whether it is only a matter of room.
    pub fn is_for_room(&self) -> bool {
        matches!(self, Self::Full(_) | Self::TooLarge(_) | Self::NoSpace)
    }
}

impl From<serde_json::Error> for StoreError {
    fn from(error: serde_json::Error) -> Self {
        Self::Unreadable(format!("{:?} error in its JSON at byte {}", error.classify(), error.column()))
    }
}

pub type Result<T, E = StoreError> = std::result::Result<T, E>;
