//! URLs as `net/url` takes them apart. It normalises almost nothing, where the `url` crate does as browsers do.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

#[rustfmt::skip]
const IN_PATH: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-').remove(b'_').remove(b'.').remove(b'~').remove(b'$').remove(b'&').remove(b'+').remove(b',').remove(b'/')
    .remove(b':').remove(b';').remove(b'=').remove(b'@');

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Url {
    pub scheme: String,
    /// With its port.
    pub host: String,
    user: String,
    path: String,
    opaque: String,
    query: String,
    fragment: String,
}

fn has_only(text: &str, others: &str) -> bool {
    text.chars().all(|letter| letter.is_ascii_alphanumeric() || others.contains(letter))
}

fn has_whole_escapes(text: &str) -> bool {
    text.split('%')
        .skip(1)
        .all(|rest| rest.as_bytes().get(..2).is_some_and(|two| two.iter().all(u8::is_ascii_hexdigit)))
}

fn host(text: &str) -> Option<String> {
    let (name, port) = match text.strip_prefix('[') {
        Some(rest) => {
            let (address, port) = rest.rsplit_once(']')?;
            address.split("%25").next()?.parse::<std::net::Ipv6Addr>().ok()?;
            ("", if port.is_empty() { port } else { port.strip_prefix(':')? })
        }
        None => text.rsplit_once(':').unwrap_or((text, "")),
    };
    let is_allowed = |letter: char| {
        !letter.is_ascii() || letter.is_ascii_alphanumeric() || "-_.~!$&'()*+,;=:]<>\"%".contains(letter)
    };
    let escapes_ascii = name.split('%').skip(1).any(|rest| rest < "8" && !rest.starts_with("25"));
    let is_right =
        port.bytes().all(|byte| byte.is_ascii_digit()) && name.chars().all(is_allowed) && has_whole_escapes(text);
    (is_right && !escapes_ascii).then(|| percent_decode_str(text).decode_utf8_lossy().into_owned())
}

impl Url {
    /// An absolute URL, or an absolute path.
    pub fn parse(text: &str) -> Option<Self> {
        let (rest, fragment) = text.split_once('#').unwrap_or((text, ""));
        let url = Self::split(rest, false).filter(|_| Self::is_request(text) && has_whole_escapes(fragment))?;
        Some(Self { fragment: fragment.to_owned(), ..url })
    }

    /// Whether it could be a request's target. That has no fragment, so a `#` is like any character.
    pub fn is_request(text: &str) -> bool {
        Self::split(text, true).is_some()
    }

    fn split(text: &str, is_request: bool) -> Option<Self> {
        let is_scheme =
            |name: &str| name.starts_with(|first: char| first.is_ascii_alphabetic()) && has_only(name, "+-.");
        let (scheme, rest) = text.split_once(':').filter(|(name, _)| is_scheme(name)).unwrap_or(("", text));
        let (mut path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let mut url = Self { scheme: scheme.to_ascii_lowercase(), query: query.to_owned(), ..Self::default() };
        if text.contains(|letter: char| letter.is_ascii_control()) {
            return None;
        }
        if !path.starts_with('/') && text != "*" {
            return (!scheme.is_empty()).then(|| Self { opaque: path.to_owned(), ..url });
        }
        if let Some(rest) =
            path.strip_prefix("//").filter(|rest| !scheme.is_empty() || !(is_request || rest.starts_with('/')))
        {
            let authority;
            (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            let (user, name) = authority.rsplit_once('@').unwrap_or(("", authority));
            url.host = host(name).filter(|_| has_only(user, "-._:~!$&'()*+,;=%@") && has_whole_escapes(user))?;
            url.user = user.to_owned();
        }
        has_whole_escapes(path).then(|| Self { path: path.to_owned(), ..url })
    }

    /// Of the parts that can be asked for.
    pub fn bytes(&self) -> usize {
        self.scheme.len() + self.host.len() + self.path.len() + self.query.len()
    }

    pub fn hostname_and_port(&self) -> (&str, &str) {
        let is_port = |(_, port): &(&str, &str)| port.bytes().all(|byte| byte.is_ascii_digit());
        let (name, port) = self.host.rsplit_once(':').filter(is_port).unwrap_or((&self.host, ""));
        (name.strip_prefix('[').and_then(|name| name.strip_suffix(']')).unwrap_or(name), port)
    }

    pub fn escaped_path(&self) -> String {
        match has_only(&self.path, "-_.~$&+,/:;=@!'()*[]%") {
            true => self.path.clone(),
            false => percent_encode(&Vec::from_iter(percent_decode_str(&self.path)), IN_PATH).to_string(),
        }
    }

    /// Those that are not well formed are left out.
    pub fn query_pairs(&self) -> impl Iterator<Item = (String, String)> {
        let pairs = self.query.split('&').filter(|pair| !pair.contains(';') && has_whole_escapes(pair));
        pairs.flat_map(|pair| url::form_urlencoded::parse(pair.as_bytes()).into_owned())
    }
}
