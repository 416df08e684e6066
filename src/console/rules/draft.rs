//! A trigger while it is in the editor, and which field each of its errors belongs to.

use serde_json::Value;

use super::form::{Form, HEADERS, RESOURCES, SCHEDULES};
use super::manifest::Change;
use super::preview::{Preview, Sample};
use super::summary::text;

/// The start of an error, and the field that it goes under. The first that fits counts.
#[rustfmt::skip]
const FIELDS: [(&str, &str); 16] = [
    ("metadata.namespace", "namespace"), ("metadata.name", "name"), ("spec.description", "description"), ("spec.eventTypes", "eventTypes"),
    ("spec.resources", "resources"), ("spec.schedules", "schedules"), ("spec.filter", "filter"), ("spec.url", "url"), ("spec.method", "method"),
    ("spec.headers[content-type]", "contentType"), ("spec.headers", "headers"), ("spec.payloadTemplate", "payloadTemplate"),
    ("spec.secretRefs", "secretRefs"), ("spec.retry", "retries"), ("spec.history", "history"), ("spec: a trigger needs a source", "eventTypes"),
];

#[derive(Default)]
pub struct Draft {
    pub form: Form,
    /// The manifest that the form started from, and the one that it makes.
    pub original: Value,
    pub manifest: Value,
    /// Empty for a new trigger.
    pub uid: String,
    /// The tool that manages it, or nothing.
    pub manager: String,
    pub sample: Sample,
    pub sample_note: Option<String>,
    pub recent: Vec<Recent>,
    pub preview: Preview,
    /// Until the user asks for a dry run, a field that is still empty is no error.
    pub shows_all_errors: bool,
    pub refusal: Option<String>,
    pub outcome: Outcome,
}

pub struct Recent {
    pub delivery_id: String,
    pub event_type: String,
    pub time: String,
}

#[derive(Default, PartialEq)]
pub enum Outcome {
    #[default]
    Untried,
    Passed,
    Refused(String),
    /// By another's edit, which made these changes.
    Overtaken(Vec<Change>),
}

pub fn field_of(error: &str) -> Option<&'static str> {
    let starts_with = |start: &str| error.get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start));
    FIELDS.iter().find(|(start, _)| starts_with(start)).map(|(_, field)| *field)
}

impl Draft {
    pub fn is_new(&self) -> bool {
        self.uid.is_empty()
    }

    pub fn name(&self) -> &str {
        text(&self.manifest["metadata"]["name"])
    }

    pub fn namespace(&self) -> &str {
        text(&self.manifest["metadata"]["namespace"])
    }

    /// What is wrong elsewhere cannot be mended here, and is left to the dry run.
    pub fn has_errors(&self) -> bool {
        self.namespace().is_empty() || self.preview.errors.iter().any(|error| field_of(error).is_some())
    }

    pub fn value(&self, name: &str) -> &str {
        match name {
            "name" => self.name(),
            "namespace" => self.namespace(),
            _ => self.form.get(name),
        }
    }

    pub fn errors(&self, name: &str) -> Vec<&str> {
        let is_rows = [RESOURCES, SCHEDULES, HEADERS].iter().any(|rows| rows.name == name);
        let is_due = self.shows_all_errors || is_rows || !self.value(name).is_empty();
        let all = self.preview.errors.iter().chain(&self.preview.failure);
        all.filter(|error| is_due && field_of(error) == Some(name)).map(String::as_str).collect()
    }
}
