//! What the console works out with no I/O.

pub mod command;
pub mod draft;
pub mod form;
pub mod health;
pub mod letter_filter;
pub mod manifest;
pub mod params;
pub mod preview;
pub mod summary;
