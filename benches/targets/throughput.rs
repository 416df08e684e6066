//! Events a second.

use crate::report::*;
use crate::rig::{fill, rig};
use crate::support::nginx::Nginx;
use crate::support::operator::Api;
use crate::support::*;
use crate::wire::{Load, Sink, clock};

const FLOOD: usize = 100_000;
const TEMPLATE: &str = r#"{"sent": {{.sent}}, "text": "Order {{.id}} by {{.user.name}}", "type": {{eventType}}, "items": {{.items}}, "note": {{.note}}}"#;

/// Returns how long it took, in µs.
async fn flood(api: &Api, sink: &Sink, ids: bool) -> u64 {
    let began = clock();
    Load::new(api, "t", ids).flood(FLOOD).await;
    sink.take(FLOOD).await.1 - began
}

impl Rates {
    async fn add_flood(&mut self, operator: &Operator, sink: &Sink, ids: bool) -> u64 {
        let cpu = operator.cpu_time();
        let took = flood(operator, sink, ids).await;
        self.add(FLOOD, took, operator.cpu_time() - cpu);
        took
    }
}

/// The two take turns, so that a change in the machine's speed touches both alike.
pub async fn against_nginx() {
    let sink = Sink::start().await;
    let nginx = Nginx::to(sink.port).await;
    let (site, operator) = rig(StoreKind::Sqlite, &sink, json!({})).await;
    let (mut baseline, mut rates) = (Rates::default(), Rates::default());
    let (mut written, mut status_gaps, mut other_requests) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..RUNS {
        baseline.add(FLOOD, flood(&Api::new(&site, nginx.url.clone()), &sink, true).await, Duration::ZERO);
        let (requests_before, written_before) = (site.api_requests().len(), operator.written("write_bytes"));
        let took = rates.add_flood(&operator, &sink, true).await;
        written.push((operator.written("write_bytes") - written_before) / FLOOD as f64 / 1024.0);
        let requests = site.api_requests().split_off(requests_before);
        let writes = requests.iter().filter(|request| request.ends_with("/status")).count();
        status_gaps.push(took as f64 / 1e6 / writes.saturating_sub(1) as f64);
        other_requests.push((requests.len() - writes) as f64);
    }
    show("nginx", "/s", &baseline.0, "");
    rates.show("SQLite", None);
    let shares = ratios(&rates.0, &baseline.0);
    let target = format!("target 0.40 in every run: {}", verdict(shares.iter().all(|share| *share >= 0.40)));
    show("  as a share of nginx's rate", "", &shares, &target);
    show_under("  written to disk for each event", "KiB", &written, 4.0);
    show(
        "  time between status writes",
        "s",
        &status_gaps,
        &format!("target at least 2: {}", verdict(median(&status_gaps) >= 2.0)),
    );
    show("  other requests to the API server", "", &other_requests, "");
}

pub async fn variants() {
    let sink = Sink::start().await;
    let nginx = Nginx::to(sink.port).await;
    let plain = rig(StoreKind::Sqlite, &sink, json!({})).await;
    let anonymous = rig(StoreKind::Sqlite, &sink, json!({})).await;
    let templated = rig(
        StoreKind::Sqlite,
        &sink,
        json!({"filter": "data.score > 100 && data.user.email.endsWith('.com')", "payloadTemplate": TEMPLATE}),
    )
    .await;
    let postgres = rig(StoreKind::Postgres, &sink, json!({})).await;
    let crowded = rig(StoreKind::Sqlite, &sink, json!({})).await;
    let other = |n| json!({"eventTypes": [format!("other.{n}.*")], "filter": "data.score > 1"});
    crowded.0.triggers(&crowded.1, "other", 1000, other).await;

    let rigs = [(&plain, true), (&anonymous, false), (&templated, true), (&crowded, true), (&postgres, true)];
    let (mut baseline, mut rates) = (Rates::default(), rigs.map(|_| Rates::default()));
    for _ in 0..RUNS {
        baseline.add(FLOOD, flood(&Api::new(&plain.0, nginx.url.clone()), &sink, true).await, Duration::ZERO);
        for (((_, operator), ids), rates) in rigs.iter().zip(&mut rates) {
            rates.add_flood(operator, &sink, *ids).await;
        }
    }
    rates[0].show("SQLite, beside the variants", Some((&baseline, "nginx", 0.40)));
    rates[1].show("  as plain JSON, with no id to remember", Some((&baseline, "nginx", 0.40)));
    rates[2].show("  with a filter and a template", Some((&rates[0], "SQLite", 0.80)));
    rates[3].show("  among 1,000 other triggers", Some((&rates[0], "SQLite", 0.90)));
    rates[4].show("PostgreSQL", Some((&baseline, "nginx", 0.10)));
}

/// From the first post to the last arrival, so the posts' own syncs count.
pub async fn one_subject() {
    const EVENTS: usize = 10_000;
    let (sink, site) = (Sink::start().await, Site::new().await);
    let machine = Machine::new(&site);
    let operator = machine.operator(&site, &[]).await;
    site.trigger("t", json!({"url": sink.url()})).await;
    let (mut fast, mut slow) = (Rates::default(), Rates::default());
    for _ in 0..RUNS {
        for (rates, sync_micros) in [(&mut fast, 0), (&mut slow, 2000)] {
            machine.set(Dial::SyncMicros, sync_micros);
            let (began, cpu) = (clock(), operator.cpu_time());
            fill(&operator, "t", EVENTS, 1).await;
            rates.add(EVENTS, sink.take(EVENTS).await.1 - began, operator.cpu_time() - cpu);
        }
    }
    fast.show("One subject, in order", None);
    slow.show("  when a sync takes 2 ms longer", Some((&fast, "that", 0.70)));
}
