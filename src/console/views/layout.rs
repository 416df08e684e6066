//! What is around every page.

use maud::{DOCTYPE, Markup, html};

use super::parts::code;
use crate::api::RequestOutcome;
use crate::console::jobs::Job;
use crate::console::rules::health::sentence;
use crate::console::visit::{Failure, Reply, Trouble, Visit};

const REPORTS_SHOWN: usize = 8;

pub struct Frame<'a> {
    pub title: &'a str,
    /// Empty for all.
    pub namespace: &'a str,
    /// Whether it updates itself.
    pub is_live: bool,
}

pub fn page(visit: &Visit, frame: Frame, content: Markup) -> Reply {
    Reply::Page(document(visit, frame, content))
}

pub fn failure(visit: &Visit, failure: &Failure, is_live: bool) -> Markup {
    let title = failure.status.canonical_reason().unwrap_or("Failed");
    let content = html! {
        .empty {
            h1 { (title) }
            p { (sentence(&failure.message)) }
            p {
                a.button href=(visit.link("", &[])) { "Go to the triggers" }
            }
        }
    };
    document(visit, Frame { title, namespace: "", is_live }, content)
}

fn document(visit: &Visit, Frame { title, namespace, is_live }: Frame, content: Markup) -> Markup {
    let settings = &visit.console.settings;
    let section = |path: &str, label: &str| {
        let is_current = (path == "dead-letters") == visit.path.starts_with("dead-letters");
        html! {
            a href=(visit.link(path, &[("ns", namespace)])) aria-current=[is_current.then_some("true")] { (label) }
        }
    };
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta name="referrer" content="no-referrer";
                title { (title) " · Hookyard" }
                link rel="icon" href=(visit.link("icon.svg", &[]));
                link rel="stylesheet" href=(visit.link("console.css", &[]));
                script src=(visit.link("console.js", &[])) {}
            }
            body data-changes=[
                    is_live
                        .then(|| {
                            visit
                                .link("changes", &[("after", &visit.version.to_string())])
                        })
                ] {
                header.top {
                    a.skip href="#main" { "Skip to the content" }
                    a.brand href=(visit.link("", &[])) {
                        img src=(visit.link("icon.svg", &[])) alt="" width="22" height="22";
                        "Hookyard"
                    }
                    nav aria-label="Sections" {
                        (section("triggers", "Triggers"))
                        (section("dead-letters", "Dead letters"))
                    }
                    .where {
                        @if settings.read_only {
                            span.tag { "Read-only" }
                        }
                        span.cluster title="The cluster" { (settings.cluster) }
                        button
                            #theme
                            .quiet
                            type="button"
                            aria-label="Switch between light and dark"
                            title="Light or dark"
                        { "◐" }
                    }
                    p #offline.notice.warn hidden role="alert" {
                        "The console has stopped, so this page is out of date. Run hookyard console again."
                    }
                }
                main #main tabindex="-1" {
                    #notices role="status" {
                        @for trouble in visit.troubles() { (describe(&trouble)) }
                        @if let Some(job) = {
                            visit
                                .console
                                .jobs
                                .get(visit.query.get("job"))
                                .filter(|job| job.proposal.is_none())
                        } { (progress(visit, &job)) }
                    }
                    (content)
                }
            }
        }
    }
}

fn describe(trouble: &Trouble) -> Markup {
    html! {
        @match trouble {
            Trouble::Loading => p.notice.calm { "Still reading from the cluster. The rest appears as it comes." },
            Trouble::ClusterAway(cause) => p.notice.bad {
                strong { "The cluster does not answer." }
                " This is what was last seen. "
                span.dim { (sentence(cause)) }
            },
            Trouble::OperatorSilent(namespace) => p.notice.bad {
                strong { "The operator does not answer." }
                " It is down, or does not serve the namespace "
                (namespace)
                ". This is what the cluster has, and requests wait until it is back. "
                code { "kubectl get pods -A -l app.kubernetes.io/name=hookyard" }
            },
        }
    }
}

fn progress(visit: &Visit, job: &Job) -> Markup {
    let (failed, succeeded) = (job.count(RequestOutcome::Failed), job.count(RequestOutcome::Succeeded));
    let (tone, state) = match job.has_ended() {
        false => ("calm", "under way"),
        true if failed > 0 => ("bad", "failed"),
        true if succeeded < job.steps.len() => ("warn", "still going on"),
        true => ("good", "done"),
    };
    let mut reports = Vec::from_iter(&job.reports);
    reports.sort_by_key(|(_, report)| {
        (report.outcome != RequestOutcome::Failed, report.outcome != RequestOutcome::InProgress)
    });
    html! {
        #job.notice.(tone) {
            .spread {
                strong { (job.title) ": " (state) }
                a href=(visit.here(&[])) { "Dismiss" }
            }
            @if !job.has_ended() {
                progress aria-label="Progress" max=(job.steps.len()) value=[(job.ended > 0).then_some(job.ended)] {}
            }
            @if job.steps.len() > 1 {
                p { (job.ended) " of " (job.steps.len()) " requests have ended." }
            }
            @for (at, report) in reports.iter().take(REPORTS_SHOWN) {
                p {
                    @if job.steps.len() > 1 {
                        span.dim { (job.steps[**at].name) ": " }
                    }
                    (sentence(&report.message))
                }
            }
            (code("job-command", &job.command, "the command"))
        }
    }
}
