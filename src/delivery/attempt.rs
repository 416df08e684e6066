//! One attempt: render, send, judge, and write down with secrets masked.

use std::cell::OnceCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant, SystemTime};

use http::header;

use super::mask::{MASK, MAX_RESPONSE_BYTES, Needles, hide};
use super::request::{Attempt, Request};
use super::sender::Sender;
use super::transport::{Answer, Deadline, Failure, MAX_JUDGED_BYTES, Reading};
use super::verdict::{self, Judgement, Standing, Verdict};
use crate::api::{AttemptSummary, FailureReason};
use crate::clock;
use crate::pacing::Signal;
use crate::store::{AttemptRecord, Claim, LoggedResponse, Outcome};
use crate::text::clip;

const MAX_LOGGED_HEADERS: usize = 32;
const MAX_LOGGED_HEADER_BYTES: usize = 256;

pub struct Attempted {
    pub outcome: Outcome,
    pub record: AttemptRecord,
    /// `None` for an event that cannot be rendered, which says nothing about the receiver.
    pub signal: Option<Signal>,
    pub took: Duration,
}

/// `None` if there is no memory for the request now. Nothing has been tried then.
pub async fn attempt(sender: &Sender, claim: &mut Claim) -> Option<Attempted> {
    if !claim.place.prepare_to_render() {
        return None;
    }
    let (started, now) = (Instant::now(), clock::now());
    let (event, progress) = (&*claim.event, &claim.progress);
    let attempt = Attempt {
        event,
        delivery_id: &progress.id,
        number: progress.attempts + 1,
        timestamp: now / clock::SECOND,
        test: progress.test.is_some(),
    };
    let summary = AttemptSummary {
        time: clock::format(now),
        delivery_id: progress.id.clone(),
        event_id: event.id.clone(),
        event_type: event.type_.clone(),
        attempt: attempt.number,
        test: attempt.test,
        ..AttemptSummary::default()
    };
    let mut record = AttemptRecord { summary, ..AttemptRecord::default() };
    let rules = &sender.prepared.trigger.response;
    let (reading, answer_bytes) =
        if rules.is_empty() { (Reading::Excerpt, 0) } else { (Reading::Whole, MAX_JUDGED_BYTES) };
    let mut verdict = Verdict::Failed;
    let mut hopeless = None;
    match catch_unwind(AssertUnwindSafe(|| sender.build(&attempt)))
        .unwrap_or_else(|_| Err("rendering failed unexpectedly".to_owned()))
    {
        Err(cause) => (record.summary.error, hopeless) = (Some(cause), Some(FailureReason::RenderFailed)),
        Ok(request) if !claim.place.fit_rendering(request.rendered_bytes(event) + answer_bytes) => return None,
        Ok(mut request) => {
            let sent = sender.send(&mut request, Deadline::after(claim.timeout), reading).await;
            let masker = Masker { sender, request: &request, own: OnceCell::new() };
            match sent {
                Ok(answer) => {
                    let Judgement { verdict: judged, rule } = verdict::judge(rules, &answer, SystemTime::now());
                    verdict = judged;
                    record.summary.delivered = rule.is_some().then_some(verdict == Verdict::Delivered);
                    record.summary.rule = rule.map(|rule| masker.hide(rule.as_bytes(), false));
                    record.summary.status_code = Some(answer.status.as_u16().into());
                    record.response = Some(masker.response(&answer));
                }
                Err(Failure::Blocked(blocked)) => {
                    (record.summary.error, hopeless) = (
                        Some(blocked.describe(sender.prepared.host_is_secret)),
                        Some(FailureReason::DestinationBlocked),
                    );
                }
                Err(Failure::Other(cause)) => {
                    record.summary.error = Some(masker.hide(clip(&cause, 400).as_bytes(), cause.len() > 400))
                }
            }
            record.request = Some(request.logged);
        }
    }
    let took = started.elapsed();
    record.summary.duration_ms = took.as_millis() as i64;
    let summary = &record.summary;
    if verdict == Verdict::Delivered {
        *sender.last_success_at.lock() = Some(now);
    }
    let last_success_at = claim.last_success_at.max(*sender.last_success_at.lock());
    let standing =
        Standing { progress, is_early: claim.is_early, since_success: last_success_at.map(|at| clock::until(now, at)) };
    let outcome = match hopeless {
        Some(reason) => Outcome::GiveUp(reason, summary.result()),
        None => {
            verdict::outcome(verdict, || summary.result(), &sender.prepared.trigger.policy, &standing, rand::random())
        }
    };
    let signal = (hopeless != Some(FailureReason::RenderFailed)).then(|| verdict.signal());
    Some(Attempted { outcome, record, signal, took })
}

/// Masks what comes back from one request.
struct Masker<'a> {
    sender: &'a Sender,
    request: &'a Request,
    own: OnceCell<Needles>,
}

impl Masker<'_> {
    fn hide(&self, text: &[u8], cut_short: bool) -> String {
        if text.is_empty() {
            return String::new();
        }
        let own = self.own.get_or_init(|| Needles::literal(self.request.secret_values.iter().map(Vec::as_slice)));
        match &self.sender.token_source {
            Some(source) => hide(text, &[self.sender.needles(), own, &source.needles()], cut_short),
            None => hide(text, &[self.sender.needles(), own], cut_short),
        }
    }

    fn response(&self, answer: &Answer) -> LoggedResponse {
        let names = answer.headers.keys().take(MAX_LOGGED_HEADERS);
        let headers = names.filter_map(|name| {
            let value = &answer.headers[name];
            let bytes = &value.as_bytes()[..value.len().min(MAX_LOGGED_HEADER_BYTES)];
            // Every answer has these two, and in this shape they hold nothing to look for.
            let routine = (name == header::CONTENT_LENGTH && value.len() < 8)
                || (name == header::DATE && value.len() == 29 && bytes.ends_with(b" GMT"));
            let logged = match name {
                _ if routine => String::from_utf8_lossy(bytes).into_owned(),
                _ if name == header::SET_COOKIE => MASK.to_owned(),
                _ if name.as_str().len() > MAX_LOGGED_HEADER_BYTES
                    || self.hide(name.as_ref(), false) != name.as_str() =>
                {
                    return None;
                }
                _ => self.hide(bytes, bytes.len() < value.len()),
            };
            Some((name.clone(), logged.into()))
        });
        let excerpt = &answer.body[..answer.body.len().min(MAX_RESPONSE_BYTES)];
        let body_truncated = answer.truncated || excerpt.len() < answer.body.len();
        LoggedResponse { headers: headers.collect(), body: self.hide(excerpt, body_truncated), body_truncated }
    }
}
