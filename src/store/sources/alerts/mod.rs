//! Alerts, from what is found out about objects to deliveries.
//!
//! Findings and timers change the rows of `table`, and leave `messages`. Those become deliveries in a transaction of their
//! own, once they are filtered and there is room. So the alerts of a full trigger go on as if it were not.

mod findings;
pub mod messages;
mod read;
mod table;
mod timers;

pub use findings::{Observation, Observations, observe};
pub use messages::{Judged, Unsaid};
pub use table::erase;
pub use timers::Beat;
