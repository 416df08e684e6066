//! Finding the triggers in manifests, and judging them as the API server and the operator would.

mod files;
mod metadata;
mod schema;

use serde_json::Value;

pub use files::documents_in;

use crate::api::{self, WebhookTrigger};
use crate::go::yaml::{Document, Oddity, Remark};
use crate::template::Secrets;
use crate::trigger::{Reason, RequestTemplate, Trigger, warning};

/// The documents of a YAML or JSON file that are meant to be triggers, those in lists included.
pub fn triggers_in(bytes: &[u8]) -> Result<Vec<Document>, String> {
    Ok(documents_in(bytes)?.into_iter().filter(|document| is_meant_as_trigger(&document.value)).collect())
}

/// A misspelt kind or version still counts, so that it is reported rather than passed over.
fn is_meant_as_trigger(document: &Value) -> bool {
    let (version, kind) =
        (document["apiVersion"].as_str().unwrap_or_default(), document["kind"].as_str().unwrap_or_default());
    let group = version.split('/').next().unwrap_or_default();
    let ours = strsim::osa_distance(crate::text::clip(group, 64), api::GROUP) <= 3;
    (ours && !["FailedDelivery", "DeliveryQuery"].contains(&kind)) || (kind == "WebhookTrigger" && !group.contains('.'))
}

pub struct Verdict {
    /// Present if there are no errors.
    pub trigger: Option<Trigger>,
    /// Each starts with its field.
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
}

pub fn judge(Document { value, remarks }: &Document) -> Verdict {
    let (mut document, mut errors, mut warnings) = (value.clone(), Vec::new(), Vec::new());
    for Remark { path, line, oddity } in remarks {
        let path = path.trim_start_matches('.');
        match oddity {
            Oddity::UnknownTag => errors.push(format!("{path}: line {line}: {}", files::TAG_HINT)),
            Oddity::RepeatedKey => {
                warnings.push(format!("{path}: line {line}: the key is there twice, and the last counts"))
            }
        }
    }
    errors.extend(schema::check(&mut document));
    errors.extend(metadata::check(&value["metadata"]));
    let object = serde_path_to_error::deserialize::<_, WebhookTrigger>(&document);
    if let (Err(error), true) = (&object, errors.is_empty()) {
        errors.push(format!("{}: {}", error.path(), error.inner()));
    }
    let trigger = object.ok().map(|object| {
        warnings.extend(warning::of_spec(&object.spec).into_iter().map(|warning| warning.message));
        Trigger::validate(&object)
    });
    if let Some(trigger) = &trigger {
        // The schema and the operator can both object to one field.
        let said = |message: &String, errors: &[String]| {
            errors.iter().any(|error| message.split(':').next().is_some_and(|field| error.starts_with(field)))
        };
        let more: Vec<String> = trigger
            .problems
            .iter()
            .map(|problem| problem.message.clone())
            .chain(secret_problems(trigger))
            .filter(|message| !said(message, &errors))
            .collect();
        errors.extend(more);
        let failure = trigger.request.as_ref().and_then(|request| request.body_failure(&stand_ins(request)));
        warnings.extend(failure.map(|cause| format!("spec.payloadTemplate: for an event with no data, {cause}")));
    }
    Verdict { trigger: trigger.filter(|_| errors.is_empty()), errors, warnings }
}

fn stand_ins(request: &RequestTemplate) -> Secrets {
    request
        .templates()
        .flat_map(|(_, template)| &template.uses().secret_keys)
        .map(|key| (key.clone(), "1234".into()))
        .collect()
}

/// What is wrong with the use of secrets, whatever the Secrets hold.
fn secret_problems(trigger: &Trigger) -> Vec<String> {
    let (Some(request), names) = (&trigger.request, &trigger.secret_names) else { return Vec::new() };
    let mut problems = Vec::new();
    for (field, template) in request.templates() {
        for key in &template.uses().secret_keys {
            let could_be_there = match (key.split_once('/'), &names.signing) {
                (Some((name, _)), signing) => {
                    names.referenced.iter().chain(signing.secret_name()).any(|known| known == name)
                }
                (None, crate::trigger::Signing::Own(_)) => true,
                (None, signing) => {
                    !names.referenced.is_empty() || (key == api::SIGNING_KEY && signing.secret_name().is_some())
                }
            };
            problems
                .extend((!could_be_there).then(|| {
                    format!("{field}: no Secret can have the key {key:?}: add its Secret to spec.secretRefs")
                }));
        }
    }
    problems.extend(
        request
            .destination(&stand_ins(request))
            .err()
            .filter(|problem| problem.reason == Reason::InvalidTemplate)
            .map(|problem| problem.message),
    );
    problems
}
