//! The operator's one port: the API, the key set, health and metrics.

mod auth;
mod body;
pub mod certificate;
mod coding;
mod connections;
mod events;
mod listener;
mod queries;
mod reply;
mod routes;
mod token;

pub use listener::serve;
pub use routes::{Parts, Server};
