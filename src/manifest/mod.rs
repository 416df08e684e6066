//! Finding the triggers in manifests, and judging them as the API server and the operator would.

mod schema;

use serde_json::Value;

use crate::api::{self, WebhookTrigger};
use crate::template::Secrets;
use crate::trigger::{Reason, RequestTemplate, Trigger, warning};

/// The documents of a YAML or JSON file that are meant to be triggers, those in lists included.
pub fn triggers_in(bytes: &[u8]) -> Result<Vec<Value>, String> {
    Ok(documents_in(bytes)?.into_iter().filter(is_meant_as_trigger).collect())
}

/// All of a file's documents that are not empty, with lists taken apart.
pub fn documents_in(bytes: &[u8]) -> Result<Vec<Value>, String> {
    let text = crate::text::decode(bytes, None)?;
    // Joining files can leave a byte-order mark at the start of any document.
    let text = text.replace("\n\u{FEFF}", "\n");
    let as_json = text
        .trim_start()
        .starts_with(['{', '['])
        .then(|| serde_json::Deserializer::from_str(&text).into_iter().collect::<Result<Vec<Value>, _>>());
    let mut documents = match as_json {
        Some(Ok(documents)) => documents,
        _ => crate::stack::parse(|| yaml(&text))??,
    };
    documents.reverse();
    let mut found = Vec::new();
    while let Some(mut document) = documents.pop() {
        let is_list =
            document["kind"].as_str().is_some_and(|kind| kind.ends_with("List")) && document["items"].is_array();
        match if is_list { document["items"].take() } else { document } {
            Value::Array(items) => documents.extend(items.into_iter().rev()),
            Value::Null => {}
            document => found.push(document),
        }
    }
    Ok(found)
}

fn yaml(text: &str) -> Result<Vec<Value>, String> {
    let mut options = serde_saphyr::Options::default();
    options.with_snippet = false;
    if let Some(budget) = &mut options.budget {
        // The file's size is limited already. A rendered repository has more of these than the defaults allow.
        (budget.max_documents, budget.max_nodes, budget.max_events, budget.max_depth) =
            (100_000, 10_000_000, 30_000_000, 200);
    }
    serde_saphyr::from_multiple_with_options(text, options).map_err(|error| {
        format!("not valid YAML: {}", error.render_with_formatter(&serde_saphyr::UserMessageFormatter))
    })
}

/// A misspelt kind or version still counts, so that it is reported rather than passed over.
fn is_meant_as_trigger(document: &Value) -> bool {
    let (version, kind) =
        (document["apiVersion"].as_str().unwrap_or_default(), document["kind"].as_str().unwrap_or_default());
    let group = version.split('/').next().unwrap_or_default();
    let ours = strsim::osa_distance(crate::text::clip(group, 64), api::GROUP) <= 3;
    (ours && kind != "FailedDelivery") || (kind == "WebhookTrigger" && !group.contains('.'))
}

pub struct Verdict {
    /// Present if there are no errors.
    pub trigger: Option<Trigger>,
    /// Each starts with its field.
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
}

pub fn judge(document: &Value) -> Verdict {
    let mut document = document.clone();
    let mut errors = schema::check(&mut document);
    let mut warnings = Vec::new();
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
