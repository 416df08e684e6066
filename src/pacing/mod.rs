//! What may be sent now. These rules know nothing of SQL or the network, and are told the time.
//!
//! A trigger's [`Gate`] holds over all replicas, and is kept in the store. The [`Room`] is each process's own.

mod circuit;
mod gate;
#[cfg(test)]
mod gate_tests;
mod room;
mod throttle;
mod timers;

pub use circuit::Breaker;
pub use gate::{Allowance, Gate, Holds, Open, Pace, Replica, Signal};
pub use room::{Applicant, Need, Place, Room};
pub use timers::Timers;
