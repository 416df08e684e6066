//! The queue: triggers' rows, and their waiting deliveries from intake to claim.

pub mod claim;
pub mod intake;
pub mod load;
pub mod once;
pub mod parcels;
mod registration;
pub mod rows;
mod seen;
mod survey;
mod waiting;

pub use registration::Registration;
pub use survey::{Gauges, NamespaceUsage};
pub use waiting::{Turn, Waiting};
