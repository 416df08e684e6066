//! What stops an entry of `resources`.

use crate::cluster::ApiError;
use crate::trigger::Reason;

/// Why an entry does not run.
pub enum Halt {
    Problem(Reason, String),
    /// The API server did not say, so the entry keeps its place.
    Undecided(ApiError),
}
