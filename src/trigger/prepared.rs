//! A trigger whose Secrets have been found, so that it can send.

use std::sync::Arc;

use url::Url;

use super::credentials::{Credentials, TlsMaterial, UsableSecret};
use super::{Problem, Reason, Trigger};
use crate::tls::Trust;

pub struct Prepared {
    pub trigger: Arc<Trigger>,
    pub credentials: Credentials,
    pub destination: Url,
    pub host_is_secret: bool,
}

impl Prepared {
    pub fn new(
        trigger: Arc<Trigger>,
        find_secret: impl Fn(&str) -> Option<Arc<UsableSecret>>,
    ) -> Result<Self, Problem> {
        if let Some(problem) = trigger.problems.first() {
            return Err(problem.clone());
        }
        let invalid = || Problem::new(Reason::InvalidTemplate, "spec.url", "it is not valid");
        let template = trigger.request.as_ref().ok_or_else(invalid)?;
        let credentials = Credentials::resolve(&trigger, template, find_secret)?;
        let (destination, host_is_secret) = template.destination(&credentials.secrets)?;
        if credentials.tls != TlsMaterial::default() {
            credentials.tls.config(&Trust::default())?;
        }
        Ok(Self { trigger, credentials, destination, host_is_secret })
    }

    pub fn token_url(&self) -> Option<&Url> {
        self.credentials.token_request.as_ref().map(|request| &request.url)
    }

    /// Whether connections that were made for `other` will do.
    pub fn connects_like(&self, other: &Self) -> bool {
        self.credentials.tls == other.credentials.tls && self.destination.origin() == other.destination.origin()
    }
}

impl TlsMaterial {
    /// `common` is trusted unless the trigger names its own authorities.
    pub fn config(&self, common: &Trust) -> Result<rustls::ClientConfig, Problem> {
        self.config_with(if self.authorities.is_some() { Trust::default() } else { common.clone() })
    }

    /// `trust` is trusted beside the trigger's own authorities.
    pub fn config_with(&self, mut trust: Trust) -> Result<rustls::ClientConfig, Problem> {
        let unusable = |field, cause| {
            Problem::new(Reason::SecretUnavailable, field, format!("the Secret cannot be used: {cause}"))
        };
        if let Some(pem) = &self.authorities {
            trust = trust.and(pem).map_err(|cause| unusable("spec.tls.caSecretRef", cause))?;
        }
        let own = self.chain_and_key.as_ref().map(|(chain, key)| (&chain[..], &key[..]));
        trust.client_config(own).map_err(|cause| unusable("spec.tls.clientSecretRef", cause))
    }
}
