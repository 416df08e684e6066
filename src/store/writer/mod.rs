//! The one thread that writes, and the one that syncs what it wrote.
//!
//! The writer commits whatever has gathered as a group: outcomes, new events, and the claims that these make possible.
//! It does not wait for the disk. Answers do, and so do the first attempts of new deliveries.

mod commit;
mod group;
mod linger;
mod main_loop;
mod settle;
mod space;
mod syncer;

pub use main_loop::Writer;
