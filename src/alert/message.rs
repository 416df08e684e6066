//! What an alert has to say, and the event that says it.

use serde::{Deserialize, Serialize};

use crate::clock::{self, Micros};
use crate::event::Event;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    Firing,
    Resolved,
}

impl Operation {
    pub fn event_type(self) -> &'static str {
        match self {
            Self::Firing => "hookyard.alert.firing",
            Self::Resolved => "hookyard.alert.resolved",
        }
    }

    pub fn of_type(type_: &str) -> Option<Self> {
        [Self::Firing, Self::Resolved].into_iter().find(|operation| operation.event_type() == type_)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Message {
    pub operation: Operation,
    pub since: Micros,
    /// How many reminders there have been, this one included.
    pub repeat: i64,
}

impl Message {
    /// `object` is JSON.
    pub fn event(self, id: String, source: &str, subject: &str, object: &str) -> Event {
        let (Self { operation, repeat, .. }, since) = (self, clock::format(self.since));
        let data = format!(
            r#"{{"operation":"{operation:?}","object":{object},"oldObject":null,"since":"{since}","repeat":{repeat}}}"#
        );
        let event = Event::new(id, operation.event_type().to_owned(), source.to_owned(), data);
        Event { subject: Some(subject.to_owned()), ..event }
    }
}

/// A kind that has alerts. Its serde form is part of the store's format.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
pub struct Origin {
    pub api_version: String,
    pub kind: String,
    /// The events' `source`.
    pub path: String,
}

impl Origin {
    pub fn group(&self) -> &str {
        self.api_version.split_once('/').map_or("", |(group, _)| group)
    }

    /// The same for all its versions.
    pub fn key(&self) -> String {
        format!("{}/{}", self.group(), self.kind)
    }
}
