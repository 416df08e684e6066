//! The attempt log. Each trigger keeps its last attempts, and apart from those its last failures.
//!
//! The log is bounded by count and by age, and is the first thing to give way when room is short.

pub mod activity;
pub mod held;
mod read;
pub mod table;
pub mod trim;

pub use read::AttemptQuery;
