//! An OAuth2 access token, read from its endpoint's answer.

use std::time::Duration;

use serde_json::Value;
use tokio::time::Instant;

use super::transport::Answer;

/// For a token that comes with none. A 401 renews it sooner.
const ASSUMED_LIFETIME: Duration = Duration::from_secs(3600);
const SHORTEST_LIFETIME: Duration = Duration::from_secs(1);
const LONGEST_LIFETIME: Duration = Duration::from_secs(86_400);
/// It is renewed when a quarter of its lifetime is left, or this much.
const LONGEST_MARGIN: Duration = Duration::from_secs(60);
const MAX_BYTES: usize = 16 << 10;

/// It has no `Debug`, so that it cannot be logged.
pub struct Token {
    pub value: String,
    pub renew_at: Instant,
    pub expires_at: Instant,
}

impl Token {
    /// The error can quote the answer's `error` and `error_description`, and nothing else of it.
    pub fn read(answer: &Answer, asked_at: Instant) -> Result<Self, String> {
        let body = answer.body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&answer.body);
        let fields: Value = serde_json::from_slice(body).unwrap_or_default();
        let value = fields["access_token"].as_str().map(str::trim).filter(|value| !value.is_empty());
        let Some(value) = value.filter(|_| answer.status.is_success()) else {
            let mut said =
                Vec::from_iter(["error", "error_description"].iter().filter_map(|name| fields[name].as_str()));
            if said.is_empty() {
                said.push("the answer has no access_token");
            }
            return Err(format!("HTTP {}: {}", answer.status.as_u16(), said.join(": ")));
        };
        if value.len() > MAX_BYTES || !value.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("the access_token is over 16 KiB, or has characters that a header cannot".to_owned());
        }
        let given = &fields["expires_in"];
        let seconds = given.as_f64().or_else(|| given.as_str()?.trim().parse().ok());
        // Some servers say 0 for a token that does not expire.
        let lifetime = match seconds.filter(|seconds| *seconds > 0.0) {
            Some(seconds) => {
                Duration::from_secs_f64(seconds.min(LONGEST_LIFETIME.as_secs_f64())).max(SHORTEST_LIFETIME)
            }
            None => ASSUMED_LIFETIME,
        };
        let expires_at = asked_at + lifetime;
        Ok(Self { value: value.to_owned(), renew_at: expires_at - (lifetime / 4).min(LONGEST_MARGIN), expires_at })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(status: u16, body: &str) -> Result<u64, String> {
        let (status, now) = (status.try_into().unwrap(), Instant::now());
        let answer =
            Answer { status, headers: Default::default(), body: body.into(), truncated: false, broke_off: false };
        Token::read(&answer, now).map(|token| (token.renew_at - now).as_secs())
    }

    #[test]
    fn a_lifetime_is_read_however_it_is_written() {
        for (field, renewed_after) in [
            (r#","expires_in":600"#, 540),
            (r#","expires_in":" 40 ""#, 30),
            (r#","expires_in":8.5"#, 6),
            (r#","expires_in":1e99"#, 86_340),
            (r#","expires_in":"inf""#, 86_340),
            (r#","expires_in":"NaN""#, 3540),
            (r#","expires_in":-1"#, 3540),
            (r#","expires_in":null"#, 3540),
            ("", 3540),
        ] {
            assert_eq!(read(200, &format!(r#"{{"access_token":"a"{field}}}"#)), Ok(renewed_after), "{field}");
        }
    }

    #[test]
    fn an_error_quotes_only_what_is_meant_as_one() {
        assert_eq!(
            read(400, r#"{"error":"a","error_description":"b","access_token":"c"}"#).unwrap_err(),
            "HTTP 400: a: b"
        );
        for body in ["access_token=c", r#"{"accessToken":"c"}"#, "[]", r#"{"access_token":7}"#] {
            assert_eq!(read(200, body).unwrap_err(), "HTTP 200: the answer has no access_token");
        }
        assert!(read(200, r#"{"access_token":"a\r\nX: b"}"#).is_err());
    }
}
