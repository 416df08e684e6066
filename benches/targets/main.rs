//! `make bench`: the release binary, with its default settings, against the targets of docs/performance.md.

mod nginx;
#[path = "../../tests/support/mod.rs"]
mod support;
mod wire;

use support::database::sql;
use support::operator::Api;
use support::*;
use wire::{CONNECTIONS, Load, Sink, clock};

const RUNS: usize = 3;
const FLOOD: usize = 100_000;
const TEMPLATE: &str = r#"{"sent": {{.sent}}, "text": "Order {{.id}} by {{.user.name}}", "type": {{eventType}}, "items": {{.items}}, "note": {{.note}}}"#;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let only: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let wanted = |name: &str| only.is_empty() || only.iter().any(|part| name.contains(part));
    assert_eq!(wire::data().len(), 1024);
    println!("Medians of {RUNS} runs, with each run in brackets. CPU time is the operator's.");
    if wanted("throughput") {
        throughput().await;
    }
    if wanted("delay") {
        delay().await;
    }
    if wanted("memory") {
        memory().await;
    }
    if wanted("backlog") {
        backlog().await;
    }
}

fn median(runs: &[f64]) -> f64 {
    let mut sorted = runs.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[sorted.len() / 2]
}

fn show(name: &str, unit: &str, runs: &[f64], more: &str) {
    let digits = if median(runs) < 1000.0 { 1 } else { 0 };
    println!("{name:<52} {:>7.digits$} {unit:<4} {:<24} {more}", median(runs), format!("{runs:.digits$?}"));
}

fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "MISSED" }
}

fn show_under(name: &str, unit: &str, runs: &[f64], target: f64) {
    show(name, unit, runs, &format!("target under {target}: {}", verdict(median(runs) < target)));
}

/// Rates, and the operator's CPU time for each event in µs.
#[derive(Default)]
struct Rates(Vec<f64>, Vec<f64>);

impl Rates {
    fn add(&mut self, count: usize, micros: u64, cpu: Duration) {
        self.0.push(count as f64 * 1e6 / micros as f64);
        self.1.push(cpu.as_secs_f64() * 1e6 / count as f64);
    }

    fn show(&self, name: &str, against: Option<(&Self, &str, f64)>) {
        let compared = against.map(|(base, base_name, target)| {
            let ratio = median(&self.0) / median(&base.0);
            format!(", {ratio:.2} of {base_name}, target {target:.2}: {}", verdict(ratio >= target))
        });
        show(name, "/s", &self.0, &format!("{:.0} µs CPU{}", median(&self.1), compared.unwrap_or_default()));
    }
}

/// An operator with a Ready trigger `t` that sends to `sink`.
async fn rig(store: StoreKind, sink: &Sink, mut spec: Value) -> (Site, Operator) {
    let (site, operator) = Site::started_on(store).await;
    (spec["url"], spec["delivery"]) = (sink.url().into(), json!({"maxInFlight": CONNECTIONS}));
    site.trigger("t", spec).await;
    (site, operator)
}

async fn throughput() {
    let sink = Sink::start().await;
    let nginx = nginx::Nginx::to(sink.port).await;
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
    let other = |n: usize| {
        crowded.0.manifest(
            &format!("other-{n}"),
            json!({"eventTypes": [format!("other.{n}.*")], "filter": "data.score > 1"}),
        )
    };
    each(0..1000, async |n| crowded.0.kube.apply(&other(n)).await).await;
    until!(crowded.1.metric("hookyard_trigger_ready", "").await == 1001.0);

    // The measures take turns, so that a change in the machine's speed touches all alike.
    let rigs = [(&plain, true), (&anonymous, false), (&templated, true), (&crowded, true), (&postgres, true)];
    let (mut baseline, mut rates, mut status_writes, mut other_requests) =
        (Rates::default(), rigs.map(|_| Rates::default()), Vec::new(), Vec::new());
    for _ in 0..RUNS {
        let began = clock();
        Load::new(&Api::new(&plain.0, nginx.url.clone()), "t", true).flood(FLOOD).await;
        baseline.add(FLOOD, sink.take(FLOOD).await.1 - began, Duration::ZERO);
        for (index, ((site, operator), ids)) in rigs.iter().enumerate() {
            let requests_before = site.api_requests().len();
            let (cpu, began) = (operator.cpu_time(), clock());
            Load::new(operator, "t", *ids).flood(FLOOD).await;
            let took = sink.take(FLOOD).await.1 - began;
            rates[index].add(FLOOD, took, operator.cpu_time() - cpu);
            if index == 0 {
                let requests = site.api_requests().split_off(requests_before);
                let writes = requests.iter().filter(|request| request.ends_with("/status")).count();
                status_writes.push(took as f64 / 1e6 / writes.saturating_sub(1) as f64);
                other_requests.push((requests.len() - writes) as f64);
            }
        }
    }
    show("nginx", "/s", &baseline.0, "");
    rates[0].show("SQLite", Some((&baseline, "nginx", 0.30)));
    rates[1].show("  as plain JSON, with no id to remember", Some((&baseline, "nginx", 0.30)));
    rates[2].show("  with a filter and a template", Some((&rates[0], "SQLite", 0.80)));
    rates[3].show("  among 1,000 other triggers", Some((&rates[0], "SQLite", 0.90)));
    rates[4].show("PostgreSQL", Some((&baseline, "nginx", 0.10)));
    show(
        "Time between status writes under load",
        "s",
        &status_writes,
        &format!("target at least 2: {}", verdict(median(&status_writes) >= 2.0)),
    );
    show(&format!("Other API server requests in {FLOOD} events"), "", &other_requests, "");
}

async fn delay() {
    let sink = Sink::start().await;
    let (site, operator) = rig(StoreKind::Sqlite, &sink, json!({})).await;
    let posted = async |name: &str| {
        let mut runs = Vec::new();
        for _ in 0..RUNS {
            Load::new(&operator, "t", true).steady(500, 5000).await;
            runs.push(sink.take(5000).await.2);
        }
        show_under(name, "ms", &runs, 10.0);
    };
    operator.post("warm-up", "1").await;
    posted("p99 from post to arrival at 500/s").await;

    site.trigger("watched", json!({"url": sink.url(), "resources": [{"apiVersion": "v1", "kind": "ConfigMap"}]})).await;
    // With connections open beforehand, no TLS handshake is part of a delay.
    let objects = site.path("ConfigMap", "");
    each(0..64, |_| site.kube.get(&objects)).await;
    let (mut runs, mut floor) = (Vec::new(), Vec::new());
    for _ in 0..RUNS {
        let create = async || {
            let object = json!({"metadata": {"generateName": "c-"}, "data": {"sent": clock().to_string(), "value": "x".repeat(800)}});
            site.kube.post(&objects, &object).await.unwrap();
        };
        let watch = site.kube.watch(&objects).await;
        floor.push(tokio::join!(wire::paced(200, 2000, create), wire::watch_delay(watch, 2000)).1);
        runs.push(sink.take(2000).await.2);
    }
    show_under("p99 from creating an object to arrival at 200/s", "ms", &runs, 15.0);
    show("  until a bare watch sees it, in the same runs", "ms", &floor, "");

    site.receiver.script(|_| Reply::held());
    site.trigger("hung", json!({})).await;
    fill(&operator, "hung", 100_000, false).await;
    posted("p99 at 500/s beside a hung backlog of 100,000").await;
}

async fn memory() {
    let sink = Sink::start().await;
    let (site, mut operator) = rig(StoreKind::Sqlite, &sink, json!({})).await;
    let value = "x".repeat(1024);
    each(0..10_000, async |n| site.config_map(&format!("c-{n}"), &value).await).await;
    let (mut idle, mut watching) = (Vec::new(), Vec::new());
    for run in 1..=RUNS {
        operator.stop().await;
        operator = site.operator(&[]).await;
        operator.post("t", wire::data()).await;
        site.settled("t", run, 0).await;
        idle.push(operator.memory("VmRSS"));
        site.trigger("watched", json!({"resources": [{"apiVersion": "v1", "kind": "ConfigMap"}]})).await;
        watching.push(operator.memory("VmHWM"));
        site.kube.delete(&site.path("WebhookTrigger", "watched")).await;
        until!(sql(&site.store, "SELECT count(*) FROM objects").await == 0);
    }
    show_under("Memory, idle", "MiB", &idle, 30.0);
    show_under("Peak memory, watching 10,000 objects", "MiB", &watching, 60.0);
}

/// Posts batches of 500. With `subjects`, the events take turns among 10,000 of them.
async fn fill(api: &Api, type_: &str, count: usize, subjects: bool) {
    let data = wire::data();
    for first in (0..count).step_by(500) {
        let event = |n: usize| {
            let subject = if subjects { format!("\"subject\":\"customer-{}\",", n % 10_000) } else { String::new() };
            format!(r#"{{"specversion":"1.0","source":"shop","type":"{type_}","id":"{n}",{subject}"data":{data}}}"#)
        };
        let batch = format!("[{}]", Vec::from_iter((first..first + 500).map(event)).join(","));
        Answer::to(api.request("", "application/cloudevents-batch+json").body(batch)).await.accepted();
    }
}

async fn backlog() {
    let sink = Sink::start().await;
    let (mut peaks, mut restarts, mut full, mut drained) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for subjects in [false, true] {
        let (mut small, mut large) = (Rates::default(), Rates::default());
        for count in [100_000, 1_000_000].repeat(RUNS) {
            let (site, operator) = rig(StoreKind::Sqlite, &sink, json!({"suspend": true})).await;
            fill(&operator, "t", count, subjects).await;
            let peak = operator.memory("VmHWM");
            drop(operator);
            let killed = Instant::now();
            let operator = site.operator(&[]).await;
            let (restart, cpu) = (killed.elapsed(), operator.cpu_time());
            let size = async || operator.metric("hookyard_store_size_bytes", "").await / 1_048_576.0;
            let full_size = size().await;
            site.edit("t", json!({"suspend": false})).await;
            let (first, last, _) = sink.take(count).await;
            if count == 100_000 { &mut small } else { &mut large }.add(count, last - first, operator.cpu_time() - cpu);
            if count == 1_000_000 && subjects {
                until!(size().await < full_size / 10.0, "the file has {} MiB", size().await);
                peaks.push(peak.max(operator.memory("VmHWM")));
                restarts.push(restart.as_secs_f64() * 1000.0);
                full.push(full_size);
                drained.push(size().await);
            }
        }
        small.show(
            if subjects { "Draining 100,000 in 10,000 subjects" } else { "Draining 100,000 with no subjects" },
            None,
        );
        large.show("  draining 1,000,000", Some((&small, "that", 0.80)));
    }
    show_under("Peak memory with 1,000,000 waiting", "MiB", &peaks, 100.0);
    show_under("Ready after SIGKILL with 1,000,000 waiting", "ms", &restarts, 3000.0);
    show("The store with 1,000,000 waiting", "MiB", &full, "");
    show("  once drained, and shrunk below a tenth", "MiB", &drained, "");
}
