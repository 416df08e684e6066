//! A file to each page.

pub mod dead_letters;
pub mod delivery;
mod delivery_facts;
pub mod editor;
mod editor_fields;
mod editor_page;
pub mod key;
pub mod proposal;
pub mod test;
pub mod trigger;
pub mod triggers;
