//! A prepared trigger with its connections.

use std::sync::{Arc, OnceLock};

use http::StatusCode;
use parking_lot::Mutex;

use super::mask::Needles;
use super::outbound::Outbound;
use super::request::{Attempt, Blueprint, Request};
use super::token_source::TokenSource;
use super::transport::{Answer, Deadline, Failure, Reading, Transport};
use crate::clock::Micros;
use crate::trigger::prepared::Prepared;

pub struct Sender {
    pub prepared: Arc<Prepared>,
    pub token_source: Option<Arc<TokenSource>>,
    transport: Arc<Transport>,
    outbound: Arc<Outbound>,
    needles: OnceLock<Needles>,
    /// The store may not know of it yet, or did not when an open request was claimed.
    pub last_success_at: Mutex<Option<Micros>>,
}

impl Sender {
    /// It keeps the connections of `previous`, unless the destination or the certificates have changed.
    pub fn new(
        prepared: Arc<Prepared>,
        outbound: Arc<Outbound>,
        previous: Option<&Self>,
        token_source: Option<Arc<TokenSource>>,
    ) -> Self {
        let transport = match previous.filter(|previous| previous.prepared.connects_like(&prepared)) {
            Some(previous) => previous.transport.clone(),
            None => {
                let tls = prepared.credentials.tls.config(&outbound.trust).map_err(|problem| problem.message);
                Transport::new(tls, outbound.egress.clone(), &outbound.proxies, &prepared.destination)
            }
        };
        Self {
            prepared,
            token_source,
            transport,
            outbound,
            needles: OnceLock::new(),
            last_success_at: Mutex::default(),
        }
    }

    pub fn build(&self, attempt: &Attempt) -> Result<Request, String> {
        let Prepared { trigger, credentials, destination, .. } = &*self.prepared;
        let template = trigger.request.as_ref().ok_or("the trigger is not valid")?;
        let Outbound { tokens, cluster_name, .. } = &*self.outbound;
        Blueprint { trigger, template, credentials, destination, tokens, cluster_name }.build(attempt)
    }

    /// With OAuth2, a request that gets 401 is made once more, with another token.
    pub async fn send(&self, request: &mut Request, deadline: Deadline, reading: Reading) -> Result<Answer, Failure> {
        let Some(source) = &self.token_source else { return self.transport.send(request, deadline, reading).await };
        let authorized = async {
            let token = source.token(deadline).await.map_err(Failure::Other)?;
            request.set_bearer(&token.value);
            let answer = self.transport.send(request, deadline, reading).await?;
            if answer.status != StatusCode::UNAUTHORIZED {
                return Ok(answer);
            }
            request.set_bearer(&source.replace(&token, deadline).await.map_err(Failure::Other)?.value);
            self.transport.send(request, deadline, reading).await
        };
        Box::pin(authorized).await
    }

    /// The secrets that the templates use, in all their spellings, and a secret host by itself.
    pub fn needles(&self) -> &Needles {
        let Prepared { credentials, destination, host_is_secret, .. } = &*self.prepared;
        let host = destination.host_str().filter(|_| *host_is_secret).map(str::as_bytes);
        self.needles.get_or_init(|| Needles::encoded(credentials.secrets.values().map(|value| &value[..]).chain(host)))
    }
}
