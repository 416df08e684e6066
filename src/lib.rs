//! Hookyard, a Kubernetes operator that sends webhooks and never loses one.
//!
//! This library serves the `hookyard` binary and its tests, and is not a stable interface. docs/architecture.md is the map.

pub mod alert;
pub mod api;
pub mod cli;
pub mod client;
pub mod clock;
pub mod cluster;
pub mod console;
pub mod controller;
pub mod delivery;
pub mod event;
pub mod filter;
pub mod go;
pub mod logging;
pub mod manifest;
pub mod metrics;
pub mod pacing;
pub mod query;
pub mod registry;
pub mod server;
pub mod signing;
pub mod source;
pub mod stack;
pub mod store;
pub mod tasks;
pub mod template;
pub mod text;
pub mod tls;
pub mod trigger;
