//! Writing one trigger's status no more often than is needed, and the Events that go with its changes.

use std::sync::{Arc, Weak};
use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::{Api, ResourceExt};
use tokio::time::Instant;

use super::announcer::{Announcer, News};
use super::events::{self, Severity};
use super::leader::Leader;
use super::printable::printable;
use super::status::{self, Readiness};
use crate::api::{WebhookTrigger, WebhookTriggerStatus};
use crate::clock;
use crate::cluster::ApiError;
use crate::registry::{Entry, State};
use crate::store::Queue;

const STATUS_INTERVAL: Duration = Duration::from_secs(2);
const RECENT_ATTEMPTS: usize = 10;
const NAMED_ALERTS: i64 = 10;

pub struct StatusWriter {
    leader: Arc<Leader>,
    entry: Arc<Entry>,
    last_write: Option<Instant>,
    /// An object that is known to be replaced. Until the watch brings the next, there is nothing to compare with. It is
    /// not known by its resource version, which a restore of etcd can bring back.
    superseded: Option<Weak<WebhookTrigger>>,
    announcer: Announcer,
}

fn now() -> anyhow::Result<Time> {
    Ok(Time(k8s_openapi::jiff::Timestamp::from_second(clock::now() / clock::SECOND)?))
}

impl StatusWriter {
    pub fn new(leader: Arc<Leader>, entry: Arc<Entry>) -> Self {
        Self { leader, entry, last_write: None, superseded: None, announcer: Announcer::default() }
    }

    /// `None` while the one that is known is out of date.
    fn shown(&mut self, state: &State) -> Option<WebhookTriggerStatus> {
        self.superseded.take_if(|superseded| superseded.as_ptr() != Arc::as_ptr(&state.object));
        self.superseded.is_none().then(|| state.object.status.clone().unwrap_or_default())
    }

    /// Returns when to come back, if a write had to wait or a pause is to end.
    pub async fn update(
        &mut self,
        state: &State,
        readiness: &Readiness,
        queue: &Queue,
    ) -> anyhow::Result<Option<Instant>> {
        let Some(old) = self.shown(state) else { return Ok(None) };
        let holds = queue.state.holds(clock::now());
        let Some(mut new) = status::build(&old, &state.trigger, readiness, &queue.state, holds, now()?) else {
            return Ok(None);
        };
        new.signing = match &state.prepared {
            Some(Ok(prepared)) => prepared.credentials.signer.as_ref().and_then(|signer| signer.current.public_half()),
            _ => old.signing.clone(),
        };
        let allowed = self.last_write.map(|last| last + STATUS_INTERVAL).filter(|allowed| *allowed > Instant::now());
        if allowed.is_some() && !status::is_urgent(&old, &new) {
            return Ok(allowed);
        }
        if queue.state.log_top > 0 {
            new.recent_attempts = self.leader.store.recent_attempts(queue.id, RECENT_ATTEMPTS).await?;
        }
        if let Some(alerts) = new.alerts.as_mut().filter(|alerts| alerts.pending + alerts.firing > 0) {
            alerts.items = self.leader.store.first_alerts(queue.id, NAMED_ALERTS).await?;
        }
        self.write(state, &old, printable(new)).await?;
        Ok(holds.paused_until.map(|end| Instant::now() + clock::until(end, clock::now())))
    }

    pub async fn say_store_is_down(&mut self, state: &State) -> anyhow::Result<()> {
        let Some(old) = self.shown(state) else { return Ok(()) };
        Ok(self.write(state, &old, status::without_store(&old, now()?)).await?)
    }

    async fn write(
        &mut self,
        state: &State,
        old: &WebhookTriggerStatus,
        new: WebhookTriggerStatus,
    ) -> Result<(), ApiError> {
        if new == *old {
            return Ok(());
        }
        // The whole object goes. Before Kubernetes 1.36, labels and annotations that were left out would be taken from
        // their field managers.
        let object = Box::new(WebhookTrigger { status: Some(new.clone()), ..(*state.object).clone() });
        let api = Api::<WebhookTrigger>::namespaced(self.leader.client.clone(), &self.entry.namespace);
        let is_superseded =
            match self.leader.write(api.replace_status(&self.entry.name, &Default::default(), &object)).await {
                Ok(written) => {
                    self.last_write = Some(Instant::now());
                    self.announce(old, &new).await;
                    written.resource_version() != object.resource_version()
                }
                Err(ApiError { code: Some(404 | 409), .. }) => true,
                Err(error) => return Err(error),
            };
        self.superseded = is_superseded.then(|| Arc::downgrade(&state.object));
        Ok(())
    }

    pub async fn event(&self, severity: Severity, reason: &str, note: &str) {
        let Entry { namespace, name, uid, .. } = &*self.entry;
        let trigger = events::reference("WebhookTrigger", namespace, name, uid);
        events::publish(&self.leader, trigger, severity, reason, note).await;
    }

    async fn announce(&mut self, old: &WebhookTriggerStatus, new: &WebhookTriggerStatus) {
        if let Some(ready) =
            new.condition("Ready").filter(|new| old.condition("Ready").is_none_or(|old| old.message != new.message))
        {
            let severity = if ready.status == "True" { Severity::Normal } else { Severity::Warning };
            self.event(severity, &ready.reason, &ready.message).await;
        }
        let Some(delivering) = new.condition("Delivering") else { return };
        match self.announcer.news(old.condition("Delivering"), delivering, Instant::now().into_std()) {
            Some(News::Failure) => self.event(Severity::Warning, &delivering.reason, &delivering.message).await,
            Some(News::Recovery) => self.event(Severity::Normal, "DestinationRecovered", &delivering.message).await,
            None => {}
        }
    }
}
