//! What an answer, or the lack of one, leads to.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, StatusCode};

use super::transport::Answer;
use crate::api::{FailureReason, OnClientError};
use crate::filter::{AnswerVariables, Filter};
use crate::pacing::Signal;
use crate::store::{Outcome, Progress};
use crate::trigger::{Policy, ResponseRules};

const MIN_PAUSE: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_secs(3600);
/// A receiver that has taken an event within this time is busy and not broken, so its throttling costs no retry.
const RECENT_SUCCESS: Duration = Duration::from_secs(600);
const MAX_FREE_THROTTLES: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Delivered,
    /// With the `Retry-After`, if there is one that can be used.
    Throttled(Option<Duration>),
    /// It may pass.
    Failed,
    Rejected,
}

impl Verdict {
    pub fn signal(self) -> Signal {
        match self {
            Self::Delivered => Signal::Success,
            Self::Throttled(pause) => Signal::Throttled(pause),
            Self::Failed | Self::Rejected => Signal::Failure,
        }
    }
}

/// What bears on whether a failure costs a retry.
pub struct Standing<'a> {
    pub progress: &'a Progress,
    /// See `Claim::is_early`.
    pub is_early: bool,
    /// How long ago the trigger last delivered an event.
    pub since_success: Option<Duration>,
}

impl Standing<'_> {
    fn spares(&self, verdict: Verdict) -> bool {
        let is_busy =
            matches!(verdict, Verdict::Throttled(_)) && self.since_success.is_some_and(|since| since < RECENT_SUCCESS);
        self.is_early || (is_busy && self.progress.throttled < MAX_FREE_THROTTLES)
    }
}

pub struct Judgement {
    pub verdict: Verdict,
    /// What the trigger's rules came to, if any was asked. An error in it can quote a key from the answer.
    pub rule: Option<String>,
}

pub fn judge(rules: &ResponseRules, answer: &Answer, now: SystemTime) -> Judgement {
    let status = answer.status.as_u16();
    let variables = AnswerVariables::new(status, &answer.headers, &answer.body);
    let mut said = Vec::new();
    let mut ask = |name: &str, rule: &Option<Box<Filter>>| {
        let result = rule.as_ref()?.matches(&variables);
        said.push(match &result {
            Ok(holds) => format!("{name} is {holds}"),
            Err(cause) => format!("{name} failed: {cause}"),
        });
        Some(result)
    };
    let success = ask("successWhen", &rules.success_when).map(|result| result == Ok(true));
    let verdict = if success == Some(true) {
        Verdict::Delivered
    } else {
        let (retry, pause) =
            (ask("retryWhen", &rules.retry_when).and_then(Result::ok), retry_after(&answer.headers, now));
        match retry {
            None | Some(false) if success.is_none() && answer.status.is_success() => Verdict::Delivered,
            _ if pause.is_some() || answer.status == StatusCode::TOO_MANY_REQUESTS => Verdict::Throttled(pause),
            Some(true) => Verdict::Failed,
            None if matches!(status, 408 | 500..) => Verdict::Failed,
            // The rules have not seen what the receiver meant to say.
            _ if answer.broke_off && answer.status.is_success() => {
                said.push("the body broke off".to_owned());
                Verdict::Failed
            }
            _ => Verdict::Rejected,
        }
    };
    Judgement { verdict, rule: (!said.is_empty()).then(|| said.join(", ")) }
}

/// `jitter` is from 0 to 1.
pub fn outcome(
    verdict: Verdict,
    result: impl FnOnce() -> String,
    policy: &Policy,
    standing: &Standing,
    jitter: f64,
) -> Outcome {
    match (verdict, policy.on_client_error) {
        (Verdict::Delivered, _) => Outcome::Delivered,
        (Verdict::Rejected, OnClientError::DeadLetter) => Outcome::GiveUp(FailureReason::Rejected, result()),
        (Verdict::Rejected, OnClientError::Drop) => Outcome::Dropped,
        _ if standing.spares(verdict) => Outcome::Spared,
        _ => match policy.retries.wait(standing.progress.retries) {
            Some(wait) => Outcome::Retry(wait.mul_f64(1.0 + jitter / 10.0)),
            None => Outcome::GiveUp(FailureReason::RetriesExhausted, result()),
        },
    }
}

/// How long the receiver asks to be left alone, if it does and makes sense.
fn retry_after(headers: &HeaderMap, now: SystemTime) -> Option<Duration> {
    let value = headers.get(http::header::RETRY_AFTER)?.to_str().ok()?.trim();
    let pause = if value.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
        Duration::try_from_secs_f64(value.parse().ok()?).unwrap_or(MAX_PAUSE)
    } else {
        httpdate::parse_http_date(value).ok()?.duration_since(now).ok()?
    };
    Some(pause.clamp(MIN_PAUSE, MAX_PAUSE))
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;
    use super::*;
    use crate::api::ResponseSpec;

    fn answer(status: u16, retry_after: &str, body: &str) -> Answer {
        let header = (!retry_after.is_empty()).then(|| (http::header::RETRY_AFTER, retry_after.parse().unwrap()));
        let (status, headers) = (StatusCode::from_u16(status).unwrap(), HeaderMap::from_iter(header));
        Answer { status, headers, body: body.into(), truncated: false, broke_off: false }
    }

    fn verdict(success_when: &str, retry_when: &str, answer: &Answer) -> Verdict {
        let spec = ResponseSpec { success_when: Some(success_when.into()), retry_when: Some(retry_when.into()) };
        let now = httpdate::parse_http_date("Mon, 01 Mar 2027 09:00:00 GMT").unwrap();
        judge(&ResponseRules::parse(&spec).unwrap(), answer, now).verdict
    }

    #[test]
    fn retry_after_is_read_bounded_or_ignored() {
        for (status, value, millis) in [
            (429, "7", 7000),
            (403, "1.5", 1500),
            (500, "0", 100),
            (503, "Mon, 01 Mar 2027 09:01:30 GMT", 90_000),
            (503, "99999999999999999999999", 3_600_000),
        ] {
            assert_eq!(verdict("", "", &answer(status, value, "")), Throttled(Some(Duration::from_millis(millis))));
        }
        for nonsense in ["-5", "soon", "", ".", "1.2.3", "1e9", "NaN", "Mon, 01 Mar 2027 08:00:00 GMT"] {
            assert_eq!(verdict("", "", &answer(429, nonsense, "")), Throttled(None), "{nonsense}");
            assert_eq!(verdict("", "", &answer(403, nonsense, "")), Rejected, "{nonsense}");
        }
        assert_eq!(verdict("", "", &answer(202, "7", "")), Delivered);
    }

    #[test]
    fn a_rule_that_is_not_set_or_fails_gives_way_to_the_status() {
        for (success_when, retry_when, status, body, expected) in [
            ("json.ok", "", 200, "\u{FEFF} {\"ok\": true}", Delivered),
            ("json.ok", "", 200, "{\"ok\": false}", Rejected),
            ("json.ok", "", 200, "<html>", Rejected),
            ("json.ok", "json.again", 502, "<html>", Failed),
            ("status == 302", "true", 302, "", Delivered),
            ("status == 429", "", 429, "", Delivered),
            ("", "false", 500, "", Rejected),
            ("", "false", 429, "", Throttled(None)),
            ("", "status == 404", 404, "", Failed),
            ("", "body.contains('later')", 200, "later", Failed),
            ("", "json.again", 200, "", Delivered),
            ("json == null && size(headers) == 0", "", 400, "{", Delivered),
        ] {
            assert_eq!(verdict(success_when, retry_when, &answer(status, "", body)), expected, "{success_when} {body}");
        }
        assert_eq!(verdict("json.ok", "", &Answer { broke_off: true, ..answer(200, "", "{\"o") }), Failed);
    }

    #[test]
    fn throttling_is_free_after_a_recent_success_and_a_hundred_times() {
        for (verdict, minutes, throttled, is_spared) in [
            (Throttled(None), Some(9), 99, true),
            (Throttled(None), Some(9), 100, false),
            (Throttled(None), Some(10), 0, false),
            (Throttled(None), None, 0, false),
            (Failed, Some(0), 0, false),
        ] {
            let progress = &Progress { throttled, ..Progress::default() };
            let standing = Standing { progress, is_early: false, since_success: minutes.map(Duration::from_mins) };
            assert_eq!(outcome(verdict, String::new, &Policy::default(), &standing, 0.0) == Outcome::Spared, is_spared);
        }
    }

    #[test]
    fn jitter_adds_up_to_a_tenth() {
        let progress = &Progress { retries: 2, ..Progress::default() };
        let standing = Standing { progress, is_early: false, since_success: None };
        let wait = |jitter| outcome(Failed, String::new, &Policy::default(), &standing, jitter);
        assert_eq!([wait(0.0), wait(1.0)], [30, 33].map(|seconds| Outcome::Retry(Duration::from_secs(seconds))));
    }
}
