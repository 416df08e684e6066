//! Delivered events, for the triggers that keep them, and sending those again.

mod resend;
pub mod table;

pub use resend::Resend;
