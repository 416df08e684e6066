//! Parts that several pages have.

pub mod chart;
pub mod filters;
pub mod layout;
pub mod letters;
pub mod log;
pub mod message;
pub mod offers;
pub mod parts;
pub mod preview;
