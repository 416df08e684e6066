//! The task of one entry of `resources`.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::access;
use super::halt::Halt;
use super::hub::{self, Hub};
use super::kind::Kind;
use super::outage::Outage;
use super::subscriber::{self, Subscriber};
use crate::cluster::Scope;
use crate::source::{Health, Report};
use crate::trigger::{Problem, Reason, Watch};

const RETRY_DELAY: Duration = Duration::from_secs(2);
const RECHECK_RIGHTS_EVERY: Duration = Duration::from_secs(20);

pub async fn run(hub: Arc<Hub>, watch: Watch, service_account: Option<String>, report: Report) {
    let source = Source { hub, watch, service_account, report };
    let mut outage = Outage::default();
    loop {
        let began = Instant::now();
        match source.collect().await {
            Halt::Problem(reason, cause) => {
                outage = Outage::default();
                source.report.set(Health::Failing(source.problem(reason, &cause)));
            }
            Halt::Undecided(error) => {
                crate::warn_calmly!(%error, kind = source.watch.kind, "cannot start a watch");
                if let Some(cause) = outage.note(&source.hub.client, began, &error).await {
                    source.report.set(Health::Interrupted(source.problem(Reason::WatchFailing, &cause)));
                }
            }
        }
        tokio::time::sleep(RETRY_DELAY).await;
    }
}

struct Source {
    hub: Arc<Hub>,
    watch: Watch,
    service_account: Option<String>,
    report: Report,
}

impl Source {
    fn problem(&self, reason: Reason, cause: &str) -> Problem {
        let trigger = self.report.entry.trigger();
        let current = trigger.watches.iter().find(|watch| watch.source == self.watch.source).unwrap_or(&self.watch);
        Problem::new(reason, &current.field, cause)
    }

    /// Collects events until something stops it.
    async fn collect(&self) -> Halt {
        let kind = match Kind::discover(&self.hub.client, &self.watch).await {
            Ok(kind) => kind,
            Err(halt) => return halt,
        };
        let scopes = self.scopes(&kind);
        let halt = match self.check_rights(&kind, &scopes).await {
            Ok(()) => self.subscribe(&kind, &scopes).await,
            Err(halt) => halt,
        };
        // What happens while a trigger may not look is none of its business, so there must be no catching up on it.
        if matches!(halt, Halt::Problem(Reason::Forbidden, _)) {
            let (sink, queue) = (&self.hub.sink, self.report.entry.queue);
            for scope in &scopes {
                let source = subscriber::source_name(&self.watch, scope);
                crate::tasks::persist("forget saved states", || sink.store.forget_source(sink.term, queue, &source))
                    .await;
            }
        }
        halt
    }

    fn scopes(&self, kind: &Kind) -> Vec<Scope> {
        match &self.watch.namespaces {
            _ if !kind.namespaced => vec![Scope::All],
            listed if listed.contains("*") && self.watch.namespace_selector.is_some() => self.hub.scopes.clone(),
            listed if listed.contains("*") => vec![Scope::All],
            listed if listed.is_empty() => vec![Scope::Namespace(self.report.entry.namespace.clone())],
            listed => listed.iter().cloned().map(Scope::Namespace).collect(),
        }
    }

    async fn check_rights(&self, kind: &Kind, scopes: &[Scope]) -> Result<(), Halt> {
        for scope in scopes {
            access::check(&self.hub, &self.report.entry.namespace, self.service_account.as_deref(), kind, scope)
                .await?;
        }
        Ok(())
    }

    async fn subscribe(&self, kind: &Kind, scopes: &[Scope]) -> Halt {
        let changed = Arc::new(Notify::new());
        let needs_labels = kind.namespaced && self.watch.namespace_selector.is_some();
        let _following = needs_labels.then(|| self.hub.namespaces.follow());
        let (is_for_alerts, mut labels) = (self.watch.is_for_alerts(), self.hub.namespaces.version.subscribe());
        let subscribe = |scope: &Scope| {
            let subscriber = Subscriber::new(
                self.report.entry.clone(),
                self.watch.clone(),
                self.service_account.clone(),
                scope,
                self.hub.namespaces.clone(),
                changed.clone(),
            );
            self.hub.subscribe(kind, scope, subscriber)
        };
        let subscriptions: Vec<_> = scopes.iter().map(subscribe).collect();
        let mut recheck = tokio::time::interval_at(Instant::now() + RECHECK_RIGHTS_EVERY, RECHECK_RIGHTS_EVERY);
        recheck.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                () = changed.notified() => match Health::of_all(subscriptions.iter().map(hub::Subscription::health)) {
                    // The kind may come back with another plural or scope, so it is looked up again.
                    Health::Failing(Problem { reason: reason @ Reason::ResourceUnknown, message }) => {
                        return Halt::Problem(reason, message);
                    }
                    Health::Failing(Problem { reason, message }) => {
                        self.report.set(Health::Failing(self.problem(reason, &message)));
                    }
                    Health::Interrupted(Problem { reason, message }) => {
                        self.report.set(Health::Interrupted(self.problem(reason, &message)));
                    }
                    Health::Collecting => self.report.set(Health::Collecting),
                    Health::Starting => {}
                },
                () = self.report.edited.notified(), if is_for_alerts => subscriptions.iter().for_each(hub::Subscription::wake),
                Ok(()) = labels.changed(), if is_for_alerts && needs_labels => {
                    subscriptions.iter().for_each(hub::Subscription::wake);
                }
                _ = recheck.tick() => match self.check_rights(kind, scopes).await {
                    Ok(()) => {}
                    Err(Halt::Undecided(error)) => {
                        crate::warn_calmly!(%error, "cannot check a watch's rights, so it goes on with those that it had");
                    }
                    Err(denied) => return denied,
                },
            }
        }
    }
}
