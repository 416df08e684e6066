//! Who is served. Any page in the user's browser, and any user of the machine, can reach a port on loopback.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::request::Parts;
use http::{Method, StatusCode};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

#[derive(Debug, PartialEq)]
pub struct Barred(pub StatusCode, pub &'static str);

/// Returns the path below the secret.
pub fn admit<'a>(head: &'a Parts, host: &str, secret: &str) -> Result<&'a str, Barred> {
    // A name that an attacker points at 127.0.0.1 would make their page this one's origin.
    if head.uri.authority().is_some() || !head.headers.get_all(header::HOST).iter().eq([host]) {
        return Err(Barred(StatusCode::FORBIDDEN, "Use the address in the link that hookyard console printed."));
    }
    let path = head.uri.path().strip_prefix('/').unwrap_or_default();
    let (given, rest) = path.split_once('/').unwrap_or((path, ""));
    if aws_lc_rs::constant_time::verify_slices_are_equal(given.as_bytes(), secret.as_bytes()).is_err() {
        return Err(Barred(
            StatusCode::FORBIDDEN,
            "Open the link that hookyard console printed. Each run has a new one.",
        ));
    }
    match head.method {
        Method::GET | Method::HEAD => Ok(rest),
        Method::POST if is_from_own_page(&head.headers, host) => Ok(rest),
        Method::POST => Err(Barred(StatusCode::FORBIDDEN, "Only the console's own pages may do this.")),
        _ => Err(Barred(StatusCode::METHOD_NOT_ALLOWED, "The console takes GET and POST.")),
    }
}

/// With no referrer, a form's `Origin` is null, as is a sandboxed page's. `Sec-Fetch-Site` tells them apart.
fn is_from_own_page(headers: &HeaderMap, host: &str) -> bool {
    let is_own = |origin: &HeaderValue| origin == format!("http://{host}").as_str();
    match (headers.get("sec-fetch-site"), headers.get(header::ORIGIN)) {
        (Some(site), origin) => site == "same-origin" && origin.is_none_or(|origin| origin == "null" || is_own(origin)),
        (None, origin) => origin.is_some_and(is_own),
    }
}

/// For every answer, refusals too.
pub fn protect(headers: &mut HeaderMap) {
    let all = [
        ("content-security-policy", POLICY),
        ("referrer-policy", "no-referrer"),
        ("x-content-type-options", "nosniff"),
        ("x-frame-options", "DENY"),
        ("cross-origin-opener-policy", "same-origin"),
        ("cross-origin-resource-policy", "same-origin"),
        ("cache-control", "no-store"),
    ];
    headers.extend(all.map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value))));
}
