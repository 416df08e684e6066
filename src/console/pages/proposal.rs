//! An action that waits for a yes, with what it covers.

use http::StatusCode;
use maud::html;

use crate::console::views::layout::{Frame, page};
use crate::console::views::offers::Look;
use crate::console::views::parts::{code, number};
use crate::console::visit::{Failure, Handled, Visit};

const MOST_ROWS: usize = 20;

pub fn show(visit: &Visit, id: &str) -> Handled {
    let gone = || Failure::new(StatusCode::GONE, "That has been done already, or was proposed too long ago.");
    let job = visit.console.jobs.get(id).ok_or_else(gone)?;
    let proposal = job.proposal.as_ref().ok_or_else(gone)?;
    let look = if proposal.is_destructive { Look::Danger } else { Look::Primary };
    let content = html! {
        form.panel.sheet method="post" {
            h1 { (job.title) "?" }
            p { (proposal.explanation) }
            @if !proposal.counts.is_empty() {
                table {
                    thead {
                        tr {
                            th { "Trigger" }
                            th.number { "Dead letters" }
                        }
                    }
                    tbody {
                        @for (trigger, count) in proposal.counts.iter().take(MOST_ROWS) {
                            tr {
                                td { (trigger) }
                                td.number { (number(*count)) }
                            }
                        }
                    }
                }
                @if proposal.counts.len() > MOST_ROWS {
                    p.hint { "And those of " (proposal.counts.len() - MOST_ROWS) " more triggers." }
                }
            }
            @if !job.steps.is_empty() {
                h2 { "The same from a terminal" }
                (code("command", &job.command, "the command"))
            }
            .buttons {
                @if !job.steps.is_empty() {
                    button.solid.(look.class()) { (job.title) }
                }
                a.button href=(proposal.back) { "Cancel" }
            }
        }
    };
    let namespace = job.steps.first().map_or("", |step| &step.namespace);
    Ok(page(visit, Frame { title: &job.title, namespace, is_live: false }, content))
}
