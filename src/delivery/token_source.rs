//! One trigger's OAuth2 tokens. One request asks for a token, and all others share what comes of that.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, Method, header};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::mask::{Needles, hide};
use super::outbound::Outbound;
use super::request::{Request, USER_AGENT};
use super::token::Token;
use super::transport::{Deadline, Failure, Reading, Transport};
use crate::text::clip;
use crate::trigger::credentials::{Credentials, TlsMaterial};
use crate::trigger::oauth2::TokenRequest;

/// A failure stands for this long, and a receiver that refuses every token causes no more than one request in it.
const ASK_EVERY: Duration = Duration::from_secs(1);
/// So many of the last tokens are masked, as a receiver can echo an earlier request.
const MASKED_TOKENS: usize = 3;

pub struct TokenSource {
    request: TokenRequest,
    tls: TlsMaterial,
    outbound: Arc<Outbound>,
    /// Held while the endpoint is asked.
    asking: tokio::sync::Mutex<Asked>,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Asked {
    failure: Option<(Instant, String)>,
    /// When a refusal last caused a request.
    after_refusal: Option<Instant>,
}

#[derive(Default)]
struct Known {
    current: Option<Arc<Token>>,
    latest: VecDeque<Arc<Token>>,
    needles: Option<Arc<Needles>>,
}

impl TokenSource {
    /// `None` for a trigger with no OAuth2. It is `previous`, if the tokens of that one will do.
    pub fn of(credentials: &Credentials, outbound: &Arc<Outbound>, previous: Option<Arc<Self>>) -> Option<Arc<Self>> {
        let (request, tls) = (credentials.token_request.as_deref()?, &credentials.tls);
        previous.filter(|previous| previous.request == *request && previous.tls == *tls).or_else(|| {
            let (request, tls, outbound) = (request.clone(), tls.clone(), outbound.clone());
            Some(Arc::new(Self { request, tls, outbound, asking: Default::default(), known: Default::default() }))
        })
    }

    /// The error is masked.
    pub async fn token(&self, deadline: Deadline) -> Result<Arc<Token>, String> {
        let is_fresh = |token: &Arc<Token>| Instant::now() < token.renew_at;
        let Some(old) = self.current() else {
            let mut asked = self.turn(deadline).await?;
            return match self.current() {
                Some(token) => Ok(token),
                None => self.ask(&mut asked, deadline).await,
            };
        };
        if is_fresh(&old) {
            return Ok(old);
        }
        // The old one still works, so nobody waits for the new one, and the request that asks keeps half of its time.
        let Ok(mut asked) = self.asking.try_lock() else { return Ok(old) };
        let sooner = Deadline::after(deadline.timeout / 2);
        match self.current().filter(is_fresh) {
            Some(token) => Ok(token),
            None => self.ask(&mut asked, sooner).await.or_else(|cause| self.current().ok_or(cause)),
        }
    }

    /// Another token than one that the receiver has refused.
    pub async fn replace(&self, refused: &Arc<Token>, deadline: Deadline) -> Result<Arc<Token>, String> {
        self.known.lock().current.take_if(|current| Arc::ptr_eq(current, refused));
        let mut asked = self.turn(deadline).await?;
        if let Some(token) = self.current() {
            return Ok(token);
        }
        if let Some(allowed) =
            asked.after_refusal.map(|last| last + ASK_EVERY).filter(|allowed| *allowed + ASK_EVERY < deadline.at)
        {
            sleep_until(allowed).await;
        }
        let token = self.ask(&mut asked, deadline).await?;
        asked.after_refusal = Some(Instant::now());
        Ok(token)
    }

    /// The client's secret and the last tokens.
    pub fn needles(&self) -> Arc<Needles> {
        let Known { latest, needles, .. } = &mut *self.known.lock();
        let secrets = self.request.secret_values.iter().map(Vec::as_slice);
        let values = secrets.chain(latest.iter().map(|token| token.value.as_bytes()));
        needles.get_or_insert_with(|| Arc::new(Needles::encoded(values))).clone()
    }

    /// For a trigger that has gone idle: frees what can be made again. Returns whether there is a token to keep.
    pub fn shrink(&self) -> bool {
        self.known.lock().needles = None;
        self.current().is_some()
    }

    fn current(&self) -> Option<Arc<Token>> {
        self.known.lock().current.clone().filter(|token| Instant::now() < token.expires_at)
    }

    async fn turn(&self, deadline: Deadline) -> Result<tokio::sync::MutexGuard<'_, Asked>, String> {
        timeout_at(deadline.at, self.asking.lock()).await.map_err(|_| self.describe(&deadline.describe()))
    }

    async fn ask(&self, asked: &mut Asked, deadline: Deadline) -> Result<Arc<Token>, String> {
        if let Some((_, cause)) = asked.failure.as_ref().filter(|(at, _)| at.elapsed() < ASK_EVERY) {
            return Err(cause.clone());
        }
        let fetched = Box::pin(self.fetch(deadline)).await.map(Arc::new).map_err(|cause| self.describe(&cause));
        asked.failure = fetched.as_ref().err().map(|cause| (Instant::now(), cause.clone()));
        let token = fetched?;
        let mut known = self.known.lock();
        known.current = Some(token.clone());
        known.latest.push_front(token.clone());
        known.latest.truncate(MASKED_TOKENS);
        known.needles = None;
        Ok(token)
    }

    async fn fetch(&self, deadline: Deadline) -> Result<Token, String> {
        let (Outbound { egress, trust, proxies, .. }, TokenRequest { url, form, authorization, .. }) =
            (&*self.outbound, &self.request);
        let mut request = Request { body: form.clone().into(), ..Request::bare(Method::POST, url.clone()) };
        for (name, value) in [
            (header::USER_AGENT, Some(USER_AGENT)),
            (header::CONTENT_TYPE, Some("application/x-www-form-urlencoded")),
            (header::ACCEPT, Some("application/json")),
            (header::AUTHORIZATION, authorization.as_deref()),
        ] {
            request.headers.extend(value.and_then(|value| Some((name, HeaderValue::from_str(value).ok()?))));
        }
        // A receiver with a private authority often has a public identity provider.
        let tls = self.tls.config_with(trust.clone()).map_err(|problem| problem.message);
        let (transport, asked_at) = (Transport::new(tls, egress.clone(), proxies, url), Instant::now());
        match transport.send(&request, deadline, Reading::Whole).await {
            Ok(answer) => Token::read(&answer, asked_at),
            Err(Failure::Blocked(blocked)) => Err(blocked.to_string()),
            Err(Failure::Other(cause)) => Err(cause),
        }
    }

    fn describe(&self, cause: &str) -> String {
        let shown = clip(cause, 300);
        format!("cannot get an OAuth2 token: {}", hide(shown.as_bytes(), &[&self.needles()], shown.len() < cause.len()))
    }
}
