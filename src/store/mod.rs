//! The durable queue, and everything else that must outlive the process.
//!
//! [`Store`] is the one interface, in the domain's terms. Each of these may use only those above it:
//!
//! | | |
//! |---|---|
//! | `db`, `model` | The two databases behind one driver, and the types that go in and out |
//! | `transaction`, `arrivals`, `handle` | Locked queue rows, payloads and usage; the way to the store's threads |
//! | `queue` | Triggers' rows and waiting deliveries |
//! | `log`, `sources` | Attempts, and the states of watches, alerts and schedules |
//! | `letters`, `history` | Dead letters and requests; delivered events, which the log also makes give way |
//! | `writer`, `cluster` | The thread that commits; adopting and erasing |
//! | `open`, `migrate` | Starting, and moving to PostgreSQL |

mod arrivals;
mod cluster;
mod db;
mod error;
mod handle;
mod history;
mod letters;
mod log;
pub mod migrate;
mod model;
mod open;
mod options;
mod queue;
mod schema;
mod sources;
mod transaction;
mod writer;

pub use db::{PostgresAddress, Volume};
pub use error::{Result, StoreError};
pub use handle::{Claims, Publication, Queues, Store, Vitals};
pub use history::Resend;
pub use letters::{Letter, LetterAction, LetterRequest, Recalled, ReplayTarget, Written};
pub use log::AttemptQuery;
pub use model::{
    Accepted, Activity, AttemptRecord, Batch, Bulk, Checkpoints, Claim, EventKey, FeedId, FollowerId, LoggedRequest,
    LoggedResponse, MAX_LOGGED_BODY_BYTES, NewEvent, ObjectState, Outcome, Position, Progress, Queue, QueueId,
    QueueState, Settlement, Sighting, Tally, Target, Term, Transition,
};
pub use options::{Location, Options};
pub use queue::{Gauges, NamespaceUsage, Registration, Turn, Waiting};
pub use sources::alerts::{Beat, Judged, Observation, Observations, Unsaid};
pub use sources::{Backlog, Enrolment, FeedStep, Follower, Latest, Page, Stepped, Taker, Takings};
pub use transaction::usage::Usage;
