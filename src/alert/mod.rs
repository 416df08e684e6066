//! One object's alert: its states, and the events that tell of them. Nothing here does any I/O, or reads a clock.

mod message;
mod state;

pub use message::{Message, Operation, Origin};
pub use state::{Alert, Finding, Phase, Timing};
