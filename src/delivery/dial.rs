//! Opening a connection to a destination: TCP, then perhaps a proxy, then perhaps TLS.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http::Uri;
use http::uri::Scheme;
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::dns::Name;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::legacy::connect::{Connected, Connection, HttpConnector};
use hyper_util::client::proxy::matcher::Intercept;
use rustls::ClientConfig;
use tower::{BoxError, Service};

use super::egress::Egress;

/// A connection goes on opening after its request has given up, for the next one to use.
const OPEN_LIMIT: Duration = Duration::from_secs(120);
const KEEPALIVE_EVERY: Duration = Duration::from_secs(15);
const KEEPALIVE_PROBES: u32 = 3;

pub struct Dialler {
    pub tls: Arc<ClientConfig>,
    pub egress: Egress,
    pub proxy: Option<Intercept>,
}

impl Dialler {
    pub async fn dial(&self, destination: Uri) -> Result<Link, BoxError> {
        tokio::time::timeout(OPEN_LIMIT, self.open(destination)).await?
    }

    async fn open(&self, destination: Uri) -> Result<Link, BoxError> {
        let Some(proxy) = &self.proxy else {
            // Exactly the addresses that were checked are dialled, so an answer cannot change in between.
            let egress = self.egress.clone();
            let resolver = tower::service_fn(move |name: Name| {
                let egress = egress.clone();
                async move {
                    let addresses = egress.resolve(name.as_str()).await?;
                    Ok::<_, BoxError>(addresses.into_iter().map(|address| SocketAddr::new(address, 0)))
                }
            });
            let mut direct = HttpsConnector::from((tcp(HttpConnector::new_with_resolver(resolver)), self.tls.clone()));
            return Ok(Link { stream: Box::new(direct.call(destination).await?), to_proxy: false });
        };
        // The only host dialled is the proxy, which an administrator chose. It is spoken to in HTTP/1.1.
        let mut proxy_tls = ClientConfig::clone(&self.tls);
        proxy_tls.alpn_protocols.clear();
        let mut to_proxy = HttpsConnector::from((tcp(HttpConnector::new()), proxy_tls));
        if destination.scheme() != Some(&Scheme::HTTPS) {
            return Ok(Link { stream: Box::new(to_proxy.call(proxy.uri().clone()).await?), to_proxy: true });
        }
        let mut tunnel = Tunnel::new(proxy.uri().clone(), to_proxy);
        if let Some(credentials) = proxy.basic_auth() {
            tunnel = tunnel.with_auth(credentials.clone());
        }
        let mut tunnelled = HttpsConnector::from((tunnel, self.tls.clone()));
        Ok(Link { stream: Box::new(tunnelled.call(destination).await?), to_proxy: false })
    }
}

fn tcp<R>(mut connector: HttpConnector<R>) -> HttpConnector<R> {
    connector.enforce_http(false);
    connector.set_nodelay(true);
    // This is shared out among a host's addresses.
    connector.set_connect_timeout(Some(OPEN_LIMIT));
    connector.set_keepalive(Some(KEEPALIVE_EVERY));
    connector.set_keepalive_interval(Some(KEEPALIVE_EVERY));
    connector.set_keepalive_retries(Some(KEEPALIVE_PROBES));
    #[cfg(target_os = "linux")]
    connector.set_tcp_user_timeout(Some(2 * KEEPALIVE_EVERY));
    connector
}

trait Stream: Read + Write + Connection + Unpin + Send {}

impl<T: Read + Write + Connection + Unpin + Send> Stream for T {}

pub struct Link {
    stream: Box<dyn Stream>,
    /// Whether its requests are for a proxy to pass on, and so must have the whole URL.
    to_proxy: bool,
}

impl Connection for Link {
    fn connected(&self) -> Connected {
        let connected = Connected::new().proxy(self.to_proxy);
        if self.stream.connected().is_negotiated_h2() { connected.negotiated_h2() } else { connected }
    }
}

impl Read for Link {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: ReadBufCursor) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl Write for Link {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
