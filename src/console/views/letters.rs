//! A list of dead letters, with what can be done to them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use clap::ValueEnum;
use futures::future::join_all;
use maud::{Markup, html};

use super::filters;
use super::offers::refusals;
use super::parts::{badge, counted, empty, number, paged, time, unlisted};
use crate::api::{FailureReason, Phase, Resolution};
use crate::clock::{self, DAY, Micros};
use crate::cluster::Scope;
use crate::console::remote::mirror::Freshness;
use crate::console::remote::objects::Letter;
use crate::console::remote::rights::Right;
use crate::console::rules::health::{Tone, sentence};
use crate::console::rules::letter_filter::LetterFilter;
use crate::console::visit::Visit;

pub fn reason_words(reason: FailureReason) -> &'static str {
    match reason {
        FailureReason::RetriesExhausted => "Out of retries",
        FailureReason::Rejected => "Rejected",
        FailureReason::RenderFailed => "Template failed",
        FailureReason::DestinationBlocked => "Address blocked",
        FailureReason::TriggerDeleted => "Trigger deleted",
    }
}

pub fn state(letter: &Letter) -> Markup {
    match (letter.phase, letter.resolution) {
        (Phase::Pending, _) => badge(Tone::Bad, letter.reason.map_or("Pending", reason_words)),
        (Phase::Resolved, Some(Resolution::Replayed)) => badge(Tone::Good, "Delivered"),
        (Phase::Resolved, _) => badge(Tone::Calm, "Discarded"),
        (Phase::ReplayQueued | Phase::Replaying, _) => badge(Tone::Warn, "Replaying"),
    }
}

/// With `trigger`, it is a part of that one's page. `fields` go before its own filters.
pub async fn list(visit: &Visit, scope: &Scope, trigger: Option<&str>, fields: Markup) -> Markup {
    let (listing, triggers) = tokio::join!(visit.console.letters.list(scope), visit.console.triggers.list(scope));
    visit.note_freshness(&listing.freshness);
    let (namespace, now) = (scope.namespace().unwrap_or_default(), clock::now());
    let states = [("", "Open"), ("resolved", "Resolved"), ("all", "Both")];
    let fields = html! {
        (fields)
        (filters::choice(visit, "state", "State", &states))
        (filters::type_time_and_id(visit))
    };
    let bar = filters::bar(visit, &["tab", "reason"], fields);
    let query = visit.query.with(&[("ns", namespace), ("trigger", trigger.unwrap_or(visit.query.get("trigger")))]);
    let filter =
        match (unlisted(visit, &listing.freshness, namespace, "dead letters"), LetterFilter::parse(&query, now)) {
            (Some(instead), _) => {
                return html! {
                    (bar)
                    (instead)
                };
            }
            (None, Err(cause)) => {
                return html! {
                    (bar)
                    p.hint.padded { (sentence(&cause)) }
                };
            }
            (None, Ok(filter)) => filter,
        };
    let mut letters = Vec::from_iter(listing.items.iter().filter(|letter| filter.covers(letter)));
    letters.sort_by_key(|letter| std::cmp::Reverse(letter.failed_at));
    let covered = triggers.items.iter().filter(|own| filter.trigger.as_ref().is_none_or(|name| name == own.name()));
    let in_store: i64 = covered.map(|trigger| trigger.letters_in_store()).sum();
    let (shown, pages) = paged(visit, &letters);
    let refused = refused_in(visit, shown, namespace).await;
    let action = visit.link("dead-letters", &[]) + &query.with(&[("job", ""), ("back", &visit.here(&[]))]).to_query();
    html! {
        (bar)
        (groups(visit, &listing.items, &filter, now))
        @if letters.is_empty() && in_store == 0 {
            @if filters::is_narrowed(visit) { (filters::nothing_matches(visit)) } @else if matches!(listing.freshness, Freshness::Current) {
                ({
                    empty(
                        "No dead letters",
                        html! {
                            p {
                            "What Hookyard gives up on appears here, to be replayed. If an event is missing, look at its trigger's attempts and at what waits."
                            }
                        },
                    )
                })
            }
        } @else {
            form #letters method="post" action=(action) {
                (toolbar(&refused, letters.len(), in_store))
                (table(visit, shown, &refused, trigger.is_none()))
            }
            (pages)
        }
    }
}

/// For each namespace on the page, why its letters cannot be acted on.
type Refused = BTreeMap<String, Option<String>>;

async fn refused_in(visit: &Visit, shown: &[&Arc<Letter>], namespace: &str) -> Refused {
    let mut namespaces = BTreeSet::from_iter(shown.iter().map(|letter| letter.namespace.as_str()));
    if namespaces.is_empty() {
        namespaces.insert(namespace);
    }
    let everywhere = visit.refusal(Right::EditLetter, "", "").await.is_none();
    let ask = async |name: &str| {
        (name.to_owned(), if everywhere { None } else { visit.refusal(Right::EditLetter, name, "").await })
    };
    join_all(namespaces.into_iter().map(ask)).await.into_iter().collect()
}

/// Counts by reason and by age, each of which narrows the list.
fn groups(visit: &Visit, all: &[Arc<Letter>], filter: &LetterFilter, now: Micros) -> Markup {
    let count = |filter: LetterFilter| all.iter().filter(|letter| filter.covers(letter)).count() as i64;
    let chip = |label: &str, count: i64, params: &[(&str, &str)]| {
        let is_chosen = params.iter().all(|(name, value)| visit.query.get(name) == *value);
        let toggled = params.iter().map(|(name, value)| (*name, if is_chosen { "" } else { *value }));
        let link = visit.here(&Vec::from_iter(toggled.chain([("page", "")])));
        html! {
            @if count > 0 || is_chosen {
                a.chip href=(link) aria-current=[is_chosen.then_some("true")] {
                    (label)
                    " "
                    b { (number(count)) }
                }
            }
        }
    };
    let ages = [
        ("Last hour", now - DAY / 24..=Micros::MAX, [("since", "1h"), ("until", "")]),
        ("Rest of the day", now - DAY..=now - DAY / 24, [("since", "24h"), ("until", "1h")]),
        ("Older", 0..=now - DAY, [("since", ""), ("until", "24h")]),
    ];
    html! {
        nav #groups.chips aria-label="By reason and age" {
            @for reason in FailureReason::value_variants() {
                ({
                    chip(
                        reason_words(*reason),
                        count(LetterFilter {
                            reason: Some(*reason),
                            ..filter.clone()
                        }),
                        &[("reason", &format!("{reason:?}"))],
                    )
                })
            }
            @for (label, span, params) in ages { ({
                chip(
                    label,
                    count(LetterFilter {
                        span,
                        ..filter.clone()
                    }),
                    &params,
                )
            }) }
        }
    }
}

fn toolbar(refused: &Refused, count: usize, in_store: i64) -> Markup {
    let reason = refused.values().cloned().collect::<Option<Vec<_>>>().and_then(|mut reasons| reasons.pop());
    let button = |action: &str, class: &str, label: &str| {
        html! {
            button.(class) name="do" value=(action) disabled[reason.is_some()] title=[&reason] { (label) }
        }
    };
    html! {
        .toolbar {
            p {
                strong { (counted(count as i64, "dead letter")) }
                @if in_store > 0 {
                    span.dim { ", and " (number(in_store)) " more in the store that only “all” reaches" }
                }
            }
            .buttons {
                span.selection {
                    (button("replay", "primary", "Replay selected"))
                    (button("discard", "danger", "Discard selected"))
                }
                (button("replay-all", "plain", "Replay all"))
                (button("discard-all", "danger", "Discard all"))
            }
            (refusals(refused.values().flatten().map(String::as_str)))
        }
    }
}

fn table(visit: &Visit, letters: &[&Arc<Letter>], refused: &Refused, names_triggers: bool) -> Markup {
    let may_act = |letter: &Letter| letter.phase != Phase::Resolved && refused[&letter.namespace].is_none();
    html! {
        table {
            thead {
                tr {
                    th.check {
                        input
                            type="checkbox"
                            data-all
                            aria-label="Select all on this page"
                            disabled[!letters.iter().any(|letter| may_act(letter))];
                    }
                    th { "Event" }
                    @if names_triggers {
                        th.wide { "Trigger" }
                    }
                    th { "State" }
                    th.wide { "Last failure" }
                    th.number.wide { "Tries" }
                    th.number { "Given up" }
                }
            }
            tbody {
                @for letter in letters {
                    @let Letter { namespace, name, trigger, delivery_id, .. } = &***letter;
                    tr id={ "letter-" (namespace) "/" (name) } {
                        td.check {
                            input
                                type="checkbox"
                                name="letter"
                                value={ (namespace) "/" (name) }
                                aria-label={ "Select " (name) }
                                disabled[!may_act(letter)];
                        }
                        td.main {
                            a   .row
                                href=({
                                    visit
                                        .link(
                                            &format!("deliveries/{namespace}/{trigger}/{delivery_id}"),
                                            &[("letter", name)],
                                        )
                                })
                            { (letter.event_type) }
                            small.clip.mono { (letter.event_id) }
                        }
                        @if names_triggers {
                            td.wide {
                                a.over href=(visit.link(&format!("triggers/{namespace}/{trigger}"), &[])) { (trigger) }
                                small { (namespace) }
                            }
                        }
                        td { (state(letter)) }
                        td.wide.clip.dim { (letter.message) }
                        td.number.wide { (letter.attempts) }
                        td.number { (time(&clock::format(letter.failed_at))) }
                    }
                }
            }
        }
    }
}
