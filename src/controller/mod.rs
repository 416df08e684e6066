//! The Kubernetes side.
//!
//! Every replica loads triggers and Secrets, and prepares each trigger for sending. The leader also does whatever
//! writes to the cluster or must happen once: status, requests, sources, FailedDeliveries and clearing up.

mod announcer;
mod clear_up;
mod context;
mod dead_letters;
mod events;
mod fate;
mod janitor;
mod key_maker;
pub mod keys;
mod leader;
mod lease;
mod loader;
mod office;
mod prepare;
mod printable;
mod queries;
mod reconcile;
mod requests;
mod secrets;
mod signing_secret;
mod status;
mod status_writer;
mod test_event;
mod unreadable;

pub use clear_up::adopt_stranded;
pub use context::Context;
pub use loader::load;
pub use office::lead;
