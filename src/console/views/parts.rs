//! Small things.

use maud::{Markup, html};

use crate::api::AttemptSummary;
use crate::client::query::Unanswered;
use crate::console::remote::mirror::Freshness;
use crate::console::rules::health::{Tone, sentence};
use crate::console::visit::{Heard, Visit};

pub const PAGE_ROWS: usize = 50;

pub fn badge(tone: Tone, label: &str) -> Markup {
    html! {
        span.badge.(tone.class()) { (label) }
    }
}

/// The script turns it into "3 min ago".
pub fn time(instant: &str) -> Markup {
    let plain = instant.get(..19).unwrap_or(instant).replace('T', " ");
    html! {
        time datetime=(instant) title=(instant) { (plain) }
    }
}

/// With a comma between thousands.
pub fn number(number: i64) -> String {
    let mut text = number.to_string();
    for at in (1 + usize::from(number < 0)..text.len()).rev().skip(2).step_by(3) {
        text.insert(at, ',');
    }
    text
}

pub fn counted(count: i64, noun: &str) -> String {
    format!("{} {noun}{}", number(count), if count == 1 { "" } else { "s" })
}

pub fn result(attempt: &AttemptSummary) -> Markup {
    let tone = if attempt.succeeded() { Tone::Good } else { Tone::Bad };
    badge(tone, &attempt.status_code.map_or("No answer".to_owned(), |code| code.to_string()))
}

pub fn test_mark(is_test: bool) -> Markup {
    html! {
        @if is_test {
            " "
            span.tag { "test" }
        }
    }
}

/// Text with a button that copies it.
pub fn code(id: &str, text: &str, what: &str) -> Markup {
    html! {
        .copyable {
            pre id=(id) tabindex="0" { (text) }
            button.quiet type="button" data-copy=(id) aria-label={ "Copy " (what) } { "Copy" }
        }
    }
}

/// The way back, from the first page to `trigger` if that is given.
pub fn crumbs(visit: &Visit, namespace: &str, trigger: Option<&str>) -> Markup {
    html! {
        nav.crumbs aria-label="Path" {
            a href=(visit.link("", &[])) { "Triggers" }
            @if !namespace.is_empty() {
                a href=(visit.link("triggers", &[("ns", namespace)])) { (namespace) }
            }
            @if let Some(name) = trigger {
                a href=(visit.link(&format!("triggers/{namespace}/{name}"), &[])) { (name) }
            }
        }
    }
}

pub fn empty(title: &str, advice: Markup) -> Markup {
    html! {
        .empty {
            h2 { (title) }
            (advice)
        }
    }
}

/// Why there is no answer, if there is none.
pub fn no_answer<T>(heard: &Heard<T>) -> Option<String> {
    Some(match heard {
        Heard::Answer(_) => return None,
        Heard::NothingYet => "The operator has not answered yet.".to_owned(),
        Heard::No(Unanswered::Silence(_)) => "Only the operator can tell more.".to_owned(),
        Heard::No(cause) => sentence(&cause.to_string()),
    })
}

/// In the place of a list that cannot be had.
pub fn unlisted(visit: &Visit, freshness: &Freshness, namespace: &str, kind: &str) -> Option<Markup> {
    let own = &visit.console.settings.namespace;
    Some(match freshness {
        Freshness::Forbidden => {
            let place =
                if namespace.is_empty() { "across all namespaces".to_owned() } else { format!("in {namespace}") };
            let advice = html! {
                p { "Type a namespace of yours above, or ask for the role hookyard-dead-letter-viewer." }
                @if own != namespace {
                    p {
                        a.button href=(visit.link(&visit.path, &[("ns", own)])) { "Go to " (own) }
                    }
                }
            };
            empty(&format!("You may not list {kind} {place}"), advice)
        }
        Freshness::NotInstalled => empty(
            "Hookyard is not installed in this cluster",
            html! {
                p {
                    "Install its chart, or start the console with another "
                    code { "--context" }
                    "."
                }
            },
        ),
        Freshness::Loading | Freshness::Current | Freshness::Stale(_) => return None,
    })
}

/// The rows of the page that the URL asks for, and the links to the others.
pub fn paged<'a, T>(visit: &Visit, all: &'a [T]) -> (&'a [T], Markup) {
    let pages = all.len().div_ceil(PAGE_ROWS).max(1);
    let page = visit.query.get("page").parse().unwrap_or(1).clamp(1, pages);
    let (first, end) = ((page - 1) * PAGE_ROWS, (page * PAGE_ROWS).min(all.len()));
    let links = html! {
        @if pages > 1 {
            nav.pages aria-label="Pages" {
                span.dim { (number(first as i64 + 1)) "–" (number(end as i64)) " of " (number(all.len() as i64)) }
                @if page > 1 {
                    a.button rel="prev" href=(visit.here(&[("page", &(page - 1).to_string())])) { "Previous" }
                }
                @if page < pages {
                    a.button rel="next" href=(visit.here(&[("page", &(page + 1).to_string())])) { "Next" }
                }
            }
        }
    };
    (&all[first..end], links)
}
