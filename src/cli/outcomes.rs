//! Waiting for requests, and printing their outcomes.

use std::time::Duration;

use serde_json::json;

use super::output::{self, Output};
use crate::api::{self, RequestOutcome};
use crate::client::request::Report;

#[derive(Clone, Copy, clap::Args)]
pub struct Waiting {
    /// Stop waiting when there has been no progress for this long. The request goes on
    #[arg(long, default_value = "60s", value_parser = api::duration::parse, value_name = "DURATION")]
    pub timeout: Duration,
    #[command(flatten)]
    pub output: Output,
}

/// Prints the outcomes. Returns whether all succeeded.
pub fn print(reports: &[Report], output: Output) -> anyhow::Result<bool> {
    let row = |report: &Report| {
        [
            report.namespace.clone(),
            report.name.clone(),
            format!("{:?}", report.status.outcome),
            report.status.message.clone(),
        ]
    };
    output.print(&json!({"items": reports}), || match reports {
        [] => "No pending dead letters found.\n".to_owned(),
        _ => output::table(["NAMESPACE", "NAME", "OUTCOME", "MESSAGE"], reports.iter().map(row)),
    })?;
    Ok(reports.iter().all(|report| report.status.outcome == RequestOutcome::Succeeded))
}
