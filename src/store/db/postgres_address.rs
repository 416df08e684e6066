//! A `postgres://` URL, with libpq's meaning. An option that cannot be honoured is refused by its name.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use tokio_postgres::Config;

use super::postgres_tls::Tls;

const DEFAULT_PORT: u16 = 5432;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
const INVALID: &str = "the PostgreSQL URL is not valid: write postgres://USER:PASSWORD@HOST:PORT/DATABASE?sslmode=…, and \
                       percent-encode special characters in the password";

/// The driver knows these, as they are spelled here.
const PASSED_ON: [&str; 14] = [
    "application_name",
    "channel_binding",
    "connect_timeout",
    "dbname",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_retries",
    "load_balance_hosts",
    "options",
    "password",
    "sslnegotiation",
    "tcp_user_timeout",
    "user",
];
/// These change nothing. Text is always UTF-8, and GSSAPI is not used.
const NEEDLESS: [&str; 6] =
    ["client_encoding", "fallback_application_name", "gssdelegation", "gsslib", "krbsrvname", "sslcompression"];

/// It has no `Debug`, because it holds a password.
#[derive(Clone)]
pub struct PostgresAddress {
    /// With no host.
    pub(super) config: Config,
    pub(super) hosts: Vec<Host>,
    pub(super) tls: Tls,
    /// For each address of each host.
    pub(super) connect_timeout: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Host {
    /// Or the folder of a Unix socket.
    pub name: String,
    pub address: Option<IpAddr>,
    pub port: u16,
}

/// With their values as the URL has them.
struct Options<'a>(BTreeMap<&'a str, &'a str>);

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

impl Options<'_> {
    fn take(&mut self, name: &str) -> Option<String> {
        self.0.remove(name).filter(|value| !value.is_empty()).map(decode)
    }

    fn take_list(&mut self, name: &str) -> Option<Vec<String>> {
        Some(self.take(name)?.split(',').map(str::to_owned).collect())
    }

    /// Leaves only what the driver takes, as a query.
    fn for_driver(mut self) -> Result<String, String> {
        self.0.retain(|name, _| !NEEDLESS.contains(name));
        if let Some(count) = self.0.remove("keepalives_count") {
            count.parse::<u32>().map_err(|_| "keepalives_count must be a number")?;
            self.0.insert("keepalives_retries", count);
        }
        // Hookyard writes, so it looks for a primary whichever of these is asked for.
        if self.take("target_session_attrs").is_some_and(|kind| !["any", "read-write", "primary"].contains(&&*kind)) {
            return Err("target_session_attrs must be any, read-write or primary".to_owned());
        }
        if self.take("gssencmode").is_some_and(|mode| !["disable", "prefer"].contains(&&*mode)) {
            return Err("gssencmode must be disable or prefer: GSSAPI is not supported".to_owned());
        }
        let mut pairs = Vec::new();
        for (name, value) in self.0 {
            let pair = format!("{name}={value}");
            if !name.chars().all(|letter| letter.is_ascii_alphabetic() || letter == '_') {
                return Err(INVALID.to_owned());
            } else if !PASSED_ON.contains(&name) {
                return Err(format!("the PostgreSQL URL has the option {name}, which is not supported"));
            } else if format!("postgres://@?{pair}").parse::<Config>().is_err() {
                return Err(format!("the PostgreSQL URL's option {name} has a value that is not valid"));
            }
            pairs.push(pair);
        }
        Ok(pairs.join("&"))
    }
}

impl PostgresAddress {
    /// No error quotes the URL.
    pub fn parse(url: &str) -> Result<Self, String> {
        let rest = url.split_once("://").ok_or(INVALID)?.1;
        let (account, rest) = rest.split_at(rest.find('@').map_or(0, |at| at + 1));
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        // An unescaped `@` would make the password's tail a host name, which errors would then show.
        if place.contains('@') {
            return Err(INVALID.to_owned());
        }
        let (hosts, database) = place.split_once('/').unwrap_or((place, ""));
        let pairs = query.split('&').filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('='));
        let mut options = Options(pairs.collect::<Option<_>>().ok_or(INVALID)?);
        let tls = Tls::parse(&mut |name| options.take(name))?;
        let hosts = hosts_of(hosts, &mut options)?;
        options.0.entry("application_name").or_insert("hookyard");
        options.0.entry("keepalives_idle").or_insert("30");

        let for_driver = format!("postgres://{account}/{database}?{}", options.for_driver()?);
        let config: Config = for_driver.parse().map_err(|_| INVALID)?;
        let connect_timeout = config.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT);
        Ok(Self { config, hosts, tls, connect_timeout })
    }
}

/// `listed` is as in `a:5433,[::1]`. The options `host` and `port` take its place.
fn hosts_of(listed: &str, options: &mut Options) -> Result<Vec<Host>, String> {
    let split = |host: &str| match host.rsplit_once(':').filter(|(_, port)| !port.contains(']')) {
        Some((name, port)) => (decode(name.trim_matches(['[', ']'])), port.to_owned()),
        None => (decode(host.trim_matches(['[', ']'])), String::new()),
    };
    let (names, ports): (Vec<String>, Vec<String>) = listed.split(',').map(split).unzip();
    let (names, ports) = (options.take_list("host").unwrap_or(names), options.take_list("port").unwrap_or(ports));
    let addresses = options.take_list("hostaddr").unwrap_or_default();
    let count = names.len().max(addresses.len());
    if ports.len() != 1 && ports.len() != count {
        return Err("the PostgreSQL URL must have one port, or one for each host".to_owned());
    }
    let host = |at: usize| {
        let address = addresses.get(at).filter(|address| !address.is_empty());
        let name =
            names.get(at).filter(|name| !name.is_empty()).or(address).ok_or("the PostgreSQL URL names no host")?;
        Ok::<_, &str>(Host {
            name: name.clone(),
            address: address
                .map(|address| address.parse())
                .transpose()
                .map_err(|_| "hostaddr must be an IP address")?,
            port: match ports[at % ports.len()].as_str() {
                "" => DEFAULT_PORT,
                port => port.parse().map_err(|_| INVALID)?,
            },
        })
    };
    Ok((0..count).map(host).collect::<Result<_, _>>()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_come_from_the_authority_or_the_options() {
        let hosts = |url: &str| {
            let address = PostgresAddress::parse(url).unwrap();
            Vec::from_iter(address.hosts.iter().map(|host| format!("{} {}", host.name, host.port))).join(", ")
        };
        assert_eq!(hosts("postgres://u:p@a:1,[::1],[::2]:3/d"), "a 1, ::1 5432, ::2 3");
        assert_eq!(hosts("postgres://u:p@ignored/d?host=a,b&port=7"), "a 7, b 7");
        assert_eq!(hosts("postgres:///d?host=%2Frun%2Fpg&user=u"), "/run/pg 5432");
        assert_eq!(hosts("postgres://u@?hostaddr=127.0.0.2"), "127.0.0.2 5432");
    }

    #[test]
    fn an_option_is_taken_or_refused_by_name() {
        let parse = |options: &str| PostgresAddress::parse(&format!("postgres://u:p?w@h/d?{options}")).map(drop);
        let taken = "target_session_attrs=primary&gssencmode=disable&keepalives_count=3&client_encoding=UTF8&sslsni=0";
        assert_eq!(parse(taken), Ok(()));
        for option in [
            "target_session_attrs=standby",
            "gssencmode=require",
            "keepalives_count=x",
            "connect_timeout=x",
            "sslcrl=/a",
            "pgbouncer=true",
            "sslrootcert=system&sslmode=require",
        ] {
            let error = parse(option).unwrap_err();
            assert!(error.contains(option.split('=').next().unwrap()) && !error.contains("password"), "{error}");
        }
    }
}
