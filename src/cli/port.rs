//! The address to listen on.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};

use anyhow::Context;
use tokio::net::{TcpListener, TcpSocket};

#[derive(Clone, Copy, Debug)]
pub enum Port {
    At(SocketAddr),
    /// On IPv4, and on IPv6 where the machine has that.
    Everywhere(u16),
}

impl Port {
    /// `HOST:PORT`, or `:PORT` for every interface.
    pub fn parse(text: &str) -> Result<Self, String> {
        let port = match text.strip_prefix(':') {
            Some(number) => number.parse().ok().map(Self::Everywhere),
            None => text.to_socket_addrs().ok().and_then(|mut found| found.next()).map(Self::At),
        };
        port.ok_or_else(|| "expected an address and a port, such as 127.0.0.1:8080 or :8080".to_owned())
    }

    pub fn bind(self) -> anyhow::Result<TcpListener> {
        match self {
            Self::At(address) => listen(address).with_context(|| format!("cannot listen on {address}")),
            Self::Everywhere(number) => match listen((Ipv6Addr::UNSPECIFIED, number).into()) {
                Err(error) if error.kind() != ErrorKind::AddrInUse => listen((Ipv4Addr::UNSPECIFIED, number).into()),
                other => other,
            }
            .with_context(|| format!("cannot listen on :{number}")),
        }
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if address.ip() == Ipv6Addr::UNSPECIFIED {
        // The machine's default can be either.
        socket2::SockRef::from(&socket).set_only_v6(false)?;
    }
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(4096)
}
