//! What may be sent now. These rules know nothing of SQL or the network, and are told the time.
//!
//! A trigger's [`Gate`] holds over all replicas, and is kept in the store. The [`Room`] is each process's own.

mod gate;
mod room;
mod timers;

pub use gate::{Allowance, Gate, Open, Pace, Replica};
pub use room::{Applicant, Need, Place, Room};
pub use timers::Timers;
