//! One transaction, and the bookkeeping that every kind of change shares.

pub mod aside;
pub mod duplicates;
pub mod payloads;
pub mod queues;
mod scope;
pub mod usage;

pub use scope::{Added, Caches, Transaction};
