//! What the console knows of the cluster.

pub mod answers;
pub mod connection;
pub mod mirror;
pub mod objects;
pub mod rights;
