//! Which addresses a webhook may go to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, LazyLock};

use futures::FutureExt;
use futures::future::BoxFuture;
use ipnet::IpNet;
use url::{Host, Url};

use crate::trigger::pattern;

fn networks(list: &str) -> Vec<IpNet> {
    list.split_whitespace().map(|network| network.parse().expect("the network is valid")).collect()
}

/// This host, this link, and clouds' metadata services. A host pattern never opens these.
static GUARDED: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    networks(
        "0.0.0.0/8 127.0.0.0/8 169.254.0.0/16 100.100.100.200/32 168.63.129.16/32 192.0.0.192/32
         ::/127 fe80::/10 fd00:ec2::/32 fd20:ce::254/128",
    )
});

/// The rest of what IANA's special-purpose registries do not call globally reachable.
static NOT_PUBLIC: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    networks(
        "10.0.0.0/8 100.64.0.0/10 172.16.0.0/12 192.0.0.0/24 192.0.2.0/24 192.88.99.0/24 192.168.0.0/16 198.18.0.0/15
         198.51.100.0/24 203.0.113.0/24 224.0.0.0/3 ::/3 4000::/2 8000::/1 2001::/23 2001:db8::/32 3fff::/20",
    )
});

/// The IPv4 address that an IPv4-mapped, IPv4-compatible, NAT64 or 6to4 address leads to, or else the address itself.
fn unwrapped(address: IpAddr) -> IpAddr {
    let IpAddr::V6(v6) = address else { return address };
    let v4 = |high: u16, low: u16| IpAddr::V4(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)));
    match v6.segments() {
        _ if v6 == Ipv6Addr::LOCALHOST || v6 == Ipv6Addr::UNSPECIFIED => address,
        [0, 0, 0, 0, 0, 0 | 0xFFFF, high, low] | [0x64, 0xFF9B, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
            v4(high, low)
        }
        _ => address,
    }
}

/// One entry of `--egress-allow`.
#[derive(Clone, Debug, PartialEq)]
pub enum Allowed {
    Network(IpNet),
    Hosts(String),
}

impl std::str::FromStr for Allowed {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if let Some(network) = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from)) {
            return Ok(Self::Network(network));
        }
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._*".contains(&byte);
        if !text.bytes().all(allowed) || (text.contains('.') && !text.bytes().any(|byte| byte.is_ascii_alphabetic())) {
            return Err("expected a CIDR such as 10.0.0.0/8, or a host pattern such as *.svc.cluster.local".to_owned());
        }
        Ok(Self::Hosts(text.trim_end_matches('.').to_ascii_lowercase()))
    }
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Blocked {
    #[error("plain HTTP is refused, because the operator runs with --require-https")]
    PlainHttp,
    #[error("{} not a public address; an administrator can allow it with --egress-allow{}", subject(.host, .address), if *.guarded { " and a CIDR" } else { "" })]
    Address { host: Option<String>, address: IpAddr, guarded: bool },
}

fn subject(host: &Option<String>, address: &IpAddr) -> String {
    host.as_ref().map_or_else(|| format!("{address} is"), |host| format!("{host} resolves to {address}, which is"))
}

impl Blocked {
    /// The message. If the host comes from a Secret, it is left out.
    pub fn describe(&self, host_is_secret: bool) -> String {
        match self {
            Self::Address { .. } if host_is_secret => {
                "the host in the Secret has no public address; an administrator can allow it with --egress-allow"
                    .to_owned()
            }
            _ => self.to_string(),
        }
    }
}

pub type Lookup = Arc<dyn Fn(String) -> BoxFuture<'static, std::io::Result<Vec<IpAddr>>> + Send + Sync>;

pub fn system_lookup() -> Lookup {
    Arc::new(|host| {
        async move { Ok(tokio::net::lookup_host((host, 0)).await?.map(|address| address.ip()).collect()) }.boxed()
    })
}

#[derive(Clone)]
pub struct Egress {
    pub allowed: Arc<[Allowed]>,
    pub require_https: bool,
    pub lookup: Lookup,
}

impl Egress {
    /// `host` is the name that resolved to `address`, unless the URL has the address itself.
    pub fn check_address(&self, host: Option<&str>, address: IpAddr) -> Result<(), Blocked> {
        let target = unwrapped(address);
        let within = |networks: &[IpNet]| networks.iter().any(|network| network.contains(&target));
        let guarded = within(&GUARDED);
        let opens = |allowed: &Allowed| match allowed {
            Allowed::Network(network) => network.contains(&target),
            Allowed::Hosts(hosts) => {
                !guarded && host.is_some_and(|host| pattern::matches(hosts, host.trim_end_matches('.')))
            }
        };
        if (!guarded && !within(&NOT_PUBLIC)) || self.allowed.iter().any(opens) {
            return Ok(());
        }
        Err(Blocked::Address { host: host.map(str::to_owned), address, guarded })
    }

    /// What can be told with no lookup. The URL parser has by now turned decimal, octal and hex spellings into addresses.
    pub fn check_literal(&self, url: &Url) -> Result<(), Blocked> {
        match url.host() {
            _ if self.require_https && url.scheme() != "https" => Err(Blocked::PlainHttp),
            Some(Host::Ipv4(address)) => self.check_address(None, address.into()),
            Some(Host::Ipv6(address)) => self.check_address(None, address.into()),
            _ => Ok(()),
        }
    }

    /// Looks the host up too. A name that does not resolve is not blocked.
    pub async fn check(&self, url: &Url) -> Result<(), Blocked> {
        self.check_literal(url)?;
        let Some(Host::Domain(host)) = url.host() else { return Ok(()) };
        self.check_answer(host, &(self.lookup)(host.to_owned()).await.unwrap_or_default())
    }

    /// The addresses to dial. The error is a [`Blocked`] if one of them is refused.
    pub async fn resolve(&self, host: &str) -> Result<Vec<IpAddr>, tower::BoxError> {
        let addresses = (self.lookup)(host.to_owned()).await?;
        self.check_answer(host, &addresses)?;
        Ok(addresses)
    }

    /// One refused address refuses the whole answer.
    fn check_answer(&self, host: &str, addresses: &[IpAddr]) -> Result<(), Blocked> {
        addresses.iter().try_for_each(|address| self.check_address(Some(host), *address))
    }
}
