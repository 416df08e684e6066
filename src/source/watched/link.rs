//! One watch's connection, and what its breaks mean for its position. `cluster::watch` has the reasons.

use kube::Client;
use tokio::time::{Instant, timeout_at};

use super::stream::{Changes, Chunk, Page, Turns};
use crate::cluster::watch::{can_resume, ran_its_course, settled_at};
use crate::cluster::{ApiError, SILENCE_LIMIT};

pub struct Link {
    pub client: Client,
    pub path: String,
    turns: Turns,
    open: Option<Open>,
    doubt: Doubt,
}

struct Open {
    changes: Changes,
    opened: Instant,
    heard: Instant,
}

/// What must be done before the position is trusted again.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Doubt {
    None,
    /// The API server ended the watch early, as it does for a slow reader. A list would only make that slower.
    Check,
    CheckAndList,
}

pub enum News {
    Changes(Chunk),
    /// It has been open for long enough to have caught up. This comes only when it is asked for.
    Settled,
    Ended,
    Broke,
}

impl Link {
    pub fn new(client: Client, path: String, turns: Turns) -> Self {
        Self { client, path, turns, open: None, doubt: Doubt::None }
    }

    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    pub fn holds_turn(&self) -> bool {
        self.open.as_ref().is_some_and(|open| open.changes.holds_turn())
    }

    pub fn owes_list(&self) -> bool {
        self.doubt == Doubt::CheckAndList
    }

    /// Closes it, for a list that gives a new position.
    pub fn reset(&mut self) {
        (self.open, self.doubt) = (None, Doubt::None);
    }

    /// Time that was spent on other work is no silence.
    pub fn excuse(&mut self, busy_since: Instant) {
        if let Some(open) = &mut self.open {
            open.heard += busy_since.elapsed();
        }
    }

    pub async fn version_now(&mut self) -> Result<String, ApiError> {
        Ok(Page::list(&self.client, &self.path, 1, None, &self.turns).await?.finish().await?.resource_version)
    }

    /// Returns false if the cluster has gone back to before `position`.
    pub async fn open(&mut self, position: &str) -> Result<bool, ApiError> {
        let doubt = std::mem::replace(&mut self.doubt, Doubt::CheckAndList);
        if doubt != Doubt::None && !can_resume(position, &self.version_now().await?) {
            return Ok(false);
        }
        let changes = Changes::watch(&self.client, &self.path, position, &self.turns).await?;
        self.open = Some(Open { changes, opened: Instant::now(), heard: Instant::now() });
        if doubt != Doubt::CheckAndList {
            self.doubt = Doubt::None;
        }
        Ok(true)
    }

    /// It never returns while the link is closed. It can be cancelled.
    pub async fn next(&mut self, tell_when_settled: bool) -> News {
        let Some(Open { changes, opened, heard }) = &mut self.open else { return std::future::pending().await };
        let deadline = if tell_when_settled { settled_at(*opened, *heard) } else { *heard + SILENCE_LIMIT };
        let (news, doubt) = match timeout_at(deadline, changes.next()).await {
            Ok(Ok(Some(chunk))) => {
                *heard = Instant::now();
                return News::Changes(chunk);
            }
            Err(_) if tell_when_settled => return News::Settled,
            Ok(Ok(None)) if ran_its_course(opened.elapsed()) => (News::Ended, Doubt::None),
            Ok(Ok(None)) => (News::Ended, Doubt::Check),
            Ok(Err(_)) | Err(_) => (News::Broke, Doubt::CheckAndList),
        };
        self.open = None;
        if doubt > self.doubt {
            self.doubt = doubt;
        }
        news
    }
}
