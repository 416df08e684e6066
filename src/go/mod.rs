//! Text as Go's libraries read and write it, since that is what Kubernetes, Helm and kubectl do.
//!
//! Rust's crates for the same jobs answer differently at the edges. The tests named `as_in_…` hold this to the real programs.

mod alphabet;
pub mod duration;
pub mod float;
pub mod layout;
pub mod names;
pub mod pattern;
pub mod quantity;
pub mod quote;
mod re2;
pub mod url;
pub mod yaml;
pub mod yaml_writer;
