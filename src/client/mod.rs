//! What the commands and the console ask of the operator through the API server, as the user.

pub mod query;
pub mod request;
