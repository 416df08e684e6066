//! From a job to the page that follows.

use http::StatusCode;

use crate::console::jobs::Job;
use crate::console::visit::{Failure, Handled, Reply, Visit};

/// The page that the button was on. It cannot lead out of the console.
pub fn back(visit: &Visit) -> String {
    let (home, given) = (visit.link("", &[]), visit.query.get("back"));
    if given.starts_with(&home) && given.bytes().all(|byte| byte.is_ascii_graphic()) { given.to_owned() } else { home }
}

fn with_notice(page: &str, job: &str) -> Reply {
    Reply::Redirect(format!("{page}{}job={job}", if page.contains('?') { '&' } else { '?' }))
}

/// A proposal goes to its own page first.
pub fn start(visit: &Visit, job: Job, then: &str) -> Reply {
    match job.proposal.is_some() {
        true => Reply::Redirect(visit.link(&format!("jobs/{}", visit.console.jobs.add(job)), &[])),
        false => with_notice(then, &visit.console.jobs.add(job)),
    }
}

pub fn confirm(visit: &Visit, id: &str) -> Handled {
    let proposal = visit.console.jobs.confirm(id);
    let proposal = proposal
        .ok_or_else(|| Failure::new(StatusCode::GONE, "That has been done already, or was proposed too long ago."))?;
    Ok(with_notice(&proposal.then, id))
}
