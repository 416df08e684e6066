//! What `alert.when` makes of objects.

use std::sync::Arc;

use kube::core::SelectorExt;

use super::namespaces::{Chooser, Namespaces};
use crate::alert::{Finding, Origin};
use crate::clock;
use crate::cluster::ApiError;
use crate::filter::ObjectVariables;
use crate::source::matching::Matcher;
use crate::store::{ObjectState, Observation, Observations, QueueId};
use crate::trigger::{AlertRule, Trigger};

pub struct Judge<'a> {
    trigger: &'a Trigger,
    rule: &'a AlertRule,
    chooser: Chooser<'a>,
    pace: Matcher,
    pub found: Observations,
}

impl<'a> Judge<'a> {
    /// `None` if the trigger has no alert that is valid.
    pub fn new(queue: QueueId, trigger: &'a Trigger, origin: &Origin, namespaces: &'a Namespaces) -> Option<Self> {
        let rule = trigger.alert.rule()?;
        let found =
            Observations { queue, origin: origin.clone(), timing: rule.timing, list: Vec::new(), errors: Vec::new() };
        Some(Self { trigger, rule, chooser: Chooser::new(namespaces), pace: Matcher::patient(), found })
    }

    /// `object` is its last state, if that is known.
    pub fn note_gone(&mut self, name: &str, object: Option<Arc<ObjectState>>) {
        self.found.list.push(Observation { name: name.to_owned(), object, finding: Finding::Gone });
    }

    /// `if_true` is the finding if `when` holds.
    pub async fn look_at(&mut self, name: &str, object: Arc<ObjectState>, if_true: Finding) -> Result<(), ApiError> {
        let mut finding = Finding::Gone;
        if self.is_watched(name, &object).await? {
            self.pace.breathe().await;
            finding = match self.rule.when.matches(&ObjectVariables::new(object.object.get(), clock::now())) {
                Ok(true) => if_true,
                Ok(false) => Finding::Clear,
                Err(error) => {
                    self.found.errors.push(format!("alert.when: {error}"));
                    Finding::Clear
                }
            };
        }
        self.found.list.push(Observation { name: name.to_owned(), object: Some(object), finding });
        Ok(())
    }

    /// An object has one alert however many entries reach it, so they must all give the same answer.
    async fn is_watched(&mut self, name: &str, object: &ObjectState) -> Result<bool, ApiError> {
        let origin = &self.found.origin;
        for watch in &self.trigger.watches {
            if watch.reaches(&self.trigger.namespace, origin.group(), &origin.kind, name)
                && watch.selector.matches(&object.labels)
                && self.chooser.admits(watch, name).await?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
