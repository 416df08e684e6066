//! One trigger's HTTP connections. Triggers share none, so a hung one cannot use up another's HTTP/2 streams.
//!
//! This is hyper's own client. reqwest's layers on top of it, for redirects and retries, copy each request several times.

use std::cell::Cell;
use std::error::Error;
use std::io::ErrorKind;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use http::{HeaderMap, Response, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use hyper_util::client::legacy::{self, Error as SendError};
use hyper_util::client::proxy::matcher::Matcher;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use tokio::time::{Instant, timeout_at};
use tower::BoxError;
use url::Url;

use super::dial::{Dialler, Link};
use super::egress::{Blocked, Egress};
use super::mask::MAX_RESPONSE_BYTES;
use super::request::Request;

/// A connection is closed when it has not been used for this long.
pub const IDLE_LIMIT: Duration = Duration::from_secs(60);
/// The status is known by then, so a slow body is not worth a place among the open requests.
const BODY_PATIENCE: Duration = Duration::from_secs(1);
/// How often a request is repeated that an HTTP/2 receiver says it has not looked at.
const REPEATS_OF_REFUSED: usize = 2;

tokio::task_local! {
    /// Whether the request in hand opened its own connection.
    static DIALLED: Cell<bool>;
}

type Client = legacy::Client<Connector, Full<Bytes>>;

pub struct Transport {
    /// The error is why the trigger's certificates cannot be used.
    dialler: Result<Arc<Dialler>, String>,
    pooled: OnceLock<Client>,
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
        let proxy = origin.ok().and_then(|origin| proxies.intercept(&origin));
        let dialler = tls.map(|tls| Arc::new(Dialler { tls: Arc::new(tls), egress, proxy }));
        Arc::new(Self { dialler, pooled: OnceLock::new() })
    }

    pub async fn send(&self, request: &Request, timeout: Duration) -> Result<Answer, Failure> {
        let deadline = Instant::now() + timeout;
        let timed_out = |_| Failure::Other(format!("timeout: no answer within {timeout:?}"));
        let (head, mut body) = timeout_at(deadline, self.exchange(request)).await.map_err(timed_out)??.into_parts();
        let truncated = !body.is_end_stream();
        let mut answer = Answer { status: head.status, headers: head.headers, body: Vec::new(), truncated };
        let deadline = deadline.min(Instant::now() + BODY_PATIENCE);
        while answer.truncated && answer.body.len() <= MAX_RESPONSE_BYTES {
            match timeout_at(deadline, body.frame()).await {
                Ok(Some(Ok(frame))) => {
                    answer.body.extend(frame.data_ref().into_iter().flatten().take(MAX_RESPONSE_BYTES + 1))
                }
                Ok(None) => answer.truncated = false,
                _ => break,
            }
        }
        answer.body.truncate(MAX_RESPONSE_BYTES);
        Ok(answer)
    }

    async fn exchange(&self, request: &Request) -> Result<Response<Incoming>, Failure> {
        let dialler = self.dialler.as_ref().map_err(|cause| Failure::Other(cause.clone()))?;
        let checked = match dialler.proxy {
            // A proxy resolves the name itself, so this lookup is the only check that can be made.
            Some(_) => Box::pin(dialler.egress.check(&request.url)).await,
            None => dialler.egress.check_literal(&request.url),
        };
        checked.map_err(Failure::Blocked)?;
        let pooled = self.pooled.get_or_init(|| client(dialler, usize::MAX));
        let mut repeats = 0;
        loop {
            let sending = pooled.request(outgoing(request, dialler)?);
            let sent = match DIALLED.scope(Cell::new(false), async { (sending.await, DIALLED.with(Cell::get)) }).await {
                (Err(error), _) if was_refused(&error) && repeats < REPEATS_OF_REFUSED => {
                    repeats += 1;
                    continue;
                }
                // The receiver had closed an idle connection. That is not its answer, so it costs no retry.
                (Err(error), false) if was_closed(&error) => {
                    let again = client(dialler, 0).request(outgoing(request, dialler)?);
                    again.await
                }
                (sent, _) => sent,
            };
            return sent.map_err(|error| failure(&error));
        }
    }
}

fn client(dialler: &Arc<Dialler>, idle_connections: usize) -> Client {
    legacy::Client::builder(TokioExecutor::new())
        .timer(TokioTimer::new())
        .pool_timer(TokioTimer::new())
        .http1_title_case_headers(true)
        .http2_keep_alive_interval(Duration::from_secs(10))
        .pool_idle_timeout(IDLE_LIMIT)
        .pool_max_idle_per_host(idle_connections)
        .build(Connector(dialler.clone()))
}

#[derive(Clone)]
struct Connector(Arc<Dialler>);

impl tower::Service<Uri> for Connector {
    type Response = Link;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Link, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, destination: Uri) -> Self::Future {
        let dialler = self.0.clone();
        Box::pin(async move {
            let link = dialler.dial(destination).await?;
            let _ = DIALLED.try_with(|dialled| dialled.set(true));
            Ok(link)
        })
    }
}

fn outgoing(request: &Request, dialler: &Dialler) -> Result<http::Request<Full<Bytes>>, Failure> {
    let mut outgoing = http::Request::new(Full::new(request.body.clone()));
    *outgoing.method_mut() = request.method.clone();
    *outgoing.uri_mut() =
        request.url.as_str().parse().map_err(|error| Failure::Other(format!("the URL cannot be sent: {error}")))?;
    *outgoing.headers_mut() = request.headers.clone();
    // With HTTPS, the request that opens the tunnel has these.
    let credentials = dialler.proxy.as_ref().and_then(|proxy| proxy.basic_auth());
    if let Some(credentials) = credentials.filter(|_| request.url.scheme() == "http") {
        outgoing.headers_mut().entry(header::PROXY_AUTHORIZATION).or_insert_with(|| credentials.clone());
    }
    Ok(outgoing)
}

fn chain<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |error| (*error).source())
}

/// RFC 9113, section 8.7: such a request has had no effect.
fn was_refused(error: &SendError) -> bool {
    let from_receiver =
        chain(error).filter_map(|cause| cause.downcast_ref::<h2::Error>()).find(|error| error.is_remote());
    from_receiver.is_some_and(|error| {
        error.reason() == Some(if error.is_go_away() { h2::Reason::NO_ERROR } else { h2::Reason::REFUSED_STREAM })
    })
}

fn was_closed(error: &SendError) -> bool {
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

fn failure(error: &SendError) -> Failure {
    if let Some(blocked) = chain(error).find_map(|cause| cause.downcast_ref::<Blocked>()) {
        return Failure::Blocked(blocked.clone());
    }
    let stage = if error.is_connect() { "cannot connect" } else { "no answer" };
    // The outer error says only that sending failed.
    Failure::Other(format!("{stage}: {}", crate::text::causes(error.source().unwrap_or(error))))
}
