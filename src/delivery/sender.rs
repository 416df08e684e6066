//! A trigger with everything that it needs to send.

use std::sync::{Arc, OnceLock};

use hyper_util::client::proxy::matcher::Matcher;
use rustls::RootCertStore;
use url::Url;

use super::egress::Egress;
use super::jwt::TokenIssuer;
use super::mask::Needles;
use super::request::{Attempt, Blueprint, Request};
use super::transport::Transport;
use crate::tls;
use crate::trigger::credentials::{Credentials, TlsMaterial, UsableSecret};
use crate::trigger::{Problem, Reason, Trigger};

/// What all triggers' requests share.
pub struct Outbound {
    pub egress: Egress,
    pub roots: Arc<RootCertStore>,
    pub proxies: Matcher,
    pub tokens: TokenIssuer,
}

pub struct Sender {
    pub trigger: Arc<Trigger>,
    pub credentials: Credentials,
    pub destination: Url,
    pub host_is_secret: bool,
    pub(super) transport: Arc<Transport>,
    outbound: Arc<Outbound>,
    needles: OnceLock<Needles>,
}

impl Sender {
    /// It keeps the connections of `previous`, unless the destination or the certificates have changed.
    pub fn new(
        trigger: Arc<Trigger>,
        find_secret: impl Fn(&str) -> Option<Arc<UsableSecret>>,
        outbound: Arc<Outbound>,
        previous: Option<&Self>,
    ) -> Result<Self, Problem> {
        let template = match (trigger.problems.first(), &trigger.request) {
            (None, Some(template)) => template,
            (problem, _) => {
                return Err(problem
                    .cloned()
                    .unwrap_or_else(|| Problem::new(Reason::InvalidTemplate, "spec.url", "it is not valid")));
            }
        };
        let credentials = Credentials::resolve(&trigger, template, find_secret)?;
        let (destination, host_is_secret) = template.destination(&credentials.secrets)?;
        let transport = match previous.filter(|previous| {
            previous.credentials.tls == credentials.tls && previous.destination.origin() == destination.origin()
        }) {
            Some(previous) => previous.transport.clone(),
            None => Transport::new(
                tls_config(&credentials.tls, &outbound)?,
                outbound.egress.clone(),
                &outbound.proxies,
                &destination,
            ),
        };
        Ok(Self { trigger, credentials, destination, host_is_secret, transport, outbound, needles: OnceLock::new() })
    }

    pub fn build(&self, attempt: &Attempt) -> Result<Request, String> {
        let template = self.trigger.request.as_ref().ok_or("the trigger is not valid")?;
        Blueprint {
            trigger: &self.trigger,
            template,
            credentials: &self.credentials,
            destination: &self.destination,
            tokens: &self.outbound.tokens,
        }
        .build(attempt)
    }

    /// The secrets that the templates use, in all their spellings, and a secret host by itself.
    pub(super) fn needles(&self) -> &Needles {
        let host = self.destination.host_str().filter(|_| self.host_is_secret).map(str::as_bytes);
        self.needles
            .get_or_init(|| Needles::encoded(self.credentials.secrets.values().map(|value| &value[..]).chain(host)))
    }
}

fn tls_config(material: &TlsMaterial, outbound: &Outbound) -> Result<rustls::ClientConfig, Problem> {
    let unusable =
        |field, cause| Problem::new(Reason::SecretUnavailable, field, format!("the Secret cannot be used: {cause}"));
    let roots = match &material.authorities {
        Some(pem) => Arc::new(tls::roots_from_pem(pem).map_err(|cause| unusable("spec.tls.caSecretRef", cause))?),
        None => outbound.roots.clone(),
    };
    let own = material.chain_and_key.as_ref().map(|(chain, key)| (&chain[..], &key[..]));
    tls::client_config(roots, own).map_err(|cause| unusable("spec.tls.clientSecretRef", cause))
}
