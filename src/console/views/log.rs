//! A trigger's attempts, and its waiting deliveries.

use maud::{Markup, html};

use super::filters;
use super::parts::{PAGE_ROWS, badge, empty, no_answer, result, test_mark, time};
use crate::api::{AttemptResult, DeliveryQuerySpec, Question};
use crate::console::remote::objects::Trigger;
use crate::console::rules::health::Tone;
use crate::console::visit::{Heard, Visit};
use crate::query::{Page, WaitReason, WaitingDelivery};
use crate::store::AttemptRecord;

fn spec(visit: &Visit, trigger: &Trigger, ask: Question) -> DeliveryQuerySpec {
    let query = &visit.query;
    let result = match query.get("result") {
        "failed" => Some(AttemptResult::Failed),
        "succeeded" => Some(AttemptResult::Succeeded),
        "untried" => Some(AttemptResult::Untried),
        _ => None,
    };
    DeliveryQuerySpec {
        result,
        id: query.given("id"),
        event_type: query.given("type"),
        since: query.given("since"),
        until: query.given("until"),
        continue_: query.given("after"),
        limit: Some(PAGE_ROWS as i32),
        brief: Some(true),
        ..DeliveryQuerySpec::about(trigger.name(), ask)
    }
}

fn bar(visit: &Visit, results: &[(&str, &str)]) -> Markup {
    filters::bar(
        visit,
        &["tab"],
        html! {
            (filters::choice(visit, "result", "Result", results))
            (filters::type_time_and_id(visit))
        },
    )
}

fn pages<T>(visit: &Visit, page: Option<&Page<T>>) -> Markup {
    let next = page.and_then(|page| page.next.as_ref());
    html! {
        nav.pages aria-label="Pages" {
            @if visit.query.given("after").is_some() {
                a.button href=(visit.here(&[("after", "")])) { "First page" }
            }
            @if let Some(next) = next {
                a.button rel="next" href=(visit.here(&[("after", next)])) { "Next" }
            }
        }
    }
}

/// For a page with no rows. `when_none` is for one that nothing narrows.
fn nothing<T>(visit: &Visit, page: &Page<T>, when_none: Markup) -> Markup {
    match page.next {
        Some(_) => empty(
            "None so far",
            html! {
                p { "There are more to look through: go on with Next." }
            },
        ),
        None if filters::is_narrowed(visit) => filters::nothing_matches(visit),
        None => when_none,
    }
}

pub fn delivery_link(visit: &Visit, trigger: &Trigger, id: &str, params: &[(&str, &str)]) -> String {
    visit.link(&format!("deliveries/{}/{}/{id}", trigger.place(), trigger.name()), params)
}

pub async fn attempts(visit: &Visit, trigger: &Trigger) -> Markup {
    let heard: Heard<Page<AttemptRecord>> = visit.ask_about(trigger, spec(visit, trigger, Question::Attempts)).await;
    let in_status = trigger.status.recent_attempts.iter().map(|summary| (None, summary));
    let rows = match heard.answer() {
        Some(page) => Vec::from_iter(page.items.iter().map(|record| (record.id, &record.summary))),
        None => in_status.collect(),
    };
    let first_steps = html! {
        p { "Send a test, or post an event:" }
        p {
            code {
                ({
                    visit
                        .command(
                            "hookyard send --service-account NAME --type TYPE --data '{}'",
                        )
                        .within(trigger.place())
                })
            }
        }
    };
    html! {
        (bar(visit, &[("", "Any"), ("failed", "Failed"), ("succeeded", "Succeeded")]))
        @if let Some(cause) = no_answer(&heard) {
            p.hint.padded { (cause) " These are the last attempts in the trigger's status, unfiltered." }
        }
        @if let Some(page) = heard.answer().filter(|_| rows.is_empty()) {
            (nothing(visit, page, empty("No attempts yet", first_steps)))
        } @else if !rows.is_empty() {
            table #attempts {
                thead {
                    tr {
                        th { "Result" }
                        th { "Event" }
                        th.wide { "Event id" }
                        th.wide { "Detail" }
                        th.number.wide { "Try" }
                        th.number.wide { "Took" }
                        th.number { "When" }
                    }
                }
                tbody {
                    @for (id, attempt) in rows {
                        @let id = id.map(|id| id.to_string()).unwrap_or_default();
                        tr id={ "attempt-" (attempt.delivery_id) "-" (attempt.attempt) "-" (id) } {
                            td { (result(attempt)) }
                            td.main {
                                a.row href=({
                                    delivery_link(
                                        visit,
                                        trigger,
                                        &attempt.delivery_id,
                                        &[("attempt", &id)],
                                    )
                                }) { (attempt.event_type) }
                                (test_mark(attempt.test))
                            }
                            td.wide.clip.mono.dim { (attempt.event_id) }
                            td.wide.clip.dim {
                                ({
                                    attempt
                                        .error
                                        .as_deref()
                                        .or(attempt.rule.as_deref())
                                        .or(status_words(attempt.status_code))
                                        .unwrap_or_default()
                                })
                            }
                            td.number.wide { (attempt.attempt) }
                            td.number.wide { (attempt.duration_ms) " ms" }
                            td.number { (time(&attempt.time)) }
                        }
                    }
                }
            }
        }
        (pages(visit, heard.answer()))
    }
}

pub fn status_words(code: Option<i32>) -> Option<&'static str> {
    http::StatusCode::from_u16(code?.try_into().ok()?).ok()?.canonical_reason()
}

pub fn wait_badge(reason: WaitReason) -> Markup {
    match reason {
        WaitReason::Sending => badge(Tone::Calm, "Being sent"),
        WaitReason::Queued => badge(Tone::Calm, "Queued"),
        WaitReason::BehindSubject => badge(Tone::Calm, "Behind its subject"),
        WaitReason::Retry => badge(Tone::Warn, "Awaits a retry"),
        WaitReason::Suspended => badge(Tone::Warn, "Suspended"),
        WaitReason::Throttled => badge(Tone::Warn, "Throttled"),
        WaitReason::CircuitOpen => badge(Tone::Bad, "Receiver down"),
        WaitReason::NotReady => badge(Tone::Bad, "Trigger not ready"),
    }
}

pub async fn waiting(visit: &Visit, trigger: &Trigger) -> Markup {
    let heard: Heard<Page<WaitingDelivery>> =
        visit.ask_about(trigger, spec(visit, trigger, Question::Deliveries)).await;
    html! {
        ({
            bar(
                visit,
                &[("", "Any"), ("failed", "Has failed"), ("untried", "Not tried yet")],
            )
        })
        @if let Some(cause) = no_answer(&heard) {
            p.hint.padded { (cause) }
        }
        @if let Some(page) = heard.answer() {
            @if page.items.is_empty() {
                ({
                    nothing(
                        visit,
                        page,
                        empty(
                            "Nothing is waiting",
                            html! {
                                p {
                                "An event that did not arrive is among the attempts or the dead letters, or never matched."
                                }
                            },
                        ),
                    )
                })
            } @else {
                table #waiting {
                    thead {
                        tr {
                            th { "Why" }
                            th { "Event" }
                            th.wide { "Event id" }
                            th.wide { "Last result" }
                            th.number.wide { "Tries" }
                            th.number.wide { "Accepted" }
                            th.number { "Next try" }
                        }
                    }
                    tbody {
                        @for waiting in &page.items {
                            tr id={ "waiting-" (waiting.row) } {
                                td { (wait_badge(waiting.reason)) }
                                td.main {
                                    a   .row
                                        href=({
                                            delivery_link(
                                                visit,
                                                trigger,
                                                &waiting.delivery_id,
                                                &[("row", &waiting.row.to_string())],
                                            )
                                        })
                                    { (waiting.event_type) }
                                    (test_mark(waiting.test))
                                }
                                td.wide.clip.mono.dim { (waiting.event_id) }
                                td.wide.clip.dim { (waiting.last_result.as_deref().unwrap_or_default()) }
                                td.number.wide { (waiting.attempts) }
                                td.number.wide { (time(&waiting.accepted_time)) }
                                td.number { (next_try(waiting)) }
                            }
                        }
                    }
                }
            }
        }
        (pages(visit, heard.answer()))
    }
}

pub fn next_try(waiting: &WaitingDelivery) -> Markup {
    match (waiting.reason, &waiting.next_attempt) {
        (WaitReason::Sending, _) => html! {
            "now"
        },
        (WaitReason::Queued, _) => html! {
            "in its turn"
        },
        (WaitReason::Suspended, _) => html! {
            "once resumed"
        },
        (WaitReason::NotReady, _) => html! {
            "once mended"
        },
        (_, Some(next)) => time(next),
        (_, None) => html! {
            "after the one before it"
        },
    }
}
