//! Where events come from: posts, watched objects and schedules.

mod health;
mod herald;
mod matching;
pub mod posted;
mod running;
pub mod scheduled;
mod sink;
pub mod watched;

pub use health::{Health, Report};
pub use running::Sources;
pub use sink::Sink;
