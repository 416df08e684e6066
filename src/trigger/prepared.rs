//! A trigger whose Secrets have been found, so that it can send.

use std::sync::Arc;

use rustls::RootCertStore;
use url::Url;

use super::credentials::{Credentials, TlsMaterial, UsableSecret};
use super::{Problem, Reason, Trigger};
use crate::tls;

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
            credentials.tls.config(&Arc::new(RootCertStore::empty()))?;
        }
        Ok(Self { trigger, credentials, destination, host_is_secret })
    }

    /// Whether connections that were made for `other` will do.
    pub fn connects_like(&self, other: &Self) -> bool {
        self.credentials.tls == other.credentials.tls && self.destination.origin() == other.destination.origin()
    }
}

impl TlsMaterial {
    /// `public_roots` are trusted unless the trigger names its own authorities.
    pub fn config(&self, public_roots: &Arc<RootCertStore>) -> Result<rustls::ClientConfig, Problem> {
        let unusable = |field, cause| {
            Problem::new(Reason::SecretUnavailable, field, format!("the Secret cannot be used: {cause}"))
        };
        let roots = match &self.authorities {
            Some(pem) => Arc::new(tls::roots_from_pem(pem).map_err(|cause| unusable("spec.tls.caSecretRef", cause))?),
            None => public_roots.clone(),
        };
        let own = self.chain_and_key.as_ref().map(|(chain, key)| (&chain[..], &key[..]));
        tls::client_config(roots, own).map_err(|cause| unusable("spec.tls.clientSecretRef", cause))
    }
}
