//! What works, and is probably not what was meant.

use super::prepared::Prepared;
use super::request::RESERVED_HEADERS;
use crate::api::WebhookTriggerSpec;

const SIGNATURE_HEADERS: [&str; 3] = ["webhook-id", "webhook-timestamp", "webhook-signature"];

#[derive(Clone, Debug, PartialEq)]
pub struct Warning {
    /// For its Event.
    pub reason: &'static str,
    pub message: String,
}

pub fn of_spec(spec: &WebhookTriggerSpec) -> Vec<Warning> {
    let signs = spec.signing.as_ref().is_none_or(|signing| signing.disabled != Some(true));
    let is_ignored = |name: &str| {
        RESERVED_HEADERS.contains(&name)
            || (signs && SIGNATURE_HEADERS.contains(&name))
            || (spec.oauth2.is_some() && name == "authorization")
    };
    let ignored = spec.headers.iter().flatten().filter(|(name, _)| is_ignored(&name.to_ascii_lowercase()));
    let message = |name| format!("spec.headers[{name}]: Hookyard sets this header itself, so this value is ignored");
    ignored
        .map(|(name, _)| Warning { reason: "HeaderIgnored", message: message(name) })
        .chain(of_empty_expressions(spec))
        .collect()
}

fn of_empty_expressions(spec: &WebhookTriggerSpec) -> impl Iterator<Item = Warning> {
    let rules = spec.response.as_ref();
    let expressions = [
        ("filter", "every event is sent", spec.filter.as_ref()),
        ("oncePer.key", "the subject is the key", spec.once_per.as_ref().and_then(|once| once.key.as_ref())),
        ("response.successWhen", "the status decides", rules.and_then(|rules| rules.success_when.as_ref())),
        ("response.retryWhen", "the status decides", rules.and_then(|rules| rules.retry_when.as_ref())),
    ];
    expressions.into_iter().filter(|(.., source)| source.is_some_and(|source| source.trim().is_empty())).map(|(field, effect, _)| {
        let message = format!(
            "spec.{field}: it is empty, so {effect}. If you wrote one that starts with !, YAML has taken it for a tag: put it in quotes"
        );
        Warning { reason: if field == "filter" { "EmptyFilter" } else { "EmptyExpression" }, message }
    })
}

pub fn of_secrets(Prepared { trigger, credentials, .. }: &Prepared) -> Vec<Warning> {
    let mut warnings = Vec::new();
    for key in &credentials.keys_with_newline {
        let message = format!(
            "the key {key} ends in a newline, which is part of the key: if the receiver's has none, signatures will not match"
        );
        warnings.push(Warning { reason: "KeyEndsInNewline", message });
    }
    let body = trigger.request.iter().flat_map(|request| &request.body);
    for key in body.flat_map(|body| &body.uses().untrimmed_keys) {
        if credentials.secrets.get(key).is_some_and(|value| value.ends_with(b"\n")) {
            let message = format!(
                "spec.payloadTemplate: the secret {key} ends in a newline, which goes into the body: write {{{{ secret {key:?} | trim }}}}"
            );
            warnings.push(Warning { reason: "SecretEndsInNewline", message });
        }
    }
    warnings
}
