//! What the buttons do. Each makes a job, or proposes one.

mod launch;
pub mod letters;
pub mod trigger;

pub use launch::{confirm, start};
