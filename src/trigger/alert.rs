//! `alert`, validated.

use std::time::Duration;

use super::{Problem, Reason};
use crate::alert::Timing;
use crate::api::{self, AlertSpec};
use crate::clock::micros;
use crate::filter::Filter;

const SHORTEST_REPEAT: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub struct AlertRule {
    pub when: Filter,
    pub timing: Timing,
    pub send_resolved: bool,
}

#[derive(Debug)]
pub enum AlertState {
    Absent,
    Valid(Box<AlertRule>),
    /// Its alerts stay as they are, and its watches wait, until it is mended.
    Broken,
}

impl AlertState {
    pub fn rule(&self) -> Option<&AlertRule> {
        if let Self::Valid(rule) = self { Some(rule) } else { None }
    }

    pub fn is_set(&self) -> bool {
        !matches!(self, Self::Absent)
    }
}

impl AlertRule {
    pub(super) fn parse(spec: &AlertSpec) -> Result<Box<Self>, Problem> {
        let when = Filter::compile_for_objects(&spec.when)
            .map_err(|cause| Problem::new(Reason::InvalidFilter, "spec.alert.when", cause))?;
        let invalid =
            |field: &str, cause: &str| Problem::new(Reason::InvalidSpec, format!("spec.alert.{field}"), cause);
        let duration = |field: &str, text: &Option<String>| {
            text.as_deref().map(api::duration::parse).transpose().map_err(|cause| invalid(field, &cause))
        };
        let repeat_every = duration("repeatEvery", &spec.repeat_every)?;
        if repeat_every.is_some_and(|every| every < SHORTEST_REPEAT) {
            return Err(invalid("repeatEvery", "must be at least 100ms: leave it out for no reminders"));
        }
        let timing = Timing {
            hold_for: duration("for", &spec.for_)?.map_or(0, micros),
            keep_firing_for: duration("keepFiringFor", &spec.keep_firing_for)?.map_or(0, micros),
            repeat_every: repeat_every.map(micros),
        };
        Ok(Box::new(Self { when, timing, send_resolved: spec.send_resolved.unwrap_or(true) }))
    }
}
