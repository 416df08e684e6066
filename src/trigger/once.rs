//! `oncePer`: which events count as the same.

use std::time::Duration;

use sha2::{Digest, Sha256};

use super::problem::keep;
use super::{FilterState, Problem, Reason};
use crate::api::{self, OncePerSpec};
use crate::clock::{Micros, micros};
use crate::event::Event;
use crate::filter::Variables;

const DEFAULT_WINDOW: Duration = Duration::from_secs(86_400);
const LONGEST_WINDOW: Duration = Duration::from_secs(365 * 86_400);

#[derive(Debug)]
pub struct OncePer {
    /// If it is absent, the subject is the key.
    pub key: FilterState,
    pub window: Micros,
}

/// One event's key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OnceKey {
    pub digest: [u8; 16],
    pub window: Micros,
}

impl OncePer {
    pub(super) fn parse(spec: &OncePerSpec, problems: &mut Vec<Problem>) -> Self {
        let window = match spec.window.as_deref().map_or(Ok(DEFAULT_WINDOW), api::duration::parse) {
            Ok(window) if window.is_zero() || window > LONGEST_WINDOW => Err("must be over 0 and at most 365d".into()),
            other => other,
        };
        let window = window.map_err(|cause| Problem::new(Reason::InvalidSpec, "spec.oncePer.window", cause));
        let key = FilterState::compile("spec.oncePer.key", spec.key.as_deref(), problems);
        Self { key, window: micros(keep(window, problems).unwrap_or(LONGEST_WINDOW)) }
    }

    /// `variables` are the event's.
    pub fn key_of(&self, event: &Event, variables: &Variables) -> Result<Option<OnceKey>, String> {
        let text = match &self.key {
            FilterState::Absent => event.subject.clone().filter(|subject| !subject.is_empty()),
            FilterState::Compiled(expression) => expression.key(variables)?,
            FilterState::Broken => None,
        };
        let digest = text.and_then(|text| Sha256::digest(text).first_chunk().copied());
        Ok(digest.map(|digest| OnceKey { digest, window: self.window }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_values_are_one_key_and_nothing_is_none() {
        let key = |source: &str| {
            let once = OncePer::parse(&OncePerSpec { key: Some(source.into()), window: None }, &mut Vec::new());
            assert!(matches!(once.key, FilterState::Compiled(_)), "{source}");
            let event = Event::new("1".into(), "t".into(), "s".into(), r#"{"a": {"x": 1, "y": [2]}, "n": null}"#);
            once.key_of(&event, &Variables::new(&event))
        };
        for (one, other) in [("data.a", "{'y': [2.0], 'x': 1}"), ("data.?a.?x", "1")] {
            assert_eq!(key(one).unwrap().unwrap(), key(other).unwrap().unwrap(), "{one}");
        }
        for (one, other) in [("['a', 'b']", "['ab', '']"), ("[['a'], 'b']", "[['a', 'b']]"), ("true", "false")] {
            assert_ne!(key(one), key(other), "{one}");
        }
        for none in ["data.n", "''", "data.?missing"] {
            assert_eq!(key(none), Ok(None), "{none}");
        }
        assert!(key("data.missing").is_err());
    }
}
