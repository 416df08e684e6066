//! Watching the operator's own kinds, and the rules by which any watch outlives a restore of etcd.
//!
//! A watch from a resource version that a restore has taken back gets no error, only silence. So after a break the
//! position is compared with the cluster's. The cluster may have passed it again by then, so a list follows in any
//! case. The watch is resumed before that, because only it can tell of what came and went during the break.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use kube::api::{ListParams, WatchEvent, WatchParams};
use kube::runtime::watcher::Event;
use kube::{Api, Resource, ResourceExt};
use prometheus::IntCounter;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, timeout_at};

use super::{ApiError, SILENCE_LIMIT, WATCH_SECONDS, call_within};
use crate::tasks::Backoff;

const PAGE_SIZE: u32 = 200;
const QUIET: Duration = Duration::from_secs(1);
const LONGEST_CATCH_UP: Duration = Duration::from_secs(10);
const BROKE_OFF: &str = "the watch broke off";

/// Whether a watch that has ended after this long did so because its time was up.
pub fn ran_its_course(open_for: Duration) -> bool {
    open_for.as_secs() + 1 >= WATCH_SECONDS.into() && open_for < SILENCE_LIMIT
}

/// Whether a watch can go on from `position`, in a cluster that is at `version`.
pub fn can_resume(position: &str, version: &str) -> bool {
    matches!((position.parse::<u128>(), version.parse::<u128>()), (Ok(position), Ok(version)) if position <= version)
}

/// When a resumed watch counts as having caught up.
pub fn settled_at(opened: Instant, heard: Instant) -> Instant {
    (heard + QUIET).min(opened + LONGEST_CATCH_UP)
}

/// Whether only a list can mend this refusal, or say more about it. 504 is a version from the future.
pub fn needs_list(error: &ApiError) -> bool {
    matches!(error.code, Some(403 | 404 | 410 | 504))
}

/// Whether it is no fault, unless what follows fails.
pub fn is_routine(error: &ApiError) -> bool {
    error.code == Some(410) || error.message == BROKE_OFF
}

pub trait Kind: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug + Send + Sync + 'static {}
impl<K: Resource<DynamicType = ()> + Clone + DeserializeOwned + Debug + Send + Sync + 'static> Kind for K {}

/// An endless watch. Each break or error is passed on, and is followed by a wait that grows until something succeeds.
pub fn endless<K: Kind>(api: Api<K>, selectors: ListParams, failures: IntCounter) -> Changes<K> {
    start(api, selectors, Some(failures))
}

/// The same, but errors are neither logged nor counted.
pub fn quietly<K: Kind>(api: Api<K>, selectors: ListParams) -> Changes<K> {
    start(api, selectors, None)
}

pub type Changes<K> = BoxStream<'static, Result<Event<K>, ApiError>>;

fn start<K: Kind>(api: Api<K>, selectors: ListParams, failures: Option<IntCounter>) -> Changes<K> {
    let watcher = Watcher {
        api,
        selectors,
        failures,
        state: State::Unlisted,
        position: String::new(),
        has_broken: false,
        has_failed: false,
        backoff: Backoff::default(),
        ready: VecDeque::new(),
    };
    futures::stream::unfold(watcher, |mut watcher| async { Some((watcher.next().await, watcher)) }).boxed()
}

struct Watcher<K> {
    api: Api<K>,
    selectors: ListParams,
    failures: Option<IntCounter>,
    state: State<K>,
    position: String,
    /// Since the last list.
    has_broken: bool,
    /// At the last step.
    has_failed: bool,
    backoff: Backoff,
    ready: VecDeque<Event<K>>,
}

enum State<K> {
    Unlisted,
    Listing { next_page: Option<String> },
    Closed,
    Open { changes: BoxStream<'static, kube::Result<WatchEvent<K>>>, opened: Instant },
}

impl<K: Kind> Watcher<K> {
    async fn next(&mut self) -> Result<Event<K>, ApiError> {
        if std::mem::take(&mut self.has_failed) {
            self.backoff.wait().await;
        }
        loop {
            if let Some(event) = self.ready.pop_front() {
                return Ok(event);
            }
            let was_listing = matches!(self.state, State::Listing { .. });
            match self.step().await {
                Ok(state) => self.state = state,
                Err(error) => {
                    self.state = if was_listing || needs_list(&error) { State::Unlisted } else { State::Closed };
                    return Err(self.note(error));
                }
            }
        }
    }

    fn note(&mut self, error: ApiError) -> ApiError {
        (self.has_broken, self.has_failed) = (true, true);
        let Some(failures) = &self.failures else { return error };
        match error.code {
            _ if is_routine(&error) => return error,
            Some(404) => crate::warn_calmly!("the CRDs are not installed: run `hookyard crds | kubectl apply -f -`"),
            _ => crate::warn_calmly!(%error, "cannot watch {}", K::plural(&())),
        }
        failures.inc();
        error
    }

    async fn step(&mut self) -> Result<State<K>, ApiError> {
        match std::mem::replace(&mut self.state, State::Unlisted) {
            State::Unlisted => {
                self.ready.push_back(Event::Init);
                Ok(State::Listing { next_page: None })
            }
            State::Listing { next_page } => self.list(next_page).await,
            State::Closed => self.open().await,
            State::Open { changes, opened } => self.read(changes, opened).await,
        }
    }

    async fn list(&mut self, continue_token: Option<String>) -> Result<State<K>, ApiError> {
        let params = ListParams { continue_token, ..self.selectors.clone() };
        let params = params.limit(self.selectors.limit.unwrap_or(PAGE_SIZE));
        let page = call_within(SILENCE_LIMIT, self.api.list(&params)).await?;
        self.ready.extend(page.items.into_iter().map(Event::InitApply));
        if let Some(token) = page.metadata.continue_.filter(|token| !token.is_empty()) {
            return Ok(State::Listing { next_page: Some(token) });
        }
        self.ready.push_back(Event::InitDone);
        self.position = page.metadata.resource_version.unwrap_or_default();
        self.has_broken = false;
        Ok(State::Closed)
    }

    async fn open(&mut self) -> Result<State<K>, ApiError> {
        if self.has_broken {
            let params = self.selectors.clone().limit(1);
            let now = call_within(SILENCE_LIMIT, self.api.list_metadata(&params)).await?.metadata.resource_version;
            if !can_resume(&self.position, &now.unwrap_or_default()) {
                return Ok(State::Unlisted);
            }
        }
        let ListParams { label_selector, field_selector, .. } = self.selectors.clone();
        let params = WatchParams { label_selector, field_selector, ..WatchParams::default() }.timeout(WATCH_SECONDS);
        let changes = call_within(SILENCE_LIMIT, self.api.watch(&params, &self.position)).await?;
        Ok(State::Open { changes: changes.boxed(), opened: Instant::now() })
    }

    async fn read(
        &mut self,
        mut changes: BoxStream<'static, kube::Result<WatchEvent<K>>>,
        opened: Instant,
    ) -> Result<State<K>, ApiError> {
        let now = Instant::now();
        let deadline = if self.has_broken { settled_at(opened, now) } else { now + SILENCE_LIMIT };
        let read = timeout_at(deadline, changes.next()).await;
        if opened.elapsed() > QUIET {
            self.backoff.reset();
        }
        match read {
            Err(_) if self.has_broken => return Ok(State::Unlisted),
            Ok(None) if ran_its_course(opened.elapsed()) => return Ok(State::Closed),
            Err(_) | Ok(None) => return Err(ApiError { code: None, message: BROKE_OFF.to_owned() }),
            Ok(Some(change)) => match change? {
                WatchEvent::Added(object) | WatchEvent::Modified(object) => {
                    self.position = object.resource_version().unwrap_or_default();
                    self.ready.push_back(Event::Apply(object));
                }
                WatchEvent::Deleted(object) => {
                    self.position = object.resource_version().unwrap_or_default();
                    self.ready.push_back(Event::Delete(object));
                }
                WatchEvent::Bookmark(mark) => self.position = mark.metadata.resource_version,
                WatchEvent::Error(status) => return Err(kube::Error::Api(status).into()),
            },
        }
        Ok(State::Open { changes, opened })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_watch_resumes_only_from_a_version_that_the_cluster_has_reached() {
        assert!(can_resume("99", "100") && can_resume("100", "100"));
        assert!(!can_resume("100", "99") && !can_resume("a", "b") && !can_resume("1", ""));
    }
}
