//! One trigger's interest in one watch: which changes it wants, and the batch that they make for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use kube::core::SelectorExt;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::change::Change;
use super::judge::Judge;
use super::namespaces::{Chooser, Namespaces};
use crate::alert::{Finding, Origin};
use crate::api::Operation;
use crate::cluster::Scope;
use crate::registry::Entry;
use crate::source::Health;
use crate::source::matching::Matcher;
use crate::store::{Batch, Enrolment, EventKey, ObjectState, Observations};
use crate::trigger::{Problem, Trigger, Watch};

pub fn source_name(watch: &Watch, scope: &Scope) -> String {
    format!("{}/{}", watch.source, scope.namespace().unwrap_or("*"))
}

pub struct Subscriber {
    pub entry: Arc<Entry>,
    pub enrolment: Enrolment,
    pub closed: AtomicBool,
    pub scope: Scope,
    watch: Watch,
    service_account: Option<String>,
    pub namespaces: Arc<Namespaces>,
    health: Mutex<Health>,
    /// It hides any health but a failure.
    interruption: Mutex<Option<Problem>>,
    changed: Arc<Notify>,
}

impl Subscriber {
    pub fn new(
        entry: Arc<Entry>,
        watch: Watch,
        service_account: Option<String>,
        scope: &Scope,
        namespaces: Arc<Namespaces>,
        changed: Arc<Notify>,
    ) -> Self {
        let enrolment = Enrolment {
            queue: entry.queue,
            source: source_name(&watch, scope),
            // Alerts must know what holds already, also to keep quiet about it.
            include_existing: watch.include_existing || watch.is_for_alerts(),
        };
        let (closed, health) = (AtomicBool::new(false), Mutex::new(Health::Starting));
        Self {
            entry,
            enrolment,
            closed,
            scope: scope.clone(),
            watch,
            service_account,
            namespaces,
            health,
            interruption: Mutex::default(),
            changed,
        }
    }

    pub fn health(&self) -> Health {
        let interrupted = self.interruption.lock().clone().map(Health::Interrupted);
        Health::of_all(interrupted.into_iter().chain([self.health.lock().clone()]))
    }

    pub fn set_interruption(&self, problem: Option<Problem>) {
        if std::mem::replace(&mut *self.interruption.lock(), problem.clone()) != problem {
            self.changed.notify_one();
        }
    }

    pub fn set_health(&self, health: Health) {
        if std::mem::replace(&mut *self.health.lock(), health.clone()) != health {
            self.changed.notify_one();
        }
    }

    pub fn is_for_alerts(&self) -> bool {
        self.watch.is_for_alerts()
    }

    /// `None` if the subscriber may see no more, as the trigger has been edited since its rights were checked.
    pub fn trigger(&self) -> Option<Arc<Trigger>> {
        let trigger = self.entry.trigger();
        let wanted = trigger.service_account == self.service_account
            && trigger.watches.iter().any(|watch| watch.source == self.watch.source);
        (wanted && !self.closed.load(Ordering::Relaxed)).then_some(trigger)
    }

    /// What these changes mean for its alerts. With `None` it falls behind. `existing` is whether they stand for the
    /// objects that were there when it started.
    pub async fn observations(&self, changes: &[Change<'_>], origin: &Origin, existing: bool) -> Option<Observations> {
        let trigger = self.trigger()?;
        let mut judge = Judge::new(self.entry.queue, &trigger, origin, &self.namespaces)?;
        for Change { operation, name, object, .. } in changes {
            let if_true = if existing && !announces_existing(&trigger, origin, name, object) {
                Finding::HeldAlready
            } else {
                Finding::Holds
            };
            match operation {
                Operation::Delete => judge.note_gone(name, Some(Arc::clone(object))),
                _ => judge.look_at(name, Arc::clone(object), if_true).await.inspect_err(warn_of_labels).ok()?,
            }
        }
        Some(judge.found)
    }

    /// The events that it makes of these changes. With `None` it falls behind.
    pub async fn batch(&self, changes: &[&Change<'_>], origin: &str, matcher: &mut Matcher) -> Option<Batch> {
        let trigger = self.trigger()?;
        // Two entries of one trigger can see the same change. It is sent once.
        let overlaps = trigger.watches.iter().filter(|watch| watch.kind == self.watch.kind).count() > 1;
        let (mut events, mut chooser) = (Vec::new(), Chooser::new(&self.namespaces));
        for change in changes {
            if self.wants(change) && chooser.admits(&self.watch, change.name).await.inspect_err(warn_of_labels).ok()? {
                let event = change.event(&self.watch, origin);
                let key = overlaps.then(|| EventKey::new(&self.entry.uid, &event.type_, &event.id));
                events.push(matcher.route(event, key, &[(&self.entry, &trigger)]).await);
            }
        }
        Some(matcher.batch(&self.entry, events))
    }

    fn wants(&self, change: &Change) -> bool {
        let selected = |state: &ObjectState| self.watch.selector.matches(&state.labels);
        self.watch.operations.contains(&change.operation)
            && (selected(change.object) || change.old.is_some_and(|old| selected(old)))
    }
}

fn announces_existing(trigger: &Trigger, origin: &Origin, name: &str, object: &ObjectState) -> bool {
    trigger.watches.iter().any(|watch| {
        watch.include_existing
            && watch.reaches(&trigger.namespace, origin.group(), &origin.kind, name)
            && watch.selector.matches(&object.labels)
    })
}

fn warn_of_labels(error: &crate::cluster::ApiError) {
    crate::warn_calmly!(%error, "cannot read a namespace's labels, so a watch waits");
}
