//! What an answer, or the lack of one, leads to.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, StatusCode};

use crate::api::{FailureReason, OnClientError};
use crate::store::Outcome;
use crate::trigger::Policy;

const MAX_PAUSE: Duration = Duration::from_secs(3600);

/// `status` is `None` if nothing answered. `jitter` is from 0 to 1.
pub fn outcome(
    status: Option<u16>,
    result: impl FnOnce() -> String,
    policy: &Policy,
    retries_spent: usize,
    jitter: f64,
) -> Outcome {
    match (status, policy.on_client_error) {
        (Some(200..=299), _) => Outcome::Delivered,
        (None | Some(408 | 429 | 500..), _) | (_, OnClientError::Retry) => match policy.retries.wait(retries_spent) {
            Some(wait) => Outcome::Retry(wait.mul_f64(1.0 + jitter / 10.0)),
            None => Outcome::GiveUp(FailureReason::RetriesExhausted, result()),
        },
        (_, OnClientError::DeadLetter) => Outcome::GiveUp(FailureReason::Rejected, result()),
        (_, OnClientError::Drop) => Outcome::Dropped,
    }
}

/// How long the receiver asks to be left alone, if it does and makes sense.
pub fn pause(status: StatusCode, headers: &HeaderMap, now: SystemTime) -> Option<Duration> {
    if status != StatusCode::TOO_MANY_REQUESTS && status != StatusCode::SERVICE_UNAVAILABLE {
        return None;
    }
    let value = headers.get(http::header::RETRY_AFTER)?.to_str().ok()?.trim();
    let pause = match value {
        _ if !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_digit()) => {
            value.parse().map_or(MAX_PAUSE, Duration::from_secs)
        }
        _ => httpdate::parse_http_date(value).ok()?.duration_since(now).ok()?,
    };
    Some(pause.min(MAX_PAUSE))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_read_capped_or_ignored() {
        let now = httpdate::parse_http_date("Mon, 01 Mar 2027 09:00:00 GMT").unwrap();
        let read = |status: u16, value: &str| {
            let headers = HeaderMap::from_iter([(http::header::RETRY_AFTER, value.parse().unwrap())]);
            pause(StatusCode::from_u16(status).unwrap(), &headers, now).map(|pause| pause.as_secs())
        };
        assert_eq!(read(429, "7"), Some(7));
        assert_eq!(read(503, "Mon, 01 Mar 2027 09:01:30 GMT"), Some(90));
        assert_eq!(read(503, "99999999999999999999999"), Some(3600));
        for nonsense in ["-5", "soon", "", "1e9", "Mon, 01 Mar 2027 08:00:00 GMT"] {
            assert_eq!(read(429, nonsense), None, "{nonsense}");
        }
        assert_eq!(read(500, "7"), None);
    }

    #[test]
    fn jitter_adds_up_to_a_tenth() {
        let wait = |jitter| outcome(Some(500), String::new, &Policy::default(), 2, jitter);
        assert_eq!([wait(0.0), wait(1.0)], [30, 33].map(|seconds| Outcome::Retry(Duration::from_secs(seconds))));
    }
}
