//! Opening a connection to a destination: TCP, then perhaps a proxy, then perhaps TLS.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http::Uri;
use http::uri::Scheme;
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::client::proxy::matcher::Intercept;
use rustls::ClientConfig;
use tower::{BoxError, Service};

use super::egress::Egress;
use super::tcp;

/// A connection goes on opening after its request has given up, for the next one to use.
const OPEN_LIMIT: Duration = Duration::from_secs(120);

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
        let (egress, is_direct) = (self.egress.clone(), self.proxy.is_none());
        let connector = tower::service_fn(move |uri: Uri| {
            let egress = egress.clone();
            async move {
                let host = uri.host().unwrap_or_default();
                let addresses = match tcp::literal(&uri) {
                    Some(address) => vec![address],
                    // Exactly the addresses that were checked are dialled, so an answer cannot change in between.
                    None if is_direct => egress.resolve(host).await?,
                    None => (egress.lookup)(host.to_owned()).await?,
                };
                tcp::connect(uri, addresses).await
            }
        });
        let Some(proxy) = &self.proxy else {
            let mut direct = HttpsConnector::from((connector, self.tls.clone()));
            return Ok(Link { stream: Box::new(direct.call(destination).await?), to_proxy: false });
        };
        // The only host dialled is the proxy, which an administrator chose. It is spoken to in HTTP/1.1.
        let mut proxy_tls = ClientConfig::clone(&self.tls);
        proxy_tls.alpn_protocols.clear();
        let mut to_proxy = HttpsConnector::from((connector, proxy_tls));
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
