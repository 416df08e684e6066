//! One delivery: its event, its attempts, and one of those whole.

use http::StatusCode;
use maud::{Markup, html};

use super::delivery_facts::{Attempt, Known};
use crate::api::{AttemptSummary, DeliveryQuerySpec, Phase, Question, StoredEvent};
use crate::console::actions::letters::Verb;
use crate::console::actions::trigger::Action;
use crate::console::remote::answers::Ask;
use crate::console::remote::rights::Right;
use crate::console::rules::health::{Tone, sentence};
use crate::console::views::layout::{Frame, page};
use crate::console::views::offers::{self, Look, Offer, Target};
use crate::console::views::parts::{badge, counted, crumbs, no_answer, result, test_mark, time};
use crate::console::views::{letters, log, message};
use crate::console::visit::{Failure, Handled, Heard, Visit};
use crate::store::AttemptRecord;

pub async fn show(visit: &Visit, namespace: &str, name: &str, id: &str) -> Handled {
    let known = Known::find(visit, namespace, name, id).await;
    let (attempts, event) = (known.attempts(id), known.event());
    let cause = known.heard.as_ref().and_then(no_answer);
    if attempts.is_empty() && event.is_none() && known.letter.is_none() && cause.is_none() {
        return Err(Failure::new(
            StatusCode::NOT_FOUND,
            "This delivery is not in the log, the queue, the dead letters or the history.",
        ));
    }
    let wanted = visit.query.get("attempt").parse().ok().map(Some);
    let chosen = attempts.iter().find(|(id, _)| Some(*id) == wanted).or(attempts.first());
    let (offers, exchange) = tokio::join!(offers(visit, &known, id), exchange(visit, namespace, name, chosen));
    let latest = attempts.first().map(|(_, attempt)| *attempt);
    let title = event
        .map(|event| &event.type_)
        .or(latest.map(|attempt| &attempt.event_type))
        .map_or("Delivery", String::as_str);
    let (state, says) = state(&known, latest);
    let reading = [("Attempts", visit.command("hookyard attempts").arg(name).flag("--event", id).within(namespace))];
    let content = html! {
        (crumbs(visit, namespace, Some(name)))
        header #heading.heading {
            div {
                h1 { (title) " " (state) (test_mark(latest.is_some_and(|attempt| attempt.test))) }
                p.dim { (says) }
            }
            (offers::buttons(&offers))
        }
        #exchange.exchange {
            section.panel {
                h2 { "Attempts" }
                (timeline(visit, &attempts, chosen))
                @if let Some(cause) = cause {
                    p.hint { (cause) }
                }
            }
            (exchange)
        }
        section #event.panel {
            h2 { "The event" }
            (event_facts(event, latest, id))
        }
        (offers::commands(&offers, &reading))
    };
    Ok(page(visit, Frame { title, namespace, is_live: true }, content))
}

/// A badge, and a sentence.
fn state(known: &Known, latest: Option<&AttemptSummary>) -> (Markup, Markup) {
    let answer = known.answer();
    let open = known.letter.as_deref().filter(|letter| letter.phase != Phase::Resolved);
    match (open, answer.and_then(|answer| answer.waiting.as_ref()), latest) {
        (Some(letter), None, _) => (
            letters::state(letter),
            html! {
                "Hookyard gave up "
                (time(&crate::clock::format(letter.failed_at)))
                ". "
                (sentence(&letter.message))
            },
        ),
        (_, Some(waiting), _) => (
            log::wait_badge(waiting.reason),
            html! {
                "It waits. Next try: "
                (log::next_try(waiting))
                "."
            },
        ),
        _ if let Some(reason) = answer.and_then(|answer| answer.given_up) => (
            badge(Tone::Bad, letters::reason_words(reason)),
            html! {
                "It is a dead letter in the store, which Replay all reaches."
            },
        ),
        (.., Some(last)) if last.succeeded() => (
            badge(Tone::Good, "Delivered"),
            html! {
                "It arrived "
                (time(&last.time))
                ", at attempt "
                (last.attempt)
                "."
            },
        ),
        _ if let Some(letter) = &known.letter => (
            letters::state(letter),
            html! {
                "It is resolved."
            },
        ),
        (.., Some(last)) => (
            badge(Tone::Bad, "Failed"),
            html! {
                (sentence(&last.result()))
                @if last.test { " A test gets one attempt." }
            },
        ),
        (.., None) => (html! {}, html! {}),
    }
}

async fn offers(visit: &Visit, known: &Known, id: &str) -> Vec<Offer> {
    let mut offers = Vec::new();
    if let Some(letter) = known.letter.as_ref().filter(|letter| letter.phase != Phase::Resolved) {
        offers.extend([Verb::Replay.offer(visit, letter).await, Verb::Discard.offer(visit, letter).await]);
    }
    let Some(trigger) = &known.trigger else { return offers };
    if known.answer().is_some_and(|answer| answer.waiting.is_some()) {
        offers.push(Action::Retry.offer(visit, trigger, "").await);
    } else if offers.is_empty() {
        let mut resend = Action::Resend.offer(visit, trigger, id).await;
        if known.answer().is_some_and(|answer| !answer.in_history) {
            resend
                .refusal
                .get_or_insert("Only an event in the history can be resent: see history.retention.".to_owned());
        }
        offers.push(resend);
    }
    offers.push(Offer {
        label: "Edit the trigger",
        target: Target::Link(
            visit.link(&format!("{}/edit", trigger.path()), &[("event", id), ("row", visit.query.get("row"))]),
        ),
        command: visit.command("kubectl edit wht").arg(trigger.name()).within(trigger.place()),
        refusal: visit.refusal(Right::EditTrigger, trigger.place(), trigger.name()).await,
        look: Look::Plain,
    });
    offers
}

fn timeline(visit: &Visit, attempts: &[Attempt], chosen: Option<&Attempt>) -> Markup {
    html! {
        @if attempts.is_empty() {
            p.hint { "None yet." }
        }
        ol.timeline {
            @for own @ (id, attempt) in attempts {
                @let words = html! {
                    (result(attempt)) span { "Attempt "(attempt.attempt) } small { (time(&
                    attempt.time)) " · "(attempt.duration_ms) " ms" }
                };
                li aria-current=[(Some(own) == chosen).then_some("true")] {
                    @match id {
                        Some(id) => a href=(visit.here(&[("attempt", &id.to_string())])) { (words) },
                        None => div { (words) },
                    }
                }
            }
        }
    }
}

async fn exchange(visit: &Visit, namespace: &str, name: &str, chosen: Option<&Attempt<'_>>) -> Markup {
    let Some((id, attempt)) = chosen else { return html! {} };
    let spec = DeliveryQuerySpec { attempt: *id, ..DeliveryQuerySpec::about(name, Question::Attempt) };
    let heard = match id {
        Some(_) => Some(
            visit.ask::<AttemptRecord>(Ask { namespace, spec, stamp: &attempt.time, pace: Default::default() }).await,
        ),
        None => None,
    };
    let record = heard.as_ref().and_then(Heard::answer);
    let first_line = html! {
        strong { (attempt.result()) }
        " "
        span.dim { (log::status_words(attempt.status_code).unwrap_or_default()) }
    };
    html! {
        section #request.panel {
            h2 { "Request" }
            @match record {
                Some(AttemptRecord { request: Some(request), .. }) => (message::request(request)),
                Some(_) => p.hint { "None was sent, as it could not be rendered." },
                None => p.hint {
                    ({
                        heard
                            .as_ref()
                            .and_then(no_answer)
                            .unwrap_or(
                                "It is not at hand: only the operator's log has requests."
                                    .to_owned(),
                            )
                    })
                },
            }
        }
        section #response.panel {
            h2 { "Response" }
            @match (record.and_then(|record| record.response.as_ref()),&attempt.response_excerpt,) {
                (Some(response), _) => ({
                    message::message(
                        first_line,
                        &response.headers,
                        &response.body,
                        response.body_truncated,
                    )
                }),
                (None, Some(excerpt)) => (message::message(first_line, &[], excerpt, true)),
                (None, None) => p.first-line { (first_line) },
            }
        }
    }
}

fn event_facts(event: Option<&StoredEvent>, attempt: Option<&AttemptSummary>, id: &str) -> Markup {
    let fact = |label: &str, value: Option<&String>| {
        html! {
            @if let Some(value) = value {
                dt { (label) }
                dd.mono { (value) }
            }
        }
    };
    html! {
        .columns {
            dl.facts {
                ({
                    fact(
                        "Event id",
                        event
                            .map(|event| &event.id)
                            .or(attempt.map(|attempt| &attempt.event_id)),
                    )
                })
                (fact("Delivery id", Some(&id.to_owned())))
                @if let Some(event) = event {
                    (fact("Source", Some(&event.source)))
                    (fact("Subject", event.subject.as_ref()))
                    (fact("Time", Some(&event.time)))
                    (fact("Content type", event.data_content_type.as_ref()))
                    @for (name, value) in &event.extensions { (fact(name, Some(value))) }
                    dt { "Size" }
                    dd { (counted(event.data_size, "byte")) }
                }
            }
            div {
                @match event {
                    Some(StoredEvent { data: Some(data), .. }) => (message::body(data, false)),
                    Some(StoredEvent { data_preview: Some(start), .. }) => (message::body(start, true)),
                    Some(StoredEvent { data_base64: Some(encoded), .. }) => {
                        (message::body(encoded, false))
                        p.hint { "In base64." }
                    }
                    _ => p.hint {
                        "An event's own data is kept while it waits or is a dead letter, and after that only with history.retention."
                    },
                }
            }
        }
    }
}
