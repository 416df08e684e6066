//! From a claimed delivery to a request, and from its answer to an outcome.

mod attempt;
mod cloud_event;
mod dial;
pub mod dispatcher;
pub mod egress;
pub mod jwt;
mod mask;
mod outbound;
pub mod rehearsal;
pub mod request;
mod sender;
mod senders;
mod tcp;
mod token;
mod token_source;
pub mod transport;
pub mod verdict;

pub use outbound::Outbound;
