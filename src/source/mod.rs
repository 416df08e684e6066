//! Where events come from: posts, watched objects and schedules.

mod matching;
pub mod posted;
pub mod scheduled;
pub mod watched;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::metrics::Metrics;
use crate::registry::Entry;
use crate::store::{Accepted, Batch, Checkpoints, NewEvent, Store, StoreError, Term};
use crate::tasks::{Task, spawn_vital};
use crate::trigger::{Problem, Trigger};

/// What the leader's sources write through.
#[derive(Clone)]
pub struct Sink {
    pub store: Store,
    pub term: Term,
    pub metrics: Arc<Metrics>,
}

impl Sink {
    /// Queues events, and in the same transaction saves how far their source has got.
    async fn commit(
        &self,
        entry: &Entry,
        events: Vec<NewEvent>,
        checkpoints: Checkpoints,
        squeeze: bool,
    ) -> Result<Accepted, StoreError> {
        let errors = events.iter().map(|event| event.filter_errors.len() as u64).sum();
        let (namespace, namespace_uid) = (entry.namespace.clone(), entry.namespace_uid.clone());
        let batch = Batch {
            namespace,
            namespace_uid,
            events,
            checkpoints: Some(checkpoints),
            term: Some(self.term),
            view: None,
            squeeze,
        };
        self.store.enqueue(batch).await.inspect(|_| entry.metrics.filter_errors.inc_by(errors))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Health {
    /// It does not know yet where it starts from, so an event could still be missed.
    Starting,
    Collecting,
    Failing(Problem),
}

impl Health {
    /// The worst of several.
    fn of_all(all: impl IntoIterator<Item = Self>) -> Self {
        all.into_iter().fold(Self::Collecting, |worst, next| match (worst, next) {
            (failing @ Self::Failing(_), _) | (_, failing @ Self::Failing(_)) => failing,
            (Self::Collecting, next) => next,
            (worst, _) => worst,
        })
    }
}

/// Where a source's task tells the trigger's reconciler how it is.
#[derive(Clone)]
pub struct Report {
    health: Arc<Mutex<Health>>,
    entry: Arc<Entry>,
}

impl Report {
    fn set(&self, health: Health) {
        if std::mem::replace(&mut *self.health.lock(), health.clone()) != health {
            self.entry.reconcile.notify_one();
        }
    }
}

/// The running watches and schedules of one trigger. Dropping it stops them.
#[derive(Default)]
pub struct Sources {
    running: BTreeMap<String, (Report, Task)>,
    /// The generation for which the checkpoints of removed sources have been forgotten.
    tidied: Option<i64>,
}

impl Sources {
    /// Starts and stops sources to match the spec. One that has not changed is left running.
    pub async fn follow(
        &mut self,
        entry: &Arc<Entry>,
        trigger: &Trigger,
        hub: &Arc<watched::Hub>,
    ) -> Result<(), StoreError> {
        if self.tidied == Some(trigger.generation) {
            return Ok(());
        }
        self.restart_changed(entry, trigger, hub);
        let Sink { store, term, .. } = &hub.sink;
        for source in store.checkpoint_sources(entry.queue).await? {
            let watched = trigger.watches.iter().any(|watch| source.starts_with(&watch.source));
            if !watched && !trigger.schedules.iter().any(|schedule| schedule.source() == source) {
                store.forget_source(*term, entry.queue, &source).await?;
            }
        }
        self.tidied = Some(trigger.generation);
        Ok(())
    }

    fn restart_changed(&mut self, entry: &Arc<Entry>, trigger: &Trigger, hub: &Arc<watched::Hub>) {
        let mut old = std::mem::take(&mut self.running);
        let mut keep = |key: String, start: &dyn Fn(Report) -> Task| {
            self.running.entry(key).or_insert_with_key(|key| {
                old.remove(key).unwrap_or_else(|| {
                    let report = Report { health: Arc::new(Mutex::new(Health::Starting)), entry: entry.clone() };
                    (report.clone(), start(report))
                })
            });
        };
        for watch in &trigger.watches {
            let account = &trigger.service_account;
            let key = format!("{} {account:?}", watch.source);
            keep(key, &|report| {
                spawn_vital("watched source", watched::run(hub.clone(), watch.clone(), account.clone(), report))
            });
        }
        for schedule in &trigger.schedules {
            let key = format!("{} {}", schedule.source(), schedule.definition);
            keep(key, &|report| spawn_vital("schedule", scheduled::run(hub.sink.clone(), schedule.clone(), report)));
        }
    }

    pub fn health(&self) -> Health {
        Health::of_all(self.running.values().map(|(report, _)| report.health.lock().clone()))
    }
}
