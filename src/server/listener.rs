//! Accepting connections, and speaking HTTP on them.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::task::TaskTracker;

use super::connections::{Connection, Connections};
use super::routes::Server;

const MAX_BUFFER_BYTES: usize = 64 << 10;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// For a request's head, and so also for an idle connection. It is longer than the 90 s after which common clients
/// drop their own, so that they do not reuse one just as it closes.
const IDLE_LIMIT: Duration = Duration::from_secs(100);
const GOODBYE_LIMIT: Duration = Duration::from_secs(10);

/// Serves until the operator stops, and then lets the requests in hand finish.
pub async fn serve(server: Arc<Server>, listener: TcpListener, tls: Option<TlsAcceptor>) {
    let (open, tasks) = (Connections::default(), TaskTracker::new());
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
        open.add(id, |connection| tasks.spawn(secure(server.clone(), stream, tls.clone(), connection)).abort_handle());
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
