//! Speaking HTTP, and telling open pages when something has changed.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderValue, Method, Request, StatusCode, header};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, Limited, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;

use super::guard::{self, Barred};
use super::routes;
use super::rules::params::Params;
use super::state::Console;
use super::views::layout;
use super::visit::{Failure, Reply, Visit};

const MAX_FORM_BYTES: usize = 8 << 20;
/// A page is told of changes no more often, and redraws its charts no less often.
const UPDATE_PAUSE: Duration = Duration::from_millis(500);
const UPDATE_AT_LEAST_EVERY: Duration = Duration::from_secs(30);

type Response = http::Response<UnsyncBoxBody<Bytes, Infallible>>;

pub async fn serve(console: Arc<Console>, listener: TcpListener) {
    tokio::spawn(warm_up(console.clone()));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let (_, console) = (stream.set_nodelay(true), console.clone());
        let service = hyper::service::service_fn(move |request| {
            let console = console.clone();
            async move {
                let mut response = answer(console, request).await;
                guard::protect(response.headers_mut());
                Ok::<_, Infallible>(response)
            }
        });
        let mut http = hyper::server::conn::http1::Builder::new();
        tokio::spawn(http.timer(TokioTimer::new()).serve_connection(TokioIo::new(stream), service));
    }
}

/// The lists are on their way while the browser starts.
async fn warm_up(console: Arc<Console>) {
    let scope = console.first_scope().await;
    console.triggers.list(&scope).await;
    console.letters.list(&scope).await;
}

fn respond(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()).boxed_unsync());
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

async fn answer(console: Arc<Console>, request: Request<Incoming>) -> Response {
    let (head, body) = request.into_parts();
    let path = match guard::admit(&head, &console.settings.host, &console.secret) {
        Ok(path) => path,
        Err(Barred(status, cause)) => return respond(status, "text/plain; charset=utf-8", cause),
    };
    let query = Params::parse(head.uri.query().unwrap_or_default().as_bytes());
    let asset = |content_type, text: &'static str| respond(StatusCode::OK, content_type, text);
    match path {
        "console.css" => asset("text/css; charset=utf-8", include_str!("assets/console.css")),
        "console.js" => asset("text/javascript; charset=utf-8", include_str!("assets/console.js")),
        "icon.svg" => asset("image/svg+xml", include_str!("assets/icon.svg")),
        "changes" => changes(&console, query.get("after").parse().unwrap_or(0)),
        _ => page(Visit::new(console, path, query, head.headers.contains_key("x-update")), &head, body).await,
    }
}

async fn page(mut visit: Visit, head: &Parts, body: Incoming) -> Response {
    let handled = match head.method {
        Method::POST => match Limited::new(body, MAX_FORM_BYTES).collect().await {
            Ok(form) => {
                visit.form = Params::parse(&form.to_bytes());
                routes::post(&visit).await
            }
            Err(_) => Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, "The form is over 8 MiB, or was cut off.")),
        },
        _ => routes::get(&visit).await,
    };
    let html = "text/html; charset=utf-8";
    match handled {
        Ok(Reply::Page(markup)) => respond(StatusCode::OK, html, markup.into_string()),
        Ok(Reply::Redirect(link)) => {
            let mut response = respond(StatusCode::SEE_OTHER, html, "");
            response.headers_mut().extend(HeaderValue::try_from(link).map(|link| (header::LOCATION, link)));
            response
        }
        Err(failure) => {
            let markup = layout::failure(&visit, &failure, head.method != Method::POST);
            respond(failure.status, html, markup.into_string())
        }
    }
}

/// Server-sent events. Each says only that the page should be fetched again.
fn changes(console: &Console, shown: u64) -> Response {
    let mut versions = console.connection.version.subscribe();
    if *versions.borrow() != shown {
        versions.mark_changed();
    }
    let events = futures::stream::unfold((versions, Duration::ZERO), |(mut versions, pause)| async move {
        tokio::time::sleep(pause).await;
        let _ = tokio::time::timeout(UPDATE_AT_LEAST_EVERY, versions.changed()).await;
        Some((Bytes::from_static(b"data: changed\n\n"), (versions, UPDATE_PAUSE)))
    });
    let all = futures::StreamExt::chain(futures::stream::iter([Bytes::from_static(b"retry: 2000\n\n")]), events);
    let frames = futures::StreamExt::map(all, |bytes| Ok(Frame::data(bytes)));
    respond(StatusCode::OK, "text/event-stream", "").map(|_| StreamBody::new(frames).boxed_unsync())
}
