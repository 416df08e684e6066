//! From a claimed delivery to a request, and from its answer to an outcome.

mod attempt;
mod dial;
pub mod dispatcher;
pub mod egress;
pub mod jwt;
mod mask;
pub mod request;
mod sender;
mod senders;
mod tcp;
pub mod transport;
pub mod verdict;

pub use sender::Outbound;
