//! Starting and stopping a trigger's watches and schedules.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Health, Report, Sink, herald, scheduled, watched};
use crate::registry::Entry;
use crate::store::{QueueState, StoreError};
use crate::tasks::{Task, spawn_vital};
use crate::trigger::Trigger;

/// The running watches and schedules of one trigger. Dropping it stops them.
#[derive(Default)]
pub struct Sources {
    running: BTreeMap<String, (Report, Task)>,
    /// The spec for which the checkpoints of removed sources have been forgotten.
    tidied: Option<Arc<Trigger>>,
    herald: Option<Task>,
}

impl Sources {
    /// Starts and stops sources to match the spec. One that has not changed is left running.
    pub async fn follow(
        &mut self,
        entry: &Arc<Entry>,
        trigger: &Arc<Trigger>,
        hub: &Arc<watched::Hub>,
    ) -> Result<(), StoreError> {
        if self.tidied.as_ref().is_some_and(|tidied| Arc::ptr_eq(tidied, trigger)) {
            return Ok(());
        }
        self.restart_changed(entry, trigger, hub);
        entry.alerts.notify_one();
        for (report, _) in self.running.values() {
            report.edited.notify_one();
        }
        let Sink { store, term, .. } = &hub.sink;
        for source in store.sources(entry.queue).await? {
            let watched = trigger.watches.iter().any(|watch| source.starts_with(&watch.source));
            if !watched && !trigger.schedules.iter().any(|schedule| schedule.source() == source) {
                store.forget_source(*term, entry.queue, &source).await?;
            }
        }
        self.tidied = Some(trigger.clone());
        Ok(())
    }

    /// Runs the task that sends alerts' messages, also for what is left after `alert` was taken out.
    pub fn follow_alerts(&mut self, entry: &Arc<Entry>, queue: &QueueState, sink: &Sink) {
        if entry.trigger().alert.is_set() || queue.alerts.all + queue.alerts.messages > 0 {
            self.herald.get_or_insert_with(|| spawn_vital("alerts", herald::run(sink.clone(), entry.clone())));
        } else {
            self.herald = None;
        }
    }

    fn restart_changed(&mut self, entry: &Arc<Entry>, trigger: &Trigger, hub: &Arc<watched::Hub>) {
        let mut old = std::mem::take(&mut self.running);
        let mut keep = |key: String, start: &dyn Fn(Report) -> Task| {
            self.running.entry(key).or_insert_with_key(|key| {
                old.remove(key).unwrap_or_else(|| {
                    let report = Report {
                        health: Arc::new(Mutex::new(Health::Starting)),
                        entry: entry.clone(),
                        edited: Arc::default(),
                    };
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
