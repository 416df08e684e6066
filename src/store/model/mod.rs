//! What goes into the store and comes out of it. Nothing here touches a database.

mod activity;
mod attempt;
mod batch;
mod claim;
mod feed;
mod footprint;
mod queue;
mod request;
mod sparse;

pub use activity::{Activity, Tally};
pub use attempt::{AttemptRecord, LoggedRequest, LoggedResponse, MAX_LOGGED_BODY_BYTES};
pub use batch::{Accepted, Batch, Checkpoints, EventKey, NewEvent, Target, Term};
pub use claim::{Claim, Delivery, Outcome, PayloadId, Progress, RowId, Settlement};
pub use feed::{FeedId, FollowerId, ObjectState, Position, Sighting, Transition};
pub use footprint::footprint;
pub use queue::{AlertCounts, HistoryCounts, LetterCounts, OnceCounts, OpenClaim, Queue, QueueId, QueueState};
pub use request::{Bulk, BulkProgress, PastRequest, Request, ResendProgress};
