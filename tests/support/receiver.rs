//! A receiver whose answers a test can script.

use std::collections::HashMap;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpSocket;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::*;

#[derive(Clone, Debug)]
pub struct Received {
    pub method: String,
    /// With the query.
    pub target: String,
    pub headers: http::HeaderMap,
    pub body: Bytes,
    pub at: Instant,
    /// Which connection it came on, from 0.
    pub connection: usize,
}

impl Received {
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| std::str::from_utf8(value.as_bytes()).unwrap())
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("{self:?}"))
    }

    /// The path's first segment, which is the trigger's name unless a test chooses another.
    pub fn route(&self) -> &str {
        self.target.split(['/', '?']).nth(1).unwrap()
    }

    /// For the checkers in Python.
    pub fn exported(&self) -> Value {
        let headers: Value = self.headers.keys().map(|name| (name.as_str(), self.header(name.as_str()))).collect();
        json!({"headers": headers, "body": std::str::from_utf8(&self.body).unwrap()})
    }
}

#[derive(Clone, Default)]
pub struct Reply {
    pub status: u16,
    pub headers: Vec<(&'static str, String)>,
    pub body: Vec<u8>,
    pub delay: Duration,
    /// Answer only once the test calls `release`.
    pub held: bool,
}

impl Reply {
    pub fn status(status: u16) -> Self {
        Self { status, ..Self::default() }
    }

    pub fn saying(status: u16, body: impl ToString) -> Self {
        Self { body: body.to_string().into(), ..Self::status(status) }
    }

    pub fn held() -> Self {
        Self { held: true, ..Self::status(200) }
    }

    /// Closes the connection with no answer.
    pub fn hang_up() -> Self {
        Self::status(0)
    }

    pub fn with(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }
}

type Script = Box<dyn FnMut(&Received) -> Reply + Send>;

struct State {
    script: Script,
    received: Vec<Received>,
    keeps_bodies: bool,
    /// For each route, the requests that are open and the most that ever were.
    open: HashMap<String, (usize, usize)>,
}

pub struct Receiver {
    pub port: u16,
    state: Arc<Mutex<State>>,
    gate: watch::Sender<bool>,
    _task: AbortOnDropHandle<()>,
}

struct Open(Arc<Mutex<State>>, String);

impl Drop for Open {
    fn drop(&mut self) {
        self.0.lock().open.get_mut(&self.1).unwrap().0 -= 1;
    }
}

impl Receiver {
    pub async fn start() -> Self {
        Self::start_with(None).await
    }

    pub async fn start_with(tls: Option<tokio_rustls::TlsAcceptor>) -> Self {
        // Some tests hold thousands of requests open.
        rlimit::increase_nofile_limit(65_536).unwrap();
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let listener = socket.listen(4096).unwrap();
        let port = listener.local_addr().unwrap().port();
        let state = Arc::new(Mutex::new(State {
            script: Box::new(|_| Reply::status(200)),
            received: Vec::new(),
            keeps_bodies: true,
            open: HashMap::new(),
        }));
        let gate = watch::Sender::new(false);
        let (shared, opened) = (state.clone(), gate.subscribe());
        let accepting = async move {
            for connection in 0.. {
                let (stream, _) = listener.accept().await.unwrap();
                let (state, gate, tls) = (shared.clone(), opened.clone(), tls.clone());
                tokio::spawn(async move {
                    let service =
                        hyper::service::service_fn(|request| answer(request, connection, state.clone(), gate.clone()));
                    let server = hyper::server::conn::http1::Builder::new();
                    match tls {
                        None => server.serve_connection(TokioIo::new(stream), service).await.ok(),
                        Some(tls) => {
                            server.serve_connection(TokioIo::new(tls.accept(stream).await.ok()?), service).await.ok()
                        }
                    }
                });
            }
        };
        Self { port, state, gate, _task: AbortOnDropHandle::new(tokio::spawn(accepting)) }
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}/{path}", self.port)
    }

    pub fn script(&self, script: impl FnMut(&Received) -> Reply + Send + 'static) {
        self.state.lock().script = Box::new(script);
    }

    pub fn answer(&self, status: u16) {
        self.script(move |_| Reply::status(status));
    }

    /// These replies, and 200 after them.
    pub fn answer_in_turn(&self, replies: impl IntoIterator<Item = Reply, IntoIter: Send + 'static>) {
        let mut replies = replies.into_iter();
        self.script(move |_| replies.next().unwrap_or(Reply::status(200)));
    }

    pub fn release(&self) {
        self.gate.send_replace(true);
    }

    pub fn all(&self, route: &str) -> Vec<Received> {
        self.state.lock().received.iter().filter(|request| request.route() == route).cloned().collect()
    }

    pub fn count(&self, route: &str) -> usize {
        self.state.lock().received.iter().filter(|request| request.route() == route).count()
    }

    /// From now on a request is remembered without its body.
    pub fn drop_bodies(&self) {
        self.state.lock().keeps_bodies = false;
    }

    pub fn forget(&self) {
        self.state.lock().received.clear();
    }

    /// Waits for at least so many.
    pub async fn wait(&self, route: &str, count: usize) -> Vec<Received> {
        until!(self.count(route) >= count, "{} of {count} at /{route}", self.count(route));
        self.all(route)
    }

    pub fn most_open(&self, route: &str) -> usize {
        self.state.lock().open[route].1
    }
}

async fn answer(
    request: http::Request<hyper::body::Incoming>,
    connection: usize,
    state: Arc<Mutex<State>>,
    mut gate: watch::Receiver<bool>,
) -> Result<http::Response<Full<Bytes>>, &'static str> {
    let (head, body) = request.into_parts();
    let body = Bytes::copy_from_slice(&body.collect().await.map_err(|_| "cut off")?.to_bytes());
    let received = Received {
        method: head.method.to_string(),
        target: head.uri.to_string(),
        headers: head.headers,
        body,
        at: Instant::now(),
        connection,
    };
    let route = received.route().to_owned();
    let reply = {
        let mut state = state.lock();
        let (open, most) = state.open.entry(route.clone()).or_default();
        (*open, *most) = (*open + 1, (*open + 1).max(*most));
        let reply = (state.script)(&received);
        let body = if state.keeps_bodies { received.body.clone() } else { Bytes::new() };
        state.received.push(Received { body, ..received });
        reply
    };
    let _open = Open(state, route);
    if !reply.delay.is_zero() {
        tokio::time::sleep(reply.delay).await;
    }
    let _ = gate.wait_for(|open| *open || !reply.held).await;
    let response = reply
        .headers
        .iter()
        .fold(http::Response::builder().status(reply.status), |response, (name, value)| response.header(*name, value));
    response.body(Full::new(reply.body.into())).map_err(|_| "hanging up")
}
