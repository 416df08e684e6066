//! Accepting connections. When there are too many, the oldest goes, and first those that have shown no good token.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::task::TaskTracker;

use super::Server;

const MAX_UNTRUSTED: usize = 1024;
const MAX_TRUSTED: usize = 2048;
const MAX_BUFFER_BYTES: usize = 64 << 10;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// For a request's head, and so also for an idle connection. It is longer than the 90 s after which common clients
/// drop their own, so that they do not reuse one just as it closes.
const IDLE_LIMIT: Duration = Duration::from_secs(100);
const GOODBYE_LIMIT: Duration = Duration::from_secs(10);

/// Connections by age.
#[derive(Default)]
struct Open {
    untrusted: BTreeMap<u64, AbortHandle>,
    trusted: BTreeMap<u64, AbortHandle>,
}

fn insert(
    connections: &mut BTreeMap<u64, AbortHandle>,
    id: u64,
    task: AbortHandle,
    limit: usize,
) -> Option<AbortHandle> {
    let evicted = (connections.len() >= limit).then(|| connections.pop_first()).flatten();
    connections.insert(id, task);
    evicted.map(|(_, task)| task)
}

pub struct Connection {
    id: u64,
    trusted: AtomicBool,
    open: Arc<Mutex<Open>>,
}

impl Connection {
    pub fn trust(&self) {
        if !self.trusted.swap(true, Ordering::Relaxed) {
            let mut open = self.open.lock();
            let evicted =
                open.untrusted.remove(&self.id).and_then(|task| insert(&mut open.trusted, self.id, task, MAX_TRUSTED));
            drop(open);
            evicted.inspect(|task| task.abort());
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let mut open = self.open.lock();
        open.untrusted.remove(&self.id);
        open.trusted.remove(&self.id);
    }
}

/// Serves until the operator stops, and then lets the requests in hand finish.
pub async fn serve(server: Arc<Server>, listener: TcpListener, tls: Option<TlsAcceptor>) {
    let (open, tasks) = (Arc::new(Mutex::new(Open::default())), TaskTracker::new());
    for id in 0.. {
        let stream = match server.stopping.run_until_cancelled(listener.accept()).await {
            None => break,
            Some(Ok((stream, _))) => stream,
            Some(Err(error)) => {
                crate::warn_calmly!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            }
        };
        // The lock is held over the spawn, so that the task cannot end before it is listed.
        let mut listed = open.lock();
        let connection = Connection { id, trusted: AtomicBool::new(false), open: open.clone() };
        let task = tasks.spawn(secure(server.clone(), stream, tls.clone(), connection)).abort_handle();
        let evicted = insert(&mut listed.untrusted, id, task, MAX_UNTRUSTED);
        drop(listed);
        evicted.inspect(|task| task.abort());
    }
    drop(listener);
    tasks.close();
    let _ = timeout(GOODBYE_LIMIT, tasks.wait()).await;
}

async fn secure(server: Arc<Server>, stream: TcpStream, tls: Option<TlsAcceptor>, connection: Connection) {
    let _ = stream.set_nodelay(true);
    let Some(tls) = tls else { return Box::pin(converse(&server, stream, &connection)).await };
    if let Ok(Ok(stream)) = timeout(HANDSHAKE_LIMIT, Box::pin(tls.accept(stream))).await {
        Box::pin(converse(&server, stream, &connection)).await;
    }
}

async fn converse(server: &Server, stream: impl AsyncRead + AsyncWrite + Unpin, connection: &Connection) {
    let service =
        hyper::service::service_fn(
            |request| async move { Ok::<_, Infallible>(server.answer(request, connection).await) },
        );
    let conversation = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_LIMIT)
        .max_buf_size(MAX_BUFFER_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    let mut conversation = std::pin::pin!(conversation);
    if server.stopping.child_token().run_until_cancelled(conversation.as_mut()).await.is_none() {
        conversation.as_mut().graceful_shutdown();
        let _ = conversation.await;
    }
}
