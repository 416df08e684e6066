//! Finding out about one delivery.

use std::sync::Arc;

use crate::api::{AttemptSummary, DeliveryQuerySpec, FailedDelivery, Phase, Question, StoredEvent};
use crate::cluster::{self, Scope};
use crate::console::remote::answers::Ask;
use crate::console::remote::objects::{Letter, Trigger};
use crate::console::visit::{Heard, Visit};
use crate::query::DeliveryAnswer;

/// What the cluster and the operator have of it. Any part may be missing.
pub struct Known {
    pub trigger: Option<Arc<Trigger>>,
    pub letter: Option<Arc<Letter>>,
    object: Option<FailedDelivery>,
    pub heard: Option<Heard<DeliveryAnswer>>,
}

/// An attempt, with its id if it is in the log.
pub type Attempt<'a> = (Option<i64>, &'a AttemptSummary);

impl Known {
    pub async fn find(visit: &Visit, namespace: &str, name: &str, id: &str) -> Self {
        let scope = Scope::Namespace(namespace.to_owned());
        let (trigger, letters) = tokio::join!(visit.trigger(namespace, name), visit.console.letters.list(&scope));
        // A resent event can have several.
        let own = letters.items.into_iter().filter(|letter| letter.delivery_id == id && letter.trigger == name);
        let letter = own.max_by_key(|letter| {
            (letter.name == visit.query.get("letter"), letter.phase != Phase::Resolved, letter.failed_at)
        });
        let trigger = trigger.ok();
        let asking = async {
            let stamp =
                format!("{} {}", trigger.as_ref()?.stamp(), letter.as_ref().map_or("", |letter| &letter.version));
            let row = visit.query.get("row").parse().ok();
            let spec = DeliveryQuerySpec {
                id: Some(id.to_owned()),
                row,
                ..DeliveryQuerySpec::about(name, Question::Delivery)
            };
            Some(visit.ask(Ask { namespace, spec, stamp: &stamp, pace: Default::default() }).await)
        };
        let reading = async {
            let api = kube::Api::namespaced(visit.console.connection.client().await, namespace);
            cluster::call_within(std::time::Duration::from_secs(2), api.get(&letter.as_ref()?.name)).await.ok()
        };
        let (heard, object) = tokio::join!(asking, reading);
        Self { trigger, letter, object, heard }
    }

    pub fn answer(&self) -> Option<&DeliveryAnswer> {
        self.heard.as_ref()?.answer()
    }

    pub fn event(&self) -> Option<&StoredEvent> {
        self.answer().and_then(|answer| answer.event.as_ref()).or(self.object.as_ref().map(|object| &object.spec.event))
    }

    /// Newest first.
    pub fn attempts(&self, id: &str) -> Vec<Attempt<'_>> {
        let logged =
            self.answer().into_iter().flat_map(|answer| &answer.attempts).map(|record| (record.id, &record.summary));
        let in_letter = self.object.iter().flat_map(|object| &object.status).flat_map(|status| &status.attempts);
        let in_status = self
            .trigger
            .iter()
            .flat_map(|trigger| &trigger.status.recent_attempts)
            .filter(|attempt| attempt.delivery_id == id);
        let mut all = Vec::from_iter(logged.chain(in_letter.chain(in_status).map(|attempt| (None, attempt))));
        all.sort_by_key(|(_, attempt)| std::cmp::Reverse((&attempt.time, attempt.attempt)));
        all.dedup_by_key(|(_, attempt)| (&attempt.time, attempt.attempt));
        all
    }
}
