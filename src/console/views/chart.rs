//! Bars of successes and failures.

use maud::{Markup, html};

use super::parts::number;
use crate::api::AttemptSummary;
use crate::clock::{self, SECOND};
use crate::store::Tally;

/// The drawing is stretched to its box, and a bar's slot is this wide in it.
const SLOT: f64 = 10.0;
const HEIGHT: f64 = 100.0;

/// The last so many stretches of so many seconds, with the present one last.
fn stretches(tallies: &[Tally], seconds: i64, count: i64) -> Vec<Tally> {
    let latest = clock::now() / SECOND / seconds * seconds;
    let mut all =
        Vec::from_iter((0..count).rev().map(|back| Tally { start: latest - back * seconds, ..Tally::default() }));
    for tally in tallies {
        // The operator's clock may be a little ahead of this one.
        if let Some(stretch) = all.iter_mut().rfind(|stretch| stretch.start <= tally.start) {
            stretch.succeeded += tally.succeeded;
            stretch.failed += tally.failed;
        }
    }
    all
}

fn sums(tallies: &[Tally]) -> String {
    let sum = |count: fn(&Tally) -> i64| number(tallies.iter().map(count).sum());
    format!("{} succeeded, {} failed", sum(|tally| tally.succeeded), sum(|tally| tally.failed))
}

/// `least` is the height of a part that would be too small to see.
fn bars(tallies: &[Tally], label: &str, least: f64, has_titles: bool) -> Markup {
    let most = tallies.iter().map(|tally| tally.total()).max().unwrap_or(0).max(1) as f64;
    let height =
        |count: i64| if count == 0 { 0.0 } else { (count as f64 / most * (HEIGHT - least)).max(least).round() };
    let bar = |class: &str, at: usize, top: f64, height: f64| {
        html! {
            @if height > 0.0 {
                rect.(class) x=(at as f64 * SLOT + 1.0) y=(HEIGHT - top) width=(SLOT - 2.0) height=(height) {}
            }
        }
    };
    html! {
        svg role="img"
            aria-label={ (label) ": " (sums(tallies)) }
            viewBox={ "0 0 " (tallies.len() as f64 * SLOT) " " (HEIGHT) }
            preserveAspectRatio="none"
        {
            @for (at, tally) in tallies.iter().enumerate() {
                @let (failed, succeeded) = (height(tally.failed), height(tally.succeeded));
                g {
                    @if has_titles {
                        title { (clock::format(tally.start * SECOND)[11..16]) " UTC: " (sums(&[*tally])) }
                    }
                    @if tally.total() == 0 { (bar("none", at, least / 2.0, least / 2.0)) }
                    (bar("failed", at, failed, failed))
                    (bar("succeeded", at, failed + succeeded, succeeded))
                }
            }
        }
    }
}

pub fn hour(minutes: &[Tally]) -> Markup {
    let tallies = stretches(minutes, 180, 20);
    html! {
        .spark title=(sums(&tallies)) { (bars(&tallies, "The last hour", 12.0, false)) }
    }
}

/// For when there are no counts: one bar for each of the attempts in a status.
pub fn last_attempts(newest_first: &[AttemptSummary]) -> Markup {
    let tally = |back: usize| match newest_first.get(back).map(AttemptSummary::succeeded) {
        Some(succeeded) => Tally { start: 0, succeeded: succeeded.into(), failed: (!succeeded).into() },
        None => Tally::default(),
    };
    let tallies = Vec::from_iter((0..20).rev().map(tally));
    html! {
        .spark title="The last attempts" { (bars(&tallies, "The last attempts", 12.0, false)) }
    }
}

pub fn day_and_hour(hours: &[Tally], minutes: &[Tally]) -> Markup {
    let figure = |label: &str, class: &str, tallies: &[Tally], start: &str| {
        html! {
            figure.chart.(class) {
                figcaption.spread {
                    h2 { (label) }
                    span.dim { (sums(tallies)) }
                }
                (bars(tallies, label, 3.0, true))
                .spread.axis aria-hidden="true" {
                    span { (start) }
                    span { "now" }
                }
            }
        }
    };
    html! {
        (figure("The last day", "day", &stretches(hours, 3600, 24), "24 h ago"))
        (figure("The last hour", "hour", &stretches(minutes, 60, 60), "60 min ago"))
    }
}
