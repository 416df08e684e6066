//! The request that a trigger would make, with no cluster. `hookyard render` and the console's preview share this.

use bytes::Bytes;
use http::HeaderName;

use super::jwt::{self, TokenIssuer};
use super::request::{Attempt, Blueprint, Request};
use crate::api::{ENDPOINT_ID_KEY, SIGNING_KEY, SigningAlgorithm};
use crate::clock;
use crate::event::Event;
use crate::filter::Variables;
use crate::signing::{Key, Signer, generate_key};
use crate::template::Secrets;
use crate::trigger::credentials::Credentials;
use crate::trigger::{FilterState, Trigger};

const STAND_IN: &str = "stand-in";

pub struct Rehearsal<'a> {
    pub trigger: &'a Trigger,
    /// By the keys that templates write. A stand-in signs unless `SIGNING_SECRET` is among them.
    pub secrets: Secrets,
    pub cluster_name: &'a str,
    pub is_test: bool,
}

/// Why the trigger would not send the event.
pub fn mismatch(trigger: &Trigger, event: &Event) -> Option<String> {
    if !trigger.takes_type(&event.type_) {
        return Some(format!("the trigger does not take events of type {}", event.type_));
    }
    let FilterState::Compiled(filter) = &trigger.filter else { return None };
    match filter.matches(&Variables::new(event)) {
        Ok(matched) => (!matched).then(|| "the filter is false".to_owned()),
        Err(error) => Some(format!("the filter failed: {error}")),
    }
}

/// A header's name as HTTP/1.1 has it on the wire.
pub fn wire_name(name: &HeaderName) -> String {
    name.as_str().split_inclusive('-').map(|word| word[..1].to_ascii_uppercase() + &word[1..]).collect()
}

impl Rehearsal<'_> {
    fn secret(&self, written: &str) -> Option<Bytes> {
        let key = written.rsplit('/').next().unwrap_or(written);
        let given = self.secrets.get(written).or(self.secrets.get(key)).cloned();
        given.or((key == SIGNING_KEY).then_some(Bytes::from_static(STAND_IN.as_bytes())))
    }

    /// The keys that its templates use.
    pub fn keys(trigger: &Trigger) -> impl Iterator<Item = &String> {
        trigger
            .request
            .iter()
            .flat_map(|request| request.templates())
            .flat_map(|(_, template)| &template.uses().secret_keys)
    }

    pub fn missing_secret(&self) -> Option<&String> {
        Self::keys(self.trigger).find(|key| self.secret(key).is_none())
    }

    fn signer(&self) -> Result<Signer, String> {
        let algorithm = self.trigger.signing_algorithm;
        let key = match self.secrets.get(SIGNING_KEY) {
            Some(given) => given.clone(),
            None if algorithm == SigningAlgorithm::Ed25519 => generate_key(algorithm).into(),
            None => STAND_IN.into(),
        };
        let endpoint_id = self.secrets.get(ENDPOINT_ID_KEY).map_or(STAND_IN.as_bytes(), |id| id);
        let current = Key::new(algorithm, &key, endpoint_id).map_err(|cause| format!("{SIGNING_KEY}: {cause}"))?;
        Ok(Signer { current, previous: None })
    }

    /// The inner error is one that would make the delivery `RenderFailed`.
    pub fn request(&self, event: &Event) -> Result<Result<Request, String>, String> {
        let Self { trigger, cluster_name, is_test, .. } = *self;
        let template = trigger.request.as_ref().ok_or("the trigger is not valid")?;
        let credentials = Credentials {
            secrets: Self::keys(trigger).filter_map(|key| Some((key.clone(), self.secret(key)?))).collect(),
            signer: trigger.secret_names.signing.secret_name().map(|_| self.signer()).transpose()?,
            ..Credentials::default()
        };
        let (destination, _) = template.destination(&credentials.secrets).map_err(|problem| problem.message)?;
        let tokens = TokenIssuer::new(&jwt::generate_key()?, "hookyard".to_owned(), "default".to_owned())?;
        let delivery_id = &uuid::Uuid::new_v4().to_string();
        let attempt = Attempt { event, delivery_id, number: 1, timestamp: clock::now() / clock::SECOND, test: is_test };
        let blueprint = Blueprint {
            trigger,
            template,
            credentials: &credentials,
            destination: &destination,
            tokens: &tokens,
            cluster_name,
        };
        let mut built = blueprint.build(&attempt);
        if let (Ok(request), Some(_)) = (&mut built, &trigger.oauth2) {
            request.set_bearer(STAND_IN);
        }
        Ok(built)
    }
}
