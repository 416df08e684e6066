//! Where each watched and scheduled source has got to.
//!
//! A schedule has a checkpoint. Watched objects are kept once for all triggers, in a feed for each kind and scope. A
//! feed is a log of states from which those that nobody needs are dropped, and a trigger is only a position in it.

pub mod alerts;
mod backlog;
mod checkpoints;
pub mod followers;
mod retention;
mod states;
mod step;

pub use backlog::Backlog;
pub use followers::{Enrolment, Follower};
pub use states::{Latest, Page};
pub use step::{FeedStep, Stepped, Taker, Takings};
