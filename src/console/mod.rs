//! The web console. It runs on the user's machine, and calls the API server as them.
//!
//! | | |
//! |---|---|
//! | `remote` | The cluster: copies kept by watches, answers to queries, and the user's rights |
//! | `rules` | What is worked out with no I/O: a trigger's health, the editor's form, previews, commands |
//! | `jobs`, `state`, `visit` | Actions under way, all that requests share, and one request |
//! | `views`, `pages`, `actions` | Parts of pages, whole pages, and what their buttons do |
//! | `guard`, `routes`, `server` | HTTP |
//!
//! Pages are made here, with every value escaped. The script only fetches a page again when something has changed.

mod actions;
mod guard;
mod jobs;
mod pages;
mod remote;
mod routes;
mod rules;
mod server;
mod state;
mod views;
mod visit;

pub use server::serve;
pub use state::{Console, Settings};
