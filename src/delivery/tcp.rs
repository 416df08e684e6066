//! Reaching one of a host's addresses. A dead one holds up the next only for a moment, as RFC 8305 advises.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use http::Uri;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::dns::Name;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tower::{BoxError, Service};

const HEAD_START: Duration = Duration::from_millis(250);
/// The oldest try makes way when this many are open.
const TRIES_AT_ONCE: usize = 8;
const KEEPALIVE_EVERY: Duration = Duration::from_secs(15);
const KEEPALIVE_PROBES: u32 = 3;

pub type Tcp = TokioIo<TcpStream>;

/// The address, if the URI has one in the place of a name.
pub fn literal(uri: &Uri) -> Option<IpAddr> {
    uri.host()?.trim_matches(['[', ']']).parse().ok()
}

/// Dials exactly these addresses, at the URI's port. The error is the first that came.
pub async fn connect(uri: Uri, addresses: Vec<IpAddr>) -> Result<Tcp, BoxError> {
    let (mut waiting, mut tries, mut first_error) = (by_turns(addresses).into_iter(), FuturesUnordered::new(), None);
    loop {
        if let Some(address) = waiting.next() {
            let is_among_last = waiting.len() < TRIES_AT_ONCE;
            let patience = if is_among_last { Duration::MAX } else { HEAD_START * TRIES_AT_ONCE as u32 };
            tries.push(tokio::time::timeout(patience, connect_to(uri.clone(), address)));
        }
        tokio::select! {
            ended = tries.next() => match ended {
                Some(Ok(Ok(stream))) => return Ok(stream),
                Some(Ok(Err(error))) => first_error = first_error.or(Some(error)),
                Some(Err(_)) => {}
                None => return Err(first_error.unwrap_or_else(|| "the name has no address".into())),
            },
            () = tokio::time::sleep(HEAD_START), if waiting.len() > 0 => {}
        }
    }
}

/// IPv4 and IPv6 take turns, as a network often lacks one of them altogether.
fn by_turns(addresses: Vec<IpAddr>) -> Vec<IpAddr> {
    let preferred = addresses.first().map(IpAddr::is_ipv6);
    let (first, second): (Vec<_>, Vec<_>) = addresses.iter().partition(|address| Some(address.is_ipv6()) == preferred);
    (0..addresses.len()).flat_map(|at| [first.get(at), second.get(at)]).flatten().copied().collect()
}

async fn connect_to(uri: Uri, address: IpAddr) -> Result<Tcp, BoxError> {
    let resolver = move |_: Name| std::future::ready(Ok::<_, BoxError>(std::iter::once(SocketAddr::new(address, 0))));
    let mut connector = HttpConnector::new_with_resolver(tower::service_fn(resolver));
    connector.enforce_http(false);
    connector.set_nodelay(true);
    connector.set_keepalive(Some(KEEPALIVE_EVERY));
    connector.set_keepalive_interval(Some(KEEPALIVE_EVERY));
    connector.set_keepalive_retries(Some(KEEPALIVE_PROBES));
    #[cfg(target_os = "linux")]
    connector.set_tcp_user_timeout(Some(2 * KEEPALIVE_EVERY));
    Ok(connector.call(uri).await?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ip_versions_take_turns() {
        let parse = |list: &str| Vec::from_iter(list.split(' ').map(|address| address.parse().unwrap()));
        assert_eq!(by_turns(parse("::1 ::2 ::3 127.0.0.1")), parse("::1 127.0.0.1 ::2 ::3"));
    }
}
