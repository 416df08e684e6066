//! How a source is doing.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::registry::Entry;
use crate::trigger::Problem;

#[derive(Clone, Debug, PartialEq)]
pub enum Health {
    /// It does not know yet where it starts from, so an event could still be missed.
    Starting,
    Collecting,
    /// It cannot collect for now, and has kept its place.
    Interrupted(Problem),
    Failing(Problem),
}

impl Health {
    /// The worst of several.
    pub fn of_all(all: impl IntoIterator<Item = Self>) -> Self {
        all.into_iter().fold(Self::Collecting, |worst, next| match (worst, next) {
            (failing @ Self::Failing(_), _) | (_, failing @ Self::Failing(_)) => failing,
            (waiting @ Self::Interrupted(_), _) | (_, waiting @ Self::Interrupted(_)) => waiting,
            (Self::Collecting, next) => next,
            (worst, _) => worst,
        })
    }
}

/// Where a source's task tells the trigger's reconciler how it is.
#[derive(Clone)]
pub struct Report {
    pub health: Arc<Mutex<Health>>,
    pub entry: Arc<Entry>,
    /// Notified when the trigger has a new spec, in which this source is unchanged.
    pub edited: Arc<tokio::sync::Notify>,
}

impl Report {
    pub fn set(&self, health: Health) {
        if std::mem::replace(&mut *self.health.lock(), health.clone()) != health {
            self.entry.reconcile.notify_one();
        }
    }
}
