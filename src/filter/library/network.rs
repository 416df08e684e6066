//! URLs, addresses and networks.

use std::collections::HashMap;
use std::net::IpAddr;

use cel::Value::{self, Int, String as Text};
use ipnet::IpNet;

use super::value::{Fault, Function, Outcome, inside, only, only_text, opaque, wrapped};
use crate::filter::meter::{BYTES_PER_STEP, pay};
use crate::go::url;

opaque!(Url(url::Url) as "kubernetes.URL");
opaque!(Ip(IpAddr) as "net.IP");
opaque!(Cidr(IpNet) as "net.CIDR");

const NO_ADDRESS: Fault = Fault::Bad("it is no IP address");
const NO_NETWORK: Fault = Fault::Bad("it is no network such as 10.0.0.0/8");
/// Comparing two takes work that nobody pays for.
const MAX_URL_BYTES: usize = 64 << 10;

pub const ALL: &[Function] = &[
    ("url", |args| {
        let text = only_text(args)?;
        let parsed = url::Url::parse(text).filter(|_| text.len() <= MAX_URL_BYTES);
        wrapped(Url(parsed.ok_or(Fault::Bad("it is no absolute URL or path"))?))
    }),
    ("isURL", |args| Ok(url::Url::is_request(only_text(args)?).into())),
    (".getScheme", |args| Ok(of_url(args)?.scheme.as_str().into())),
    (".getHost", |args| Ok(of_url(args)?.host.as_str().into())),
    (".getHostname", |args| Ok(of_url(args)?.hostname_and_port().0.into())),
    (".getPort", |args| Ok(of_url(args)?.hostname_and_port().1.into())),
    (".getEscapedPath", |args| Ok(of_url(args)?.escaped_path().into())),
    (".getQuery", |args| {
        let mut query = HashMap::<String, Vec<String>>::new();
        for (name, value) in of_url(args)?.query_pairs() {
            pay(4)?;
            query.entry(name).or_default().push(value);
        }
        Ok(query.into())
    }),
    ("ip", |args| wrapped(Ip(address(only_text(args)?).ok_or(NO_ADDRESS)?))),
    ("isIP", |args| Ok(address(only_text(args)?).is_some().into())),
    (
        "ip.isCanonical",
        |args| Ok((address(only_text(args)?).ok_or(NO_ADDRESS)?.to_string() == only_text(args)?).into()),
    ),
    (".family", |args| Ok(Int(if inside::<Ip>(only(args)?)?.0.is_ipv4() { 4 } else { 6 }))),
    (".isUnspecified", |args| is(args, IpAddr::is_unspecified)),
    (".isLoopback", |args| is(args, IpAddr::is_loopback)),
    (".isLinkLocalUnicast", |args| is(args, is_link_local)),
    (".isLinkLocalMulticast", |args| {
        is(args, |address| match address {
            IpAddr::V4(address) => address.octets()[..3] == [224, 0, 0],
            IpAddr::V6(address) => address.segments()[0] & 0xFF0F == 0xFF02,
        })
    }),
    (".isGlobalUnicast", |args| {
        is(args, |address| {
            let is_broadcast = *address == IpAddr::from([255; 4]);
            !(address.is_unspecified()
                || address.is_loopback()
                || address.is_multicast()
                || is_link_local(address)
                || is_broadcast)
        })
    }),
    ("cidr", |args| wrapped(Cidr(network(only_text(args)?).ok_or(NO_NETWORK)?))),
    ("isCIDR", |args| Ok(network(only_text(args)?).is_some().into())),
    (".ip", |args| wrapped(Ip(inside::<Cidr>(only(args)?)?.0.addr()))),
    (".masked", |args| wrapped(Cidr(inside::<Cidr>(only(args)?)?.0.trunc()))),
    (".prefixLength", |args| Ok(Int(inside::<Cidr>(only(args)?)?.0.prefix_len().into()))),
    (".containsIP", |args| match args {
        [own, Text(text)] => Ok(inside::<Cidr>(own)?.0.contains(&address(text).ok_or(NO_ADDRESS)?).into()),
        [own, other] => Ok(inside::<Cidr>(own)?.0.contains(&inside::<Ip>(other)?.0).into()),
        _ => Err(Fault::Types),
    }),
    (".containsCIDR", |args| match args {
        [own, Text(text)] => Ok(inside::<Cidr>(own)?.0.contains(&network(text).ok_or(NO_NETWORK)?).into()),
        [own, other] => Ok(inside::<Cidr>(own)?.0.contains(&inside::<Cidr>(other)?.0).into()),
        _ => Err(Fault::Types),
    }),
    ("string", |args| Ok(inside::<Ip>(only(args)?)?.0.to_string().into())),
    ("string", |args| Ok(inside::<Cidr>(only(args)?)?.0.to_string().into())),
];

fn of_url(args: &[Value]) -> Result<&url::Url, Fault> {
    let Url(url) = inside(only(args)?)?;
    pay(4 * url.bytes() / BYTES_PER_STEP)?;
    Ok(url)
}

/// An IPv4 address that is written as one of IPv6 is refused, since it could be either.
fn address(text: &str) -> Option<IpAddr> {
    text.parse().ok().filter(|address: &IpAddr| address.to_canonical() == *address)
}

fn network(text: &str) -> Option<IpNet> {
    let (base, bits) = text.split_once('/')?;
    IpNet::new(address(base)?, bits.parse().ok().filter(|length: &u8| length.to_string() == bits)?).ok()
}

fn is(args: &[Value], holds: fn(&IpAddr) -> bool) -> Outcome {
    Ok(holds(&inside::<Ip>(only(args)?)?.0).into())
}

fn is_link_local(address: &IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}
