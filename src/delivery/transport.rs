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
pub const MAX_JUDGED_BYTES: usize = 64 << 10;
const MAX_HEADERS: usize = 1024;
const MAX_HTTP2_HEADER_BYTES: u32 = 256 << 10;
/// How often a request is repeated that the receiver has not looked at. One that ends each HTTP/2 connection after a
/// hundred requests can turn the same one away many times.
const REPEATS_OF_UNSEEN: u32 = 64;
/// Each repeat of a refused stream waits this much longer than the last.
const REFUSAL_STEP: Duration = Duration::from_millis(10);
const REPEATS_OF_REFUSED: u32 = 8;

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
    /// It was slower or cut off, so another attempt might get more of it.
    pub broke_off: bool,
}

/// When an attempt must be over.
#[derive(Clone, Copy)]
pub struct Deadline {
    pub at: Instant,
    pub timeout: Duration,
}

impl Deadline {
    pub fn after(timeout: Duration) -> Self {
        Self { at: Instant::now() + timeout, timeout }
    }

    pub fn describe(self) -> String {
        format!("timeout: no answer within {:?}", self.timeout)
    }
}

/// How much of an answer's body is wanted.
#[derive(Clone, Copy, PartialEq)]
pub enum Reading {
    /// What the log shows, if it comes soon.
    Excerpt,
    /// Up to `MAX_JUDGED_BYTES`, for as long as the attempt may take.
    Whole,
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

    pub async fn send(&self, request: &Request, deadline: Deadline, reading: Reading) -> Result<Answer, Failure> {
        let timed_out = |_| Failure::Other(deadline.describe());
        let (head, mut body) = timeout_at(deadline.at, self.exchange(request)).await.map_err(timed_out)??.into_parts();
        let (status, truncated) = (head.status, !body.is_end_stream());
        let mut answer = Answer { status, headers: head.headers, body: Vec::new(), truncated, broke_off: false };
        let (limit, deadline) = match reading {
            Reading::Excerpt => (MAX_RESPONSE_BYTES, deadline.at.min(Instant::now() + BODY_PATIENCE)),
            Reading::Whole => (MAX_JUDGED_BYTES, deadline.at),
        };
        while answer.truncated && !answer.broke_off && answer.body.len() <= limit {
            match timeout_at(deadline, body.frame()).await {
                Ok(Some(Ok(frame))) => {
                    let (data, room) = (frame.into_data().unwrap_or_default(), limit + 1 - answer.body.len());
                    answer.body.extend_from_slice(&data[..data.len().min(room)]);
                }
                Ok(None) => answer.truncated = false,
                _ => answer.broke_off = true,
            }
        }
        answer.body.truncate(limit);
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
        let (mut repeats, mut refusals, mut unpooled) = (0, 0, None);
        loop {
            let sending = unpooled.as_ref().unwrap_or(pooled).request(outgoing(request, dialler)?);
            let (sent, dialled) =
                DIALLED.scope(Cell::new(false), async { (sending.await, DIALLED.with(Cell::get)) }).await;
            let error = match sent {
                Ok(response) => return Ok(response),
                Err(error) => error,
            };
            match unseen(&error) {
                Some(Unseen::Refused) if refusals < REPEATS_OF_REFUSED => {
                    Box::pin(tokio::time::sleep(REFUSAL_STEP * refusals)).await;
                    refusals += 1;
                }
                Some(Unseen::Closing) if repeats < REPEATS_OF_UNSEEN => repeats += 1,
                // The receiver had closed an idle connection. That is not its answer, so it costs no retry.
                None if !dialled && unpooled.is_none() && was_closed(&error) => unpooled = Some(client(dialler, 0)),
                _ => return Err(failure(&error)),
            }
        }
    }
}

fn client(dialler: &Arc<Dialler>, idle_connections: usize) -> Client {
    legacy::Client::builder(TokioExecutor::new())
        .timer(TokioTimer::new())
        .pool_timer(TokioTimer::new())
        .http1_title_case_headers(true)
        .http1_allow_obsolete_multiline_headers_in_responses(true)
        .http1_allow_spaces_after_header_name_in_responses(true)
        .http1_ignore_invalid_headers_in_responses(true)
        .http1_max_headers(MAX_HEADERS)
        .http2_max_header_list_size(MAX_HTTP2_HEADER_BYTES)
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
    // An I/O error's `source` passes over the error that it wraps.
    std::iter::successors(Some(error), |error| match (*error).downcast_ref::<std::io::Error>() {
        Some(wrapper) => wrapper.get_ref().map(|inner| inner as &(dyn Error + 'static)),
        None => (*error).source(),
    })
}

/// Why an HTTP/2 request has had no effect, by section 8.7 of RFC 9113.
enum Unseen {
    Refused,
    /// Its connection was ending.
    Closing,
}

fn unseen(error: &SendError) -> Option<Unseen> {
    // The client never got to write it, as the connection that it waited for has gone. Only its message tells that.
    if error.to_string().ends_with("(Canceled)") {
        return Some(Unseen::Closing);
    }
    let error = chain(error).find_map(|cause| cause.downcast_ref::<h2::Error>()).filter(|error| error.is_remote())?;
    match error.reason()? {
        h2::Reason::NO_ERROR if error.is_go_away() => Some(Unseen::Closing),
        h2::Reason::REFUSED_STREAM => Some(Unseen::Refused),
        _ => None,
    }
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
    if let Some(cause) = chain(error).find_map(|cause| cause.downcast_ref::<rustls::Error>()) {
        return Failure::Other(format!("{stage}: TLS: {}", crate::tls::explain(cause)));
    }
    // The outer error says only that sending failed.
    Failure::Other(format!("{stage}: {}", crate::text::causes(error.source().unwrap_or(error))))
}
