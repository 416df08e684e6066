//! What a change costs: the builds of several commits, in short turns.

use crate::report::*;
use crate::support::*;
use crate::wire::{CONNECTIONS, Load, Sink, clock};

const TURNS: usize = 25;
const EVENTS: usize = 25_000;

/// Compares each of `COMMITS` with the one before it, and this build with the last. The trigger has only a URL.
pub async fn in_turns() {
    let sink = Sink::start().await;
    let commits = std::env::var("COMMITS").unwrap_or_else(|_| format_1::RELEASE.to_owned());
    let mut binaries = Vec::new();
    for commit in commits.split_whitespace() {
        binaries.push((commit, format_1::binary_of(commit).await));
    }
    binaries.push(("this build", BINARY.to_owned()));
    let mut builds = Vec::new();
    for (_, binary) in &binaries {
        let site = Site::new().await;
        let operator = Operator::spawn_binary(binary, &site, &[], &[]).ready().await;
        site.trigger("t", json!({"url": sink.url(), "delivery": {"maxInFlight": CONNECTIONS}})).await;
        builds.push((operator, site, Vec::new(), Vec::new()));
    }

    for turn in 0..TURNS {
        // A build's upkeep runs on into the next one's turn, so every other round goes backwards.
        let mut round = Vec::from_iter(&mut builds);
        if turn % 2 == 1 {
            round.reverse();
        }
        for (operator, _, rates, cpu_times) in round {
            let (began, cpu) = (clock(), operator.cpu_time());
            Load::new(operator, "t", true).flood(EVENTS).await;
            rates.push(EVENTS as f64 * 1e6 / (sink.take(EVENTS).await.1 - began) as f64);
            cpu_times.push((operator.cpu_time() - cpu).as_secs_f64() * 1e6 / EVENTS as f64);
        }
    }

    println!("Medians of {TURNS} turns, with the quartiles in brackets.");
    for (n, (_, _, rates, cpu_times)) in builds.iter().enumerate() {
        show(
            &format!("SQLite at {}", binaries[n].0),
            "/s",
            &quartiles(rates),
            &format!("{:.0} µs CPU", median(cpu_times)),
        );
        if let Some((_, _, rates_before, cpu_times_before)) = builds[..n].last() {
            show("  rate, to the one before in the same round", "", &quartiles(&ratios(rates, rates_before)), "");
            show("  CPU time, likewise", "", &quartiles(&ratios(cpu_times, cpu_times_before)), "");
        }
    }
}
