//! Trying a trigger's `response` rules on an answer that is given to `hookyard render`.

use std::path::Path;
use std::time::SystemTime;

use anyhow::Context;
use http::{HeaderMap, HeaderName, StatusCode};
use serde::Serialize;

use super::output;
use crate::api::{AttemptSummary, OnClientError};
use crate::delivery::transport::{Answer, MAX_JUDGED_BYTES};
use crate::delivery::verdict::{self, Judgement, Verdict};
use crate::trigger::Trigger;

#[derive(clap::Args)]
#[group(id = "answer")]
pub struct Args {
    /// Also show what an answer with this status leads to [default: 200, if a body or a header is given]
    #[arg(long = "status", visible_alias = "response-status", value_parser = clap::value_parser!(u16).range(200..1000))]
    status: Option<u16>,
    /// That answer's body: the text itself, or @FILE
    #[arg(long = "body", visible_alias = "response-body", allow_hyphen_values = true, value_name = "TEXT")]
    body: Option<String>,
    /// A header of that answer
    #[arg(long = "header", visible_alias = "response-header", value_name = "NAME: VALUE")]
    headers: Vec<String>,
}

#[derive(Serialize)]
pub struct Judged {
    status: u16,
    outcome: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    rule: Option<String>,
}

impl Args {
    pub fn is_given(&self) -> bool {
        self.status.is_some() || self.body.is_some() || !self.headers.is_empty()
    }

    pub fn judge(&self, trigger: &Trigger) -> anyhow::Result<Judged> {
        let answer = self.answer()?;
        let Judgement { verdict, rule } = verdict::judge(&trigger.response, &answer, SystemTime::now());
        let outcome = match (verdict, trigger.policy.on_client_error) {
            (Verdict::Delivered, _) => "Delivered",
            (Verdict::Throttled(_), _) => "Throttled",
            (Verdict::Failed, _) | (Verdict::Rejected, OnClientError::Retry) => "Retried",
            (Verdict::Rejected, OnClientError::DeadLetter) => "Rejected",
            (Verdict::Rejected, OnClientError::Drop) => "Dropped",
        };
        Ok(Judged { status: answer.status.as_u16(), outcome, rule })
    }

    fn answer(&self) -> anyhow::Result<Answer> {
        let mut headers = HeaderMap::new();
        for header in &self.headers {
            let parsed = header
                .split_once(':')
                .and_then(|(name, value)| Some((name.trim().parse::<HeaderName>().ok()?, value.trim().parse().ok()?)));
            let (name, value) = parsed.context("write --header 'Name: value'")?;
            headers.try_append(name, value).context("there are too many headers")?;
        }
        let text = self.body.as_deref().unwrap_or_default();
        let mut body = match text.strip_prefix('@') {
            Some(file) => output::read(Path::new(file))?,
            None => text.into(),
        };
        let truncated = body.len() > MAX_JUDGED_BYTES;
        body.truncate(MAX_JUDGED_BYTES);
        Ok(Answer {
            status: StatusCode::from_u16(self.status.unwrap_or(200))?,
            headers,
            body,
            truncated,
            broke_off: false,
        })
    }
}

impl Judged {
    pub fn line(&self) -> String {
        let attempt =
            AttemptSummary { status_code: Some(self.status.into()), rule: self.rule.clone(), ..Default::default() };
        format!("{}: {}\n", self.outcome, attempt.result())
    }
}
