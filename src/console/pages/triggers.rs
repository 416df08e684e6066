//! The list of triggers.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use futures::future::join_all;
use maud::{Markup, html};

use crate::api::{DeliveryQuerySpec, Question};
use crate::clock::{self, DAY, Micros};
use crate::console::remote::answers::Ask;
use crate::console::remote::mirror::Freshness;
use crate::console::remote::objects::{Trigger, micros_of};
use crate::console::remote::rights::Right;
use crate::console::rules::health::{self, Health, Tone};
use crate::console::rules::summary;
use crate::console::views::layout::{Frame, page};
use crate::console::views::offers::{self, Look, Offer, Target};
use crate::console::views::parts::{badge, counted, empty, number, paged, unlisted};
use crate::console::views::{chart, filters};
use crate::console::visit::{Handled, Heard, Visit};
use crate::query::Counts;
use crate::store::Activity;

const CHARTS_PACE: Duration = Duration::from_secs(10);

type Row<'a> = (Health, &'a Trigger);

pub async fn show(visit: &Visit) -> Handled {
    let (scope, now) = (visit.scope()?, clock::now());
    let namespace = scope.namespace().unwrap_or_default();
    let (listing, chooser) = tokio::join!(visit.console.triggers.list(&scope), filters::namespace(visit));
    visit.note_freshness(&listing.freshness);
    let mut rows: Vec<Row> = listing.items.iter().map(|trigger| (health::of(trigger, now), &**trigger)).collect();
    let totals = totals(visit, &rows);
    let words = visit.query.get("q").to_lowercase();
    rows.retain(|row| matches(row, &words));
    rows.sort_by_key(|(health, _)| health.tone);
    let (shown, pages) = paged(visit, &rows);

    // One that the operator has seen is in a namespace that it serves.
    let served = listing.items.iter().find(|trigger| trigger.status.observed_generation > 0).or(listing.items.first());
    let look_for_operator = async {
        if let Some(trigger) = served {
            visit.look_for_operator(trigger.place()).await;
        }
    };
    let home = scope.namespace().unwrap_or(&visit.console.settings.namespace);
    let (charts, refusal, ()) =
        tokio::join!(charts(visit, shown, now), visit.refusal(Right::CreateTrigger, home, ""), look_for_operator);
    let new = [Offer {
        label: "New trigger",
        target: Target::Link(visit.link("new", &[("ns", home)])),
        command: visit.command("kubectl apply -f trigger.yaml").within(home),
        refusal,
        look: Look::Primary,
    }];
    let list_command = visit.command("kubectl get wht -o wide").within(namespace);
    let content = html! {
        header #heading.heading {
            h1 { "Triggers" }
            (offers::buttons(&new))
        }
        @if !listing.items.is_empty() { (totals) }
        section #list.panel.flush {
            ({
                filters::bar(
                    visit,
                    &[],
                    html! {
                        (chooser) (filters::text(visit, "q", "Search",
                        "Name, event type, URL or state"))
                    },
                )
            })
            @if let Some(instead) = unlisted(visit, &listing.freshness, namespace, "triggers") { (instead) } @else if !shown.is_empty() {
                (table(visit, shown, &charts))
                (pages)
            } @else if !listing.items.is_empty() { (filters::nothing_matches(visit)) } @else if matches!(listing.freshness, Freshness::Current) {
                ({
                    empty(
                        "No triggers yet",
                        html! {
                            p {
                            "A trigger says which events go to which URL. Make the first with New trigger, or apply one from Hookyard's examples."
                            }
                        },
                    )
                })
            }
        }
        (offers::commands(&new, &[("List", list_command)]))
    };
    Ok(page(visit, Frame { title: "Triggers", namespace, is_live: true }, content))
}

fn matches((health, trigger): &Row, words: &str) -> bool {
    if words.trim().is_empty() {
        return true;
    }
    let sources = Vec::from_iter(summary::sources(&trigger.spec).into_iter().map(|(_, source)| source)).join(" ");
    let parts = [
        trigger.place(),
        trigger.name(),
        health.label,
        summary::text(&trigger.spec["description"]),
        &sources,
        &summary::destination(&trigger.spec),
    ];
    let text = parts.join(" ").to_lowercase();
    words.split_whitespace().all(|word| text.contains(word))
}

fn totals(visit: &Visit, rows: &[Row]) -> Markup {
    let sum = |count: fn(&Trigger) -> i64| rows.iter().map(|(_, trigger)| count(trigger)).sum::<i64>();
    let troubled = rows.iter().filter(|(health, _)| health.tone <= Tone::Warn).count() as i64;
    let letters = sum(Trigger::dead_letters);
    html! {
        #totals.totals {
            div {
                span { "Need attention" }
                b.bad[troubled > 0] { (number(troubled)) }
                small { "of " (counted(rows.len() as i64, "trigger")) }
            }
            div {
                span { "Delivered" }
                b { (number(sum(|trigger| trigger.counts().succeeded))) }
            }
            div {
                span { "Waiting" }
                b { (number(sum(|trigger| trigger.counts().pending))) }
            }
            a href=(visit.link("dead-letters", &[("ns", visit.query.get("ns"))])) {
                span { "Dead letters" }
                b.bad[letters > 0] { (number(letters)) }
            }
        }
    }
}

/// By the trigger's path. One that is missing could not be had.
async fn charts(visit: &Visit, rows: &[Row<'_>], now: Micros) -> HashMap<String, Activity> {
    let (mut charts, mut active) = (HashMap::new(), BTreeMap::<&str, Vec<&Trigger>>::new());
    for (_, trigger) in rows {
        // An attempt is counted when it ends, and the two clocks may differ.
        match trigger.status.recent_attempts.first().is_some_and(|last| micros_of(&last.time) > now - DAY / 12) {
            true => active.entry(trigger.place()).or_default().push(trigger),
            false => drop(charts.insert(trigger.path(), Activity::default())),
        }
    }
    let ask = async |(namespace, mut triggers): (&str, Vec<&Trigger>)| {
        triggers.sort_by_key(|trigger| trigger.name());
        let trigger_names = Some(triggers.iter().map(|trigger| trigger.name().to_owned()).collect());
        let spec = DeliveryQuerySpec {
            ask: Question::Counts,
            trigger_names,
            brief: Some(true),
            ..DeliveryQuerySpec::default()
        };
        let stamp = Vec::from_iter(triggers.iter().map(|trigger| trigger.stamp())).join(" ");
        match visit.ask::<Counts>(Ask { namespace, spec, stamp: &stamp, pace: CHARTS_PACE }).await {
            Heard::Answer(counts) => {
                counts.triggers.into_iter().map(|(name, own)| (format!("triggers/{namespace}/{name}"), own)).collect()
            }
            _ => Vec::new(),
        }
    };
    charts.extend(join_all(active.into_iter().map(ask)).await.into_iter().flatten());
    charts
}

fn table(visit: &Visit, rows: &[Row], charts: &HashMap<String, Activity>) -> Markup {
    let count = |count: i64| {
        html! {
            @if count == 0 {
                span.dim { "0" }
            } @else { (number(count)) }
        }
    };
    html! {
        table #triggers {
            thead {
                tr {
                    th { "Trigger" }
                    th { "State" }
                    th.wide { "Last hour" }
                    th.number.wide { "Delivered" }
                    th.number.wide { "Waiting" }
                    th.number { "Dead letters" }
                }
            }
            tbody {
                @for (health, trigger) in rows {
                    tr id=(trigger.path()) {
                        td.main {
                            a.row href=(visit.link(&trigger.path(), &[])) { (trigger.name()) }
                            small.clip {
                                (trigger.place())
                                span.wide { " · " (summary::destination(&trigger.spec)) }
                            }
                        }
                        td.state {
                            (badge(health.tone, health.label))
                            @if let Some(alerts) = {
                                trigger
                                    .status
                                    .alerts
                                    .as_ref()
                                    .filter(|alerts| alerts.firing > 0)
                            } {
                                " "
                                span.tag.wide { (number(alerts.firing)) " firing" }
                            }
                            @if health.tone <= Tone::Warn {
                                small.clip.wide { (health.says) }
                            }
                        }
                        td.wide {
                            @match charts.get(&trigger.path()) {
                                Some(activity) => (chart::hour(&activity.minutes)),
                                None => (chart::last_attempts(&trigger.status.recent_attempts)),
                            }
                        }
                        td.number.wide { (count(trigger.counts().succeeded)) }
                        td.number.wide { (count(trigger.counts().pending)) }
                        td.number { (count(trigger.dead_letters())) }
                    }
                }
            }
        }
    }
}
