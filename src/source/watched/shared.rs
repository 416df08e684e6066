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
use super::kind::{Kind, operator_lacks_role};
use super::link::{Link, News};
use super::object::observe;
use super::outage::Outage;
use super::page_size::PageSize;
use super::stream::{self, Chunk, Line, Page};
use super::subscriber::Subscriber;
use crate::cluster::watch::needs_list;
use crate::cluster::{ApiError, Scope};
use crate::source::Health;
use crate::store::{Sighting, StoreError};
use crate::tasks::Backoff;
use crate::trigger::{Problem, Reason};

/// How often a subscriber that has fallen behind tries to catch up.
const ROUND_EVERY: Duration = Duration::from_secs(1);
/// How long changes may hold up alerts' timers.
const LONGEST_DELAY: Duration = Duration::from_millis(250);
const COMPACT_EVERY: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Members {
    pub subscribers: Mutex<Vec<Arc<Subscriber>>>,
    pub changed: Notify,
}

pub struct SharedWatch {
    digest_key: Hmac<Sha256>,
    kind: Kind,
    scope: Scope,
    members: Arc<Members>,
    feed: Feed,
    page_size: PageSize,
    /// The resource version up to which the feed has the changes, or `None` while it needs a list.
    position: Option<String>,
    link: Link,
    outage: Outage,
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
            link: Link::new(client, kind.path(&scope), feed.turns.clone()),
            digest_key,
            kind,
            scope,
            members,
            feed,
            page_size: PageSize::default(),
            position: None,
            outage: Outage::default(),
        }
    }

    pub async fn run(mut self) {
        let mut backoff = Backoff::default();
        let (mut next_round, mut next_compaction) = (Instant::now(), Instant::now() + COMPACT_EVERY);
        let (mut members_changed, mut overdue_since) = (true, None::<Instant>);
        loop {
            // A round may wait for a turn, which it must not do while it holds one.
            let is_free = !self.link.holds_turn();
            let needs_round = members_changed
                || self.position.is_none()
                || self.feed.in_step() != self.members.subscribers.lock().len();
            if is_free && needs_round && next_round <= Instant::now() {
                let (began, unfinished) = (Instant::now(), Box::pin(self.round()).await);
                self.link.excuse(began);
                next_round = Instant::now() + if unfinished { Duration::from_millis(1) } else { ROUND_EVERY };
                members_changed = false;
                continue;
            }
            if next_compaction <= Instant::now() && self.position.is_some() {
                let _ = Box::pin(self.feed.compact()).await;
                next_compaction = Instant::now() + COMPACT_EVERY;
            }
            if !self.link.is_open() && !Box::pin(self.connect()).await {
                backoff.wait().await;
                continue;
            }
            let (listening, is_recovering) = (Instant::now(), self.link.owes_list() || self.outage.is_on());
            let is_current = is_free && !is_recovering && self.link.is_open();
            let patrol_due = self.feed.patrol_due().filter(|_| is_current);
            // Changes come first, as they may call an alert off. But a flood of them must not stop its timers.
            overdue_since = patrol_due.filter(|due| *due <= Instant::now()).map(|_| overdue_since.unwrap_or(listening));
            if overdue_since.take_if(|since| since.elapsed() > LONGEST_DELAY).is_some() {
                self.patrol().await;
                continue;
            }
            let news = tokio::select! {
                biased;
                () = self.members.changed.notified() => {
                    (members_changed, next_round) = (true, Instant::now());
                    continue;
                }
                news = self.link.next(is_recovering && is_free) => news,
                () = sleep_until(next_round), if needs_round && is_free => continue,
                () = sleep_until(patrol_due.unwrap_or(listening)), if patrol_due.is_some() => {
                    overdue_since = None;
                    self.patrol().await;
                    continue;
                }
            };
            let came = Instant::now();
            match news {
                News::Changes(chunk) => Box::pin(self.take(chunk)).await,
                News::Settled if self.link.owes_list() => self.start_over(),
                News::Settled => self.end_outage(),
                News::Ended => {}
                News::Broke => self.feed.sink.metrics.watch_restarts.inc(),
            }
            self.link.excuse(came);
            if self.link.is_open() || came - listening > ROUND_EVERY {
                backoff.reset();
            }
            if !self.link.is_open() {
                backoff.wait().await;
            }
        }
    }

    async fn patrol(&mut self) {
        let began = Instant::now();
        Box::pin(self.feed.patrol()).await;
        self.link.excuse(began);
    }

    /// Opens the watch, if there is a position to open it at. Returns whether all went well.
    async fn connect(&mut self) -> bool {
        let Some(position) = &self.position else { return true };
        let began = Instant::now();
        match self.link.open(position).await {
            Ok(true) => {}
            Ok(false) => self.start_over(),
            Err(error) => {
                if needs_list(&error) {
                    self.start_over();
                }
                self.note_failure(began, &error).await;
            }
        }
        self.link.is_open()
    }

    fn start_over(&mut self) {
        if self.position.take().is_some() {
            self.feed.sink.metrics.relists.inc();
        }
        self.link.reset();
        self.feed.forget_members();
    }

    async fn note_failure(&mut self, began: Instant, error: &ApiError) {
        if let Some(message) = self.outage.note(&self.link.client, began, error).await {
            crate::warn_calmly!(%error, "cannot watch {}", self.kind.describe(&self.scope));
            for subscriber in self.members.subscribers.lock().iter() {
                subscriber.set_interruption(Some(Problem { reason: Reason::WatchFailing, message: message.clone() }));
            }
        }
    }

    fn end_outage(&mut self) {
        self.outage = Outage::default();
        for subscriber in self.members.subscribers.lock().iter() {
            subscriber.set_interruption(None);
        }
    }

    /// Sees to whatever is not a change on the watch. Returns whether there is more to do at once.
    async fn round(&mut self) -> bool {
        let began = Instant::now();
        match self.try_round().await {
            Ok(unfinished) => return unfinished,
            Err(Trouble::Api(ApiError { code: Some(403), .. })) => {
                self.fail(Reason::Forbidden, &operator_lacks_role(&self.kind, &self.scope));
            }
            Err(Trouble::Api(ApiError { code: Some(404), .. })) => {
                let Kind { kind, api_version, .. } = &self.kind;
                self.fail(Reason::ResourceUnknown, &format!("the cluster no longer serves {kind} in {api_version}"));
            }
            Err(Trouble::Api(error)) => self.note_failure(began, &error).await,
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
            self.position = None;
            self.link.reset();
        }
        let needs_list = self.position.is_none();
        if needs_list {
            self.position = Some(self.list().await?);
        }
        if self.feed.has_unstarted() {
            let version = if needs_list { 0 } else { self.link.version_now().await?.parse().unwrap_or(0) };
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
            let mut page = Page::list(&self.link.client, &self.link.path, limit, next_page, &self.feed.turns).await?;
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

    fn fail(&self, reason: Reason, message: &str) {
        for subscriber in self.members.subscribers.lock().iter() {
            if self.position.is_none() || subscriber.health() != Health::Collecting {
                subscriber.set_health(Health::Failing(Problem { reason, message: message.to_owned() }));
            }
        }
    }

    fn observe(&self, object: &[u8], deleted: bool) -> Option<Sighting> {
        let unreadable = |_: &_| {
            crate::warn_calmly!(kind = self.kind.kind, "an object nests too deep to be read, and is passed over")
        };
        observe(object, &self.kind, &self.digest_key, deleted).inspect_err(unreadable).ok().flatten()
    }

    async fn take(&mut self, Chunk { pieces, turn }: Chunk) {
        let mut sightings = Vec::new();
        let mut refusal = None;
        for line in pieces {
            match stream::parse(&line) {
                Some(Line::Bookmark { version }) => self.position = Some(version),
                Some(Line::Changed { object, deleted, version }) => {
                    sightings.extend(self.observe(object.get().as_bytes(), deleted));
                    self.position = Some(version);
                }
                Some(Line::Refused(error)) => refusal = Some(error),
                None => refusal = Some(ApiError { code: None, message: "the watch cannot be read".to_owned() }),
            }
            if refusal.is_some() {
                break;
            }
        }
        if self.feed.take(sightings, turn).await.is_err() || refusal.is_some() {
            self.start_over();
        }
        if let Some(error) = refusal.filter(|error| error.code != Some(410)) {
            self.note_failure(Instant::now(), &error).await;
        }
    }
}
