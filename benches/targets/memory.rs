//! Memory, and what many triggers cost.

use clap::ValueEnum;

use crate::report::*;
use crate::rig::rig;
use crate::support::database::sql;
use crate::support::loads::Heavy;
use crate::support::*;
use crate::wire::{self, Sink};

pub async fn idle_and_watching() {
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
    show_under("Memory, idle", "MiB", &idle, 20.0);
    show_under("Peak memory, watching 10,000 objects", "MiB", &watching, 60.0);
}

/// Each is run once, and covers two processes.
pub async fn heavy_loads() {
    for load in Heavy::value_variants() {
        show_under(&format!("Peak memory: {load:?}"), "MiB", &[load.peak_memory().await], 256.0);
    }
}

pub async fn many_triggers() {
    const TRIGGERS: usize = 5000;
    /// Long enough to hold two of the renewals of each watch.
    const IDLE: Duration = Duration::from_secs(50);
    let (site, mut operator) = Site::started().await;
    site.triggers(&operator, "t", TRIGGERS, |_| json!({"url": site.receiver.url("t")})).await;
    let (mut starts, mut memory, mut busy) = (Vec::new(), Vec::new(), Vec::new());
    for run in 1..=RUNS {
        operator.stop().await;
        let began = Instant::now();
        operator = site.operator(&[]).await;
        operator.post(&format!("t-{}", TRIGGERS - 1), "1").await;
        starts.push((site.receiver.wait("t", run).await[run - 1].at - began).as_secs_f64());
        site.settled(&format!("t-{}", TRIGGERS - 1), run, 0).await;
        let cpu = operator.cpu_time();
        tokio::time::sleep(IDLE).await;
        busy.push(100.0 * (operator.cpu_time() - cpu).as_secs_f64() / IDLE.as_secs_f64());
        memory.push(operator.memory("VmRSS"));
    }
    show_under("5,000 triggers: from the start to a webhook", "s", &starts, 3.0);
    show_under("  memory", "MiB", &memory, 100.0);
    show_under("  share of a core when idle", "%", &busy, 1.0);
}
