//! The operator's one port: the API, the key set, health and metrics.

mod attempts;
mod auth;
mod body;
pub mod certificate;
mod coding;
mod connections;
mod events;
mod listener;
mod reply;
mod routes;
mod token;

pub use attempts::AttemptPage;
pub use listener::serve;
pub use routes::{Parts, Server};
