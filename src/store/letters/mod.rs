//! Dead letters. The store holds every one, with its event, and a FailedDelivery shows one to kubectl.

pub mod adoption;
mod bury;
mod letter;
pub mod objects;
pub mod past_requests;
pub mod replay;
pub mod requests;
pub mod table;

pub use letter::Letter;
pub use objects::Written;
pub use past_requests::Recalled;
pub use replay::{LetterAction, LetterRequest, ReplayTarget};
