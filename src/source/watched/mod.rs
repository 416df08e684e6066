//! Watched objects.
//!
//! Each entry of `resources` has a task here that finds its kind, checks its rights and subscribes to shared watches.
//! A shared watch saves each object's state once, in a feed of the store. A subscriber that has no room falls behind in
//! that feed, and catches up from it by itself.

mod access;
mod change;
mod compare;
mod cutter;
mod entry;
mod feed;
mod halt;
mod hub;
mod judge;
mod kind;
mod link;
mod namespaces;
mod object;
mod outage;
mod page_size;
mod patrol;
mod shared;
mod stream;
mod subscriber;
pub mod trial;

pub(super) use entry::run;
pub use hub::Hub;
