//! One watch's loop: list when it must, then pass each change to its feed.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use hmac::Hmac;
use kube::Client;
use parking_lot::Mutex;
use sha2::Sha256;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use super::feed::Feed;
use super::halt::cannot_serve;
use super::kind::{Kind, operator_lacks_role};
use super::object::observe;
use super::page_size::PageSize;
use super::stream::{self, Changes, Chunk, Line, Page};
use super::subscriber::Subscriber;
use crate::cluster::{ApiError, SILENCE_LIMIT, Scope};
use crate::source::Health;
use crate::store::{Sighting, StoreError};
use crate::tasks::Backoff;
use crate::trigger::{Problem, Reason};

/// How often a subscriber that has fallen behind tries to catch up.
const ROUND_EVERY: Duration = Duration::from_secs(1);
const COMPACT_EVERY: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Members {
    pub subscribers: Mutex<Vec<Arc<Subscriber>>>,
    pub changed: Notify,
}

pub struct SharedWatch {
    client: Client,
    digest_key: Hmac<Sha256>,
    kind: Kind,
    scope: Scope,
    path: String,
    members: Arc<Members>,
    feed: Feed,
    page_size: PageSize,
    /// The resource version up to which the feed has the changes, or `None` while it needs a list.
    position: Option<String>,
    /// The open watch, and when it was last heard from.
    connection: Option<(Changes, Instant)>,
}

#[derive(Debug, thiserror::Error)]
enum Trouble {
    #[error(transparent)]
    Api(#[from] ApiError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl SharedWatch {
    pub fn new(
        client: Client,
        digest_key: Hmac<Sha256>,
        kind: Kind,
        scope: Scope,
        members: Arc<Members>,
        feed: Feed,
    ) -> Self {
        Self {
            path: kind.path(&scope),
            client,
            digest_key,
            kind,
            scope,
            members,
            feed,
            page_size: PageSize::default(),
            position: None,
            connection: None,
        }
    }

    pub async fn run(mut self) {
        let mut backoff = Backoff::default();
        let (mut next_round, mut next_compaction) = (Instant::now(), Instant::now() + COMPACT_EVERY);
        let mut members_changed = true;
        loop {
            // A round may wait for a turn, which it must not do while it holds one.
            let is_free = !self.connection.as_ref().is_some_and(|(changes, _)| changes.holds_turn());
            let needs_round = members_changed
                || self.position.is_none()
                || self.feed.in_step() != self.members.subscribers.lock().len();
            if is_free && needs_round && next_round <= Instant::now() {
                let (began, unfinished) = (Instant::now(), Box::pin(self.round()).await);
                if let Some((_, heard)) = &mut self.connection {
                    *heard += began.elapsed();
                }
                next_round = Instant::now() + if unfinished { Duration::from_millis(1) } else { ROUND_EVERY };
                members_changed = false;
                continue;
            }
            if next_compaction <= Instant::now() && self.position.is_some() {
                let _ = Box::pin(self.feed.compact()).await;
                next_compaction = Instant::now() + COMPACT_EVERY;
            }
            if self.connection.is_none() && !Box::pin(self.connect()).await {
                backoff.wait().await;
                continue;
            }
            let heard = self.connection.as_ref().map(|(_, heard)| *heard);
            let chunk = tokio::select! {
                biased;
                () = self.members.changed.notified() => {
                    (members_changed, next_round) = (true, Instant::now());
                    continue;
                }
                chunk = async { Some(self.connection.as_mut()?.0.next().await) }, if heard.is_some() => chunk,
                () = sleep_until(heard.unwrap_or(next_round) + SILENCE_LIMIT), if heard.is_some() => None,
                () = sleep_until(next_round), if needs_round && is_free => continue,
            };
            let goes_on = match chunk {
                Some(Ok(Some(chunk))) => Box::pin(self.take(chunk)).await,
                Some(Ok(None)) => false,
                Some(Err(_)) | None => {
                    self.feed.sink.metrics.watch_restarts.inc();
                    false
                }
            };
            if goes_on || heard.is_some_and(|heard| heard.elapsed() > ROUND_EVERY) {
                backoff.reset();
            }
            match &mut self.connection {
                Some((_, heard)) if goes_on => *heard = Instant::now(),
                _ => {
                    self.connection = None;
                    backoff.wait().await;
                }
            }
        }
    }

    /// Opens the watch, if there is a position to open it at. Returns whether all went well.
    async fn connect(&mut self) -> bool {
        let Some(position) = &self.position else { return true };
        match Changes::watch(&self.client, &self.path, position, &self.feed.turns).await {
            Ok(changes) => self.connection = Some((changes, Instant::now())),
            // A list then says what is wrong. 504 is a version from the future, after etcd was restored.
            Err(ApiError { code: Some(403 | 404 | 410 | 504), .. }) => self.start_over(),
            Err(_) => {}
        }
        self.connection.is_some()
    }

    fn start_over(&mut self) {
        if self.position.take().is_some() {
            self.feed.sink.metrics.relists.inc();
        }
        self.connection = None;
        self.feed.forget_members();
    }

    /// Sees to whatever is not a change on the watch. Returns whether there is more to do at once.
    async fn round(&mut self) -> bool {
        match self.try_round().await {
            Ok(unfinished) => return unfinished,
            Err(Trouble::Api(error)) => self.report(&error),
            Err(Trouble::Store(error)) => {
                if !matches!(error, StoreError::NoSpace | StoreError::NoQueue | StoreError::Deposed) {
                    crate::warn_calmly!(%error, "the watch of {} waits for the store", self.kind.describe(&self.scope));
                }
                self.feed.forget_members();
            }
        }
        false
    }

    async fn try_round(&mut self) -> Result<bool, Trouble> {
        if self.feed.sink.store.vitals().out_of_space {
            return Err(StoreError::NoSpace.into());
        }
        let subscribers = self.members.subscribers.lock().clone();
        if self.feed.admit(subscribers).await? {
            (self.position, self.connection) = (None, None);
        }
        let needs_list = self.position.is_none();
        if needs_list {
            self.position = Some(self.list().await?);
        }
        if self.feed.has_unstarted() {
            let version = if needs_list { 0 } else { self.version_now().await? };
            self.feed.start(version).await?;
        }
        Ok(self.feed.catch_up().await?)
    }

    /// Compares the feed with the cluster's objects. Returns their resource version.
    async fn list(&mut self) -> Result<String, Trouble> {
        // Only a hash of each name is held, however long the list is.
        let (hasher, mut listed) = (RandomState::new(), HashSet::new());
        let mut next_page = None;
        loop {
            let limit = self.page_size.objects();
            let mut page = Page::list(&self.client, &self.path, limit, next_page, &self.feed.turns).await?;
            let (mut objects, mut bytes) = (0, 0);
            while let Some(Chunk { pieces, turn }) =
                page.next_items().await.inspect_err(|_| self.page_size.note_break())?
            {
                objects += pieces.len();
                bytes += pieces.iter().map(Vec::len).sum::<usize>();
                let sightings: Vec<Sighting> =
                    pieces.into_iter().filter_map(|object| self.observe(&object, false)).collect();
                listed.extend(sightings.iter().map(|sighting| hasher.hash_one(&sighting.name)));
                self.feed.take(sightings, turn).await?;
            }
            let metadata = page.finish().await?;
            if metadata.next_page.is_empty() {
                self.feed.take_unlisted(|name| listed.contains(&hasher.hash_one(name))).await?;
                self.page_size = PageSize::default();
                return Ok(metadata.resource_version);
            }
            self.page_size.note_page(objects, bytes);
            next_page = Some(metadata.next_page);
        }
    }

    async fn version_now(&mut self) -> Result<u128, ApiError> {
        let page = Page::list(&self.client, &self.path, 1, None, &self.feed.turns).await?;
        Ok(page.finish().await?.resource_version.parse().unwrap_or(0))
    }

    fn report(&self, error: &ApiError) {
        let (reason, message) = match error.code {
            Some(403) => (Reason::Forbidden, operator_lacks_role(&self.kind, &self.scope)),
            Some(404) => (
                Reason::ResourceUnknown,
                format!("the cluster no longer serves {} in {}", self.kind.kind, self.kind.api_version),
            ),
            _ => {
                crate::warn_calmly!(%error, "cannot list {}", self.kind.describe(&self.scope));
                (Reason::ResourceUnknown, cannot_serve(error))
            }
        };
        let is_affected =
            |subscriber: &&Arc<Subscriber>| self.position.is_none() || subscriber.health() != Health::Collecting;
        for subscriber in self.members.subscribers.lock().iter().filter(is_affected) {
            // Other errors may pass, so they stop no trigger that was running.
            if matches!(error.code, Some(403 | 404)) || (error.is_lasting() && subscriber.entry.is_new()) {
                subscriber.set_health(Health::Failing(Problem { reason, message: message.clone() }));
            }
        }
    }

    fn observe(&self, object: &[u8], deleted: bool) -> Option<Sighting> {
        let unreadable = |_: &_| {
            crate::warn_calmly!(kind = self.kind.kind, "an object nests too deep to be read, and is passed over")
        };
        observe(object, &self.kind, &self.digest_key, deleted).inspect_err(unreadable).ok().flatten()
    }

    /// Returns whether the connection is still good.
    async fn take(&mut self, Chunk { pieces, turn }: Chunk) -> bool {
        let mut sightings = Vec::new();
        let mut is_refused = false;
        for line in pieces {
            match stream::parse(&line) {
                Some(Line::Bookmark { version }) => self.position = Some(version),
                Some(Line::Changed { object, deleted, version }) => {
                    sightings.extend(self.observe(object.get().as_bytes(), deleted));
                    self.position = Some(version);
                }
                Some(Line::Refused) | None => {
                    is_refused = true;
                    break;
                }
            }
        }
        let goes_on = self.feed.take(sightings, turn).await.is_ok() && !is_refused;
        if !goes_on {
            self.start_over();
        }
        goes_on
    }
}
