//! One watch's loop: list for those who need it, then pass each change to all who follow.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use parking_lot::Mutex;
use serde_json::value::RawValue;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use super::kind::Kind;
use super::object::{Sighting, observe};
use super::stream::{self, Line, Lines};
use super::subscriber::Subscriber;
use super::{Hub, access};
use crate::cluster::{ApiError, SILENCE_LIMIT, Scope};
use crate::source::Health;
use crate::store::StoreError;
use crate::tasks::Backoff;
use crate::trigger::{Problem, Reason};

/// How often a subscriber that has fallen behind tries to catch up.
const CATCH_UP_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Members {
    pub subscribers: Mutex<Vec<Arc<Subscriber>>>,
    pub joined: Notify,
}

pub struct SharedWatch {
    hub: Arc<Hub>,
    kind: Kind,
    scope: Scope,
    path: String,
    /// The events' `source`.
    origin: String,
    members: Arc<Members>,
    /// The resource version up to which the watch has been read.
    position: Option<String>,
}

impl SharedWatch {
    pub fn new(hub: Arc<Hub>, kind: Kind, scope: Scope, members: Arc<Members>) -> Self {
        Self { path: kind.path(&scope), origin: kind.path(&Scope::All), hub, kind, scope, members, position: None }
    }

    pub async fn run(mut self) {
        let mut lines: Option<Lines> = None;
        let mut backoff = Backoff::default();
        let (mut heard, mut next_catch_up) = (Instant::now(), Instant::now());
        loop {
            if next_catch_up <= Instant::now() && !self.subscribers(false).is_empty() {
                let began = Instant::now();
                if let Err(error) = self.catch_up().await {
                    self.report(&error);
                }
                (heard, next_catch_up) = (heard + began.elapsed(), Instant::now() + CATCH_UP_EVERY);
            }
            if let (None, Some(position)) = (&lines, &self.position) {
                match stream::open(&self.hub.client, &self.path, position).await {
                    Ok(opened) => (lines, heard) = (Some(opened), Instant::now()),
                    Err(error) => {
                        // A list then says what is wrong. 504 is a version from the future, after etcd was restored.
                        if matches!(error.code, Some(403 | 404 | 410 | 504)) {
                            self.start_over();
                        }
                        backoff.wait().await;
                        continue;
                    }
                }
            }
            let (open, behind) = (lines.is_some(), !self.subscribers(false).is_empty());
            let chunk = tokio::select! {
                chunk = async { lines.as_mut()?.next().await }, if open => chunk,
                () = sleep_until(heard + SILENCE_LIMIT), if open => Some(vec![Err(std::io::ErrorKind::TimedOut.into())]),
                () = sleep_until(next_catch_up), if behind => continue,
                () = self.members.joined.notified() => {
                    next_catch_up = Instant::now();
                    continue;
                }
            };
            let goes_on = match chunk {
                Some(chunk) => self.take(chunk).await,
                None => false,
            };
            if goes_on || heard.elapsed() > CATCH_UP_EVERY {
                backoff.reset();
            }
            heard = Instant::now();
            if !goes_on {
                lines = None;
                backoff.wait().await;
            }
        }
    }

    /// Those that follow the watch, or those that need a list.
    fn subscribers(&self, following: bool) -> Vec<Arc<Subscriber>> {
        self.members
            .subscribers
            .lock()
            .iter()
            .filter(|subscriber| subscriber.listed_at.lock().is_some() == following)
            .cloned()
            .collect()
    }

    fn start_over(&mut self) {
        self.hub.sink.metrics.relists.inc();
        self.position = None;
        self.subscribers(true).iter().for_each(|subscriber| *subscriber.listed_at.lock() = None);
    }

    fn report(&self, error: &ApiError) {
        let (reason, message) = match error.code {
            Some(403) => (Reason::Forbidden, access::operator_lacks_role(&self.kind, &self.scope)),
            Some(404) => (
                Reason::ResourceUnknown,
                format!("the cluster no longer serves {} in {}", self.kind.kind, self.kind.api_version),
            ),
            _ => {
                crate::warn_calmly!(%error, "cannot list {}", self.kind.describe(&self.scope));
                (Reason::ResourceUnknown, super::cannot_serve(error))
            }
        };
        for subscriber in self.subscribers(false) {
            // Other errors may pass, so they stop no trigger that was running.
            if matches!(error.code, Some(403 | 404)) || (error.is_lasting() && subscriber.entry.is_new()) {
                subscriber.set_health(Health::Failing(Problem { reason, message: message.clone() }));
            }
        }
    }

    fn observe(&self, object: &RawValue, deleted: bool) -> Option<Sighting> {
        let unreadable = |_: &_| {
            crate::warn_calmly!(kind = self.kind.kind, "an object nests too deep to be read, and is passed over")
        };
        observe(object, &self.kind, &self.hub.digest_key, deleted).inspect_err(unreadable).ok().flatten()
    }

    /// Lists for the subscribers that need it. The others lose nothing: their watch waits, and then goes on.
    async fn catch_up(&mut self) -> Result<(), ApiError> {
        let (sink, origin) = (&self.hub.sink, &self.origin);
        let mut listing = Vec::new();
        for subscriber in self.subscribers(false) {
            listing.extend(kept(&subscriber, subscriber.begin_list(sink).await).map(|silent| (subscriber, silent)));
        }
        // Only a hash of each name is held, however long the list is.
        let (hasher, mut listed) = (RandomState::new(), HashSet::new());
        let mut next_page = None;
        let version = loop {
            if listing.is_empty() {
                return Ok(());
            }
            let page = stream::page(&self.hub.client, &self.path, next_page).await?;
            let sightings: Vec<Sighting> =
                page.items.into_iter().flatten().filter_map(|object| self.observe(&object, false)).collect();
            listed.extend(sightings.iter().map(|sighting| hasher.hash_one(&sighting.name)));
            let sightings: Vec<&Sighting> = sightings.iter().collect();
            for (subscriber, silent) in std::mem::take(&mut listing) {
                listing.extend(
                    kept(&subscriber, subscriber.take(sink, origin, &sightings, silent).await)
                        .map(|()| (subscriber, silent)),
                );
            }
            if page.metadata.next_page.is_empty() {
                break page.metadata.resource_version;
            }
            next_page = Some(page.metadata.next_page);
        };
        for (subscriber, silent) in listing {
            let was_listed = |name: &str| listed.contains(&hasher.hash_one(name));
            if kept(&subscriber, subscriber.end_list(sink, origin, was_listed, silent).await).is_some() {
                *subscriber.listed_at.lock() = Some(version.parse().unwrap_or(0));
                subscriber.set_health(Health::Collecting);
            }
        }
        self.position.get_or_insert(version);
        Ok(())
    }

    /// Returns whether the connection is still good.
    async fn take(&mut self, chunk: Vec<std::io::Result<String>>) -> bool {
        let mut sightings = Vec::new();
        let mut end = None;
        for line in &chunk {
            match line.as_deref().ok().and_then(stream::parse) {
                Some(Line::Bookmark { version }) => self.position = Some(version),
                Some(Line::Changed { object, deleted, version }) => {
                    sightings.extend(
                        self.observe(object, deleted).map(|sighting| (version.parse().unwrap_or(u128::MAX), sighting)),
                    );
                    self.position = Some(version);
                }
                other => {
                    end = Some(other);
                    break;
                }
            }
        }
        for some in self.subscribers(true).chunks(32) {
            join_all(Vec::from_iter(some.iter().map(|subscriber| self.give(subscriber, &sightings)))).await;
        }
        match end {
            Some(Some(_)) => self.start_over(),
            Some(None) => self.hub.sink.metrics.watch_restarts.inc(),
            None => return true,
        }
        false
    }

    async fn give(&self, subscriber: &Subscriber, sightings: &[(u128, Sighting)]) {
        // A subscriber's list may be newer than the start of this chunk.
        let listed_at = subscriber.listed_at.lock().unwrap_or(0);
        let newer: Vec<&Sighting> =
            sightings.iter().filter(|(version, _)| *version > listed_at).map(|(_, sighting)| sighting).collect();
        if subscriber.take(&self.hub.sink, &self.origin, &newer, false).await.is_err() {
            *subscriber.listed_at.lock() = None;
        }
    }
}

/// The value, if the subscriber can go on. A full trigger is paused, and no less Ready for it.
fn kept<T>(subscriber: &Subscriber, result: Result<T, StoreError>) -> Option<T> {
    if matches!(result, Err(StoreError::Full(_))) {
        subscriber.set_health(Health::Collecting);
    }
    result.ok()
}
