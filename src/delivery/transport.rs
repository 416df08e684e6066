//! One trigger's HTTP connections. Triggers share none, so a hung one cannot use up another's HTTP/2 streams.

use std::cell::Cell;
use std::error::Error;
use std::io::ErrorKind;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::{HeaderMap, StatusCode};
use hyper_util::client::proxy::matcher::Matcher;
use reqwest::Client;
use tokio::time::{Instant, timeout_at};
use url::Url;

use super::egress::{Blocked, Egress};
use super::mask::MAX_RESPONSE_BYTES;
use super::request::Request;

/// A connection is closed when it has not been used for this long.
pub const IDLE_LIMIT: Duration = Duration::from_secs(60);
/// The status is known by then, so a slow body is not worth a place among the open requests.
const BODY_PATIENCE: Duration = Duration::from_secs(1);

tokio::task_local! {
    /// Whether the request in hand opened its own connection.
    static DIALLED: Cell<bool>;
}

pub struct Transport {
    tls: Result<rustls::ClientConfig, String>,
    egress: Egress,
    proxied: bool,
    pooled: OnceLock<Result<Client, String>>,
    unpooled: OnceLock<Result<Client, String>>,
}

pub struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    /// The body was longer, slower, or cut off.
    pub truncated: bool,
}

#[derive(Debug)]
pub enum Failure {
    Blocked(Blocked),
    /// The text never has the URL, but may have its host.
    Other(String),
}

impl Transport {
    pub fn new(
        tls: Result<rustls::ClientConfig, String>,
        egress: Egress,
        proxies: &Matcher,
        destination: &Url,
    ) -> Arc<Self> {
        let origin = destination.origin().ascii_serialization().parse();
        let proxied = origin.is_ok_and(|origin| proxies.intercept(&origin).is_some());
        Arc::new(Self { tls, egress, proxied, pooled: OnceLock::new(), unpooled: OnceLock::new() })
    }

    fn client(&self, pooled: bool) -> Result<&Client, Failure> {
        let build = || {
            let note_dial = tower::util::MapResponseLayer::new(|connection| {
                let _ = DIALLED.try_with(|dialled| dialled.set(true));
                connection
            });
            let builder = Client::builder()
                .tls_backend_preconfigured(self.tls.clone()?)
                .redirect(reqwest::redirect::Policy::none())
                .connector_layer(note_dial)
                .connect_timeout(Duration::from_secs(120))
                .http1_title_case_headers()
                .http2_keep_alive_interval(Duration::from_secs(10))
                .pool_idle_timeout(IDLE_LIMIT)
                .pool_max_idle_per_host(if pooled { usize::MAX } else { 0 });
            // Through a proxy the only host dialled is the proxy, which an administrator chose.
            let builder = if self.proxied { builder } else { builder.no_proxy().dns_resolver(self.egress.clone()) };
            builder.build().map_err(|error| crate::text::causes(&error))
        };
        let slot = if pooled { &self.pooled } else { &self.unpooled };
        slot.get_or_init(build).as_ref().map_err(|cause| Failure::Other(cause.clone()))
    }

    pub async fn send(&self, request: &Request, timeout: Duration) -> Result<Answer, Failure> {
        let deadline = Instant::now() + timeout;
        let timed_out = |_| Failure::Other(format!("timeout: no answer within {timeout:?}"));
        let mut response = timeout_at(deadline, self.exchange(request)).await.map_err(timed_out)??;
        let mut answer = Answer {
            status: response.status(),
            headers: std::mem::take(response.headers_mut()),
            body: Vec::new(),
            truncated: true,
        };
        let deadline = deadline.min(Instant::now() + BODY_PATIENCE);
        while answer.body.len() <= MAX_RESPONSE_BYTES {
            match timeout_at(deadline, response.chunk()).await {
                Ok(Ok(Some(chunk))) => answer.body.extend(chunk.iter().take(MAX_RESPONSE_BYTES + 1)),
                ended => {
                    answer.truncated = !matches!(ended, Ok(Ok(None)));
                    break;
                }
            }
        }
        answer.body.truncate(MAX_RESPONSE_BYTES);
        Ok(answer)
    }

    async fn exchange(&self, request: &Request) -> Result<reqwest::Response, Failure> {
        // A proxy resolves the name itself, so this lookup is the only check that can be made.
        let checked =
            if self.proxied { self.egress.check(&request.url).await } else { self.egress.check_literal(&request.url) };
        checked.map_err(Failure::Blocked)?;
        let pooled = self.client(true)?;
        let first = async { (pooled.execute(outgoing(request)).await, DIALLED.with(Cell::get)) };
        let sent = match DIALLED.scope(Cell::new(false), first).await {
            // The receiver had closed an idle connection. That is not its answer, so it costs no retry.
            (Err(error), false) if was_closed(&error) => Box::pin(self.client(false)?.execute(outgoing(request))).await,
            (sent, _) => sent,
        };
        sent.map_err(failure)
    }
}

fn outgoing(request: &Request) -> reqwest::Request {
    let mut outgoing = reqwest::Request::new(request.method.clone(), request.url.clone());
    *outgoing.headers_mut() = request.headers.clone();
    *outgoing.body_mut() = (!request.body.is_empty()).then(|| request.body.clone().into());
    outgoing
}

fn chain<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |error| (*error).source())
}

fn was_closed(error: &reqwest::Error) -> bool {
    let kinds =
        [ErrorKind::ConnectionReset, ErrorKind::ConnectionAborted, ErrorKind::BrokenPipe, ErrorKind::UnexpectedEof];
    let closed = |cause: &(dyn Error + 'static)| {
        cause
            .downcast_ref::<hyper::Error>()
            .is_some_and(|error| error.is_incomplete_message() || error.is_canceled() || error.is_closed())
            || cause.downcast_ref::<std::io::Error>().is_some_and(|error| kinds.contains(&error.kind()))
    };
    !error.is_connect() && chain(error).any(closed)
}

fn failure(error: reqwest::Error) -> Failure {
    if let Some(blocked) = chain(&error).find_map(|cause| cause.downcast_ref::<Blocked>()) {
        return Failure::Blocked(blocked.clone());
    }
    let error = error.without_url();
    let stage = if error.is_connect() { "cannot connect" } else { "no answer" };
    // The two outer errors say only that sending failed.
    let cause = chain(&error).take(3).last().map(crate::text::causes).unwrap_or_default();
    Failure::Other(format!("{stage}: {cause}"))
}
