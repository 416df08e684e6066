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
    ignored.map(|(name, _)| Warning { reason: "HeaderIgnored", message: message(name) }).collect()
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
