//! From the cluster to the store: annotations on FailedDeliveries, and their deletion.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use kube::core::PartialObjectMeta;
use kube::runtime::watcher::Event;
use kube::{Api, ResourceExt};
use parking_lot::Mutex;

use super::object;
use crate::api::{self, FailedDelivery, Phase, RequestOutcome, RequestStatus};
use crate::cluster::{self, Scope};
use crate::controller::leader::Leader;
use crate::controller::requests::echo;
use crate::registry::{Loading, Registry};
use crate::store::{Letter, LetterAction, LetterRequest, ReplayTarget, StoreError};

const LETTERS_AT_ONCE: usize = 500;

type Metadata = PartialObjectMeta<FailedDelivery>;

pub struct Inbound {
    leader: Arc<Leader>,
    /// The UIDs that each scope's list has had so far.
    listed: Mutex<HashMap<Scope, HashSet<String>>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Seen {
    InList,
    /// It may be older than what the operator has written since.
    OnWatch,
}

/// What one chunk of events comes to. All of it can safely be done twice.
#[derive(Default)]
struct Work {
    namespaces: HashMap<String, Option<String>>,
    requests: Vec<LetterRequest>,
    /// Each with its namespace.
    deleted: Vec<(Letter, String)>,
    /// Letters whose objects are gone, though no deletion was seen.
    missing: Vec<i64>,
}

impl Inbound {
    pub fn new(leader: Arc<Leader>) -> Self {
        Self { leader, listed: Mutex::default() }
    }

    pub async fn take(&self, events: &[(Scope, Event<Metadata>)]) -> anyhow::Result<()> {
        let mut work = Work::default();
        for (scope, event) in events {
            match event {
                Event::Init => drop(self.listed.lock().remove(scope)),
                Event::InitApply(object) => {
                    self.listed.lock().entry(scope.clone()).or_default().extend(object.uid());
                    self.applied(object, Seen::InList, &mut work).await?;
                }
                Event::InitDone => self.find_missing(scope, &mut work).await?,
                Event::Apply(object) => self.applied(object, Seen::OnWatch, &mut work).await?,
                Event::Delete(object) => {
                    let letter = self.letter(object, &mut work).await?;
                    if let Some(letter) = letter.filter(|letter| letter.object_uid == object.uid()) {
                        work.deleted.push((letter, object.namespace().unwrap_or_default()));
                    }
                }
            }
        }
        let (store, term) = (&self.leader.store, self.leader.term);
        if !work.requests.is_empty() {
            store.act_on_letters(term, work.requests).await?;
        }
        if !work.deleted.is_empty() {
            self.take_deletions(work.deleted).await?;
        }
        for some in work.missing.chunks(LETTERS_AT_ONCE) {
            store.set_shown(term, some.to_vec(), false).await?;
        }
        Ok(())
    }

    /// Objects that go with their CRD were not discarded, so their letters wait for it to come back.
    async fn take_deletions(&self, deleted: Vec<(Letter, String)>) -> anyhow::Result<()> {
        let leader = &self.leader;
        let ids = deleted.iter().map(|(letter, _)| letter.id).collect();
        let pending = Vec::from_iter(deleted.iter().filter(|(letter, _)| letter.phase != Phase::Resolved));
        if !pending.is_empty() && cluster::is_being_removed::<FailedDelivery>(&leader.client).await? {
            crate::warn_calmly!("the CRD of FailedDeliveries is deleted, so dead letters wait in the store");
            return Ok(leader.store.set_shown(leader.term, ids, false).await?);
        }
        for (Letter { name, .. }, namespace) in pending {
            tracing::info!(namespace, name, "a dead letter is erased, as its FailedDelivery was deleted");
        }
        Ok(leader.store.delete_letters(leader.term, ids).await?)
    }

    async fn namespace_uid(&self, object: &Metadata, work: &mut Work) -> anyhow::Result<Option<String>> {
        let name = object.namespace().unwrap_or_default();
        if !work.namespaces.contains_key(&name) {
            let uid = match self.leader.registry.view(&name) {
                Some(view) => Some(view.namespace_uid.clone()),
                None => cluster::namespace_uid(&self.leader.client, &name).await?,
            };
            work.namespaces.insert(name.clone(), uid);
        }
        Ok(work.namespaces[&name].clone())
    }

    /// An object reaches only a letter of its own namespace, whatever its spec says.
    async fn letter(&self, object: &Metadata, work: &mut Work) -> anyhow::Result<Option<Letter>> {
        let Some(namespace_uid) = self.namespace_uid(object, work).await? else { return Ok(None) };
        Ok(self
            .leader
            .store
            .letter_named(&object.namespace().unwrap_or_default(), &namespace_uid, &object.name_any())
            .await?)
    }

    async fn applied(&self, object: &Metadata, seen: Seen, work: &mut Work) -> anyhow::Result<()> {
        let mut letter = self.letter(object, work).await?;
        if !letter.as_ref().is_some_and(|letter| is_expected(letter, object, seen)) {
            self.take_in(object, letter, work).await?;
            letter = self.letter(object, work).await?.filter(|letter| letter.shown);
        }
        let Some(letter) = letter else { return Ok(()) };
        for name in [api::REPLAY, api::DISCARD] {
            let Some(value) = echo(object.annotations(), name).filter(|value| !letter.has_handled(name, value)) else {
                continue;
            };
            let action = if name == api::DISCARD { LetterAction::Discard } else { self.replay_action(&letter).await? };
            work.requests.push(LetterRequest { letter: letter.id, action, value });
        }
        Ok(())
    }

    /// An object that the store does not expect: it has outlived its store, was restored from a backup, or was made
    /// by hand. Or this is late news of one that we have since deleted, so the API server is asked.
    async fn take_in(&self, object: &Metadata, known: Option<Letter>, work: &mut Work) -> anyhow::Result<()> {
        let (leader, namespace) = (&self.leader, object.namespace().unwrap_or_default());
        let Some(namespace_uid) = self.namespace_uid(object, work).await? else { return Ok(()) };
        let api = Api::<kube::core::DeserializeGuard<FailedDelivery>>::namespaced(leader.client.clone(), &namespace);
        let Some(mut live) = cluster::call(api.get_opt(&object.name_any())).await?.and_then(|live| live.0.ok()) else {
            return Ok(());
        };
        if live.metadata.deletion_timestamp.is_some() {
            return Ok(());
        }
        if let Some(letter) = known {
            leader.store.rewrite_object(leader.term, letter.id, live.uid()).await?;
        } else {
            // A backup keeps annotations, and often not the status that shows what came of them.
            if let (None, Some(value)) = (&live.status, echo(object.annotations(), api::REPLAY)) {
                let cause = "the object came with this value, which may be an old one: to replay it, set a new one";
                let refused = RequestStatus::new(&value, RequestOutcome::Failed, cause);
                live.status.get_or_insert_default().requests.insert(api::REPLAY.to_owned(), refused);
            }
            let queue = leader.registry.by_name(&namespace, &live.spec.trigger_name).map(|entry| entry.queue);
            let event = crate::event::stored::to_event(&live.spec.event);
            leader.store.import_letter(leader.term, namespace_uid, queue, live, event).await?;
        }
        Ok(())
    }

    /// A replay goes through the trigger that has the name now.
    async fn replay_action(&self, letter: &Letter) -> anyhow::Result<LetterAction> {
        let leader = &self.leader;
        let queue = match leader.store.queue(letter.queue).await {
            Err(StoreError::NoQueue) => return Ok(LetterAction::Replay(None)),
            other => other?,
        };
        let find = |registry: &Registry| {
            registry.by_name(&queue.namespace, &queue.name).filter(|entry| entry.namespace_uid == queue.namespace_uid)
        };
        if find(&leader.registry).is_none()
            && cluster::trigger_uid(&leader.client, &queue.namespace, &queue.name).await?.is_some()
        {
            // It was applied a moment ago.
            let _ = tokio::time::timeout(
                Duration::from_secs(5),
                leader.registry.until(|registry| find(registry).is_some()),
            )
            .await;
        }
        Ok(LetterAction::Replay(
            find(&leader.registry)
                .map(|entry| ReplayTarget { queue: entry.queue, ordered: entry.trigger().policy.pace.ordered }),
        ))
    }

    /// An object that went while nobody watched may have been deleted, or taken away by a restore. So it is made again.
    async fn find_missing(&self, scope: &Scope, work: &mut Work) -> anyhow::Result<()> {
        let leader = &self.leader;
        let queues: HashMap<_, _> =
            leader.store.queues().await?.iter().map(|queue| (queue.id, queue.namespace.clone())).collect();
        let mut after = 0;
        loop {
            let letters = leader.store.shown_letters(false, after, LETTERS_AT_ONCE as i64).await?;
            let Some(last) = letters.last() else { return Ok(()) };
            after = last.id;
            for letter in letters {
                let Some(namespace) = queues.get(&letter.queue).filter(|namespace| scope.contains(namespace)) else {
                    continue;
                };
                let listed = self
                    .listed
                    .lock()
                    .get(scope)
                    .zip(letter.object_uid.as_ref())
                    .is_some_and(|(listed, uid)| listed.contains(uid));
                if listed || leader.registry.loading(namespace) != Some(Loading::Done) {
                    continue;
                }
                let api = Api::<FailedDelivery>::namespaced(leader.client.clone(), namespace);
                if cluster::call(api.get_metadata_opt(&letter.name)).await?.is_none() {
                    work.missing.push(letter.id);
                }
            }
        }
    }
}

/// A restore gives an object another UID, or takes its status back to an earlier version.
fn is_expected(letter: &Letter, object: &Metadata, seen: Seen) -> bool {
    let is_own = letter.object_uid.is_none() || letter.object_uid == object.uid();
    let has_gone_back = seen == Seen::InList && object::version(object) < letter.object_version;
    letter.shown && is_own && !has_gone_back
}
