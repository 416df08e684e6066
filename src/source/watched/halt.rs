//! What stops an entry of `resources`.

use crate::cluster::ApiError;
use crate::trigger::Reason;

/// Why an entry does not run.
pub enum Halt {
    Problem(Reason, String),
    /// The API server did not say. A trigger that has a status keeps it.
    Undecided(ApiError),
}

pub fn cannot_serve(error: &ApiError) -> String {
    format!("the API server cannot serve it: {error}")
}
