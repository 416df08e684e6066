//! Which dead letters a page shows, and so which an action on all of them covers.

use std::ops::RangeInclusive;

use serde::Deserialize;

use super::params::Params;
use crate::api::{self, FailureReason, Phase};
use crate::clock::Micros;
use crate::console::remote::objects::Letter;
use crate::trigger::pattern;

#[derive(Clone)]
pub struct LetterFilter {
    pub trigger: Option<String>,
    pub reason: Option<FailureReason>,
    pub event_type: Option<String>,
    /// A part of an event's id, a delivery's, or the object's name.
    pub id: Option<String>,
    pub span: RangeInclusive<Micros>,
    /// `None` for both.
    pub resolved: Option<bool>,
}

impl LetterFilter {
    /// What is not understood is an error, since leaving it out would widen a discard.
    pub fn parse(query: &Params, now: Micros) -> Result<Self, String> {
        let reason = |name: String| {
            FailureReason::deserialize(serde_json::json!(name)).map_err(|_| format!("there is no reason {name:?}"))
        };
        Ok(Self {
            trigger: query.given("trigger"),
            reason: query.given("reason").map(reason).transpose()?,
            event_type: query.given("type"),
            id: query.given("id"),
            span: api::span(query.given("since").as_deref(), query.given("until").as_deref(), now)?,
            resolved: match query.get("state") {
                "" => Some(false),
                "resolved" => Some(true),
                "all" => None,
                other => return Err(format!("there is no state {other:?}")),
            },
        })
    }

    pub fn covers(&self, letter: &Letter) -> bool {
        let ids = [&letter.event_id, &letter.delivery_id, &letter.name];
        self.trigger.as_ref().is_none_or(|trigger| *trigger == letter.trigger)
            && self.reason.is_none_or(|reason| Some(reason) == letter.reason)
            && self.resolved.is_none_or(|resolved| resolved == (letter.phase == Phase::Resolved))
            && self.span.contains(&letter.failed_at)
            && self.event_type.as_ref().is_none_or(|wanted| pattern::matches(wanted, &letter.event_type))
            && self.id.as_ref().is_none_or(|part| ids.iter().any(|id| id.contains(part)))
    }

    /// Whether a bulk request can say the same, and so reach the letters in the store too.
    pub fn suits_bulk_request(&self) -> bool {
        self.event_type.is_none() && self.id.is_none() && self.resolved != Some(true)
    }

    /// Whether it covers every pending letter of a trigger that it covers at all.
    pub fn takes_all_pending(&self) -> bool {
        self.suits_bulk_request() && self.reason.is_none() && self.span == (0..=Micros::MAX)
    }
}
