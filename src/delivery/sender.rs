//! A prepared trigger with its connections.

use std::sync::{Arc, OnceLock};

use hyper_util::client::proxy::matcher::Matcher;
use parking_lot::Mutex;

use super::egress::Egress;
use super::jwt::TokenIssuer;
use super::mask::Needles;
use super::request::{Attempt, Blueprint, Request};
use super::transport::Transport;
use crate::clock::Micros;
use crate::tls::Trust;
use crate::trigger::prepared::Prepared;

/// What all triggers' requests share.
pub struct Outbound {
    pub egress: Egress,
    pub trust: Trust,
    pub proxies: Matcher,
    pub tokens: TokenIssuer,
}

pub struct Sender {
    pub prepared: Arc<Prepared>,
    pub transport: Arc<Transport>,
    outbound: Arc<Outbound>,
    needles: OnceLock<Needles>,
    /// The store may not know of it yet, or did not when an open request was claimed.
    pub last_success_at: Mutex<Option<Micros>>,
}

impl Sender {
    /// It keeps the connections of `previous`, unless the destination or the certificates have changed.
    pub fn new(prepared: Arc<Prepared>, outbound: Arc<Outbound>, previous: Option<&Self>) -> Self {
        let transport = match previous.filter(|previous| previous.prepared.connects_like(&prepared)) {
            Some(previous) => previous.transport.clone(),
            None => {
                let tls = prepared.credentials.tls.config(&outbound.trust).map_err(|problem| problem.message);
                Transport::new(tls, outbound.egress.clone(), &outbound.proxies, &prepared.destination)
            }
        };
        Self { prepared, transport, outbound, needles: OnceLock::new(), last_success_at: Mutex::default() }
    }

    pub fn build(&self, attempt: &Attempt) -> Result<Request, String> {
        let Prepared { trigger, credentials, destination, .. } = &*self.prepared;
        let template = trigger.request.as_ref().ok_or("the trigger is not valid")?;
        Blueprint { trigger, template, credentials, destination, tokens: &self.outbound.tokens }.build(attempt)
    }

    /// The secrets that the templates use, in all their spellings, and a secret host by itself.
    pub fn needles(&self) -> &Needles {
        let Prepared { credentials, destination, host_is_secret, .. } = &*self.prepared;
        let host = destination.host_str().filter(|_| *host_is_secret).map(str::as_bytes);
        self.needles.get_or_init(|| Needles::encoded(credentials.secrets.values().map(|value| &value[..]).chain(host)))
    }
}
