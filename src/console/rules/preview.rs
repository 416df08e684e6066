//! The request as it would go, and what is wrong with a manifest. No Secret is read for it.

use serde_json::{Value, json};

use super::summary::{items, text};
use crate::api::{SIGNING_KEY, WebhookTrigger};
use crate::delivery::rehearsal::{Rehearsal, mismatch};
use crate::event::{self, Event};
use crate::go::yaml::Document;
use crate::store::LoggedRequest;
use crate::trigger::Trigger;

/// The first that makes a URL of the template is used. Either is masked.
const STAND_INS: [&str; 2] = ["1234", "https://secret.invalid/"];

#[derive(Clone, Default)]
pub struct Sample {
    pub type_: String,
    pub data: String,
    pub is_test: bool,
}

#[derive(Default)]
pub struct Preview {
    /// Each of these starts with its field.
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
    /// What fails only for this sample.
    pub failure: Option<String>,
    pub sample_error: Option<String>,
    /// The type that the sample was given.
    pub event_type: String,
    /// Why the sample would not be sent.
    pub mismatch: Option<String>,
    pub request: Option<LoggedRequest>,
}

/// Data of the shape that the trigger's events have.
pub fn example_data(spec: &Value) -> String {
    let Some(resource) = items(&spec["resources"]).first() else { return r#"{"test": true}"#.to_owned() };
    let object = json!({"apiVersion": text(&resource["apiVersion"]), "kind": text(&resource["kind"]), "metadata": {"name": "example"}});
    let data = match spec["alert"].is_object() {
        true => json!({"operation": "Firing", "object": object, "oldObject": null}),
        false => json!({"operation": "Create", "object": object, "oldObject": null}),
    };
    format!("{data:#}")
}

pub fn of(manifest: &Value, sample: &Sample) -> Preview {
    let verdict = crate::manifest::judge(&Document { value: manifest.clone(), remarks: Vec::new() });
    let mut preview = Preview { errors: verdict.errors, warnings: verdict.warnings, ..Preview::default() };
    // A missing name or source does not keep the request from being shown.
    let lenient =
        || serde_json::from_value::<WebhookTrigger>(manifest.clone()).ok().map(|object| Trigger::validate(&object));
    let data = if sample.data.trim().is_empty() { example_data(&manifest["spec"]) } else { sample.data.clone() };
    preview.sample_error = event::json::validate(&data).err();
    if data.len() > event::MAX_EVENT_BYTES {
        preview.sample_error = Some("the data is over 1 MiB".to_owned());
    }
    let Some(trigger) = verdict.trigger.or_else(lenient).filter(|trigger| trigger.request.is_some()) else {
        return preview;
    };
    preview.event_type = match sample.type_.trim() {
        "" if sample.is_test && trigger.watches.is_empty() => "hookyard.test".to_owned(),
        "" => trigger.example_type(),
        given => given.to_owned(),
    };
    if preview.sample_error.is_some() {
        return preview;
    }
    let event = Event::new(uuid::Uuid::new_v4().to_string(), preview.event_type.clone(), "console".to_owned(), data);
    preview.mismatch = mismatch(&trigger, &event).filter(|_| !sample.is_test);
    for stand_in in STAND_INS {
        let keys = Rehearsal::keys(&trigger).filter(|key| *key != SIGNING_KEY);
        let secrets = keys.map(|key| (key.clone(), stand_in.into())).collect();
        let rehearsal = Rehearsal { trigger: &trigger, secrets, cluster_name: "", is_test: sample.is_test };
        match rehearsal.request(&event).flatten() {
            Ok(request) => return Preview { request: Some(request.logged), failure: None, ..preview },
            Err(cause) => preview.failure = Some(cause),
        }
    }
    preview
}

/// The line and the column, from 1, that a message names.
pub fn position(message: &str) -> Option<(usize, usize)> {
    let number_after = |word: &str| {
        let (_, rest) = message.split_once(word)?;
        rest[..rest.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(rest.len())].parse().ok()
    };
    number_after("line ").zip(number_after("column ")).filter(|(line, _)| *line > 0)
}
