//! A million deliveries waiting.

use crate::report::*;
use crate::rig::{fill, rig};
use crate::support::database::sql;
use crate::support::format_1::{kill_half_way, old_operator};
use crate::support::*;
use crate::wire::Sink;

pub async fn drain() {
    let sink = Sink::start().await;
    let (mut peaks, mut restarts, mut full, mut drained) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for subjects in [false, true] {
        let (mut small, mut large) = (Rates::default(), Rates::default());
        for count in [100_000, 1_000_000].repeat(RUNS) {
            let (site, operator) = rig(StoreKind::Sqlite, &sink, json!({"suspend": true})).await;
            fill(&operator, "t", count, if subjects { 10_000 } else { 0 }).await;
            let peak = operator.memory("VmHWM");
            drop(operator);
            let killed = Instant::now();
            let operator = site.operator(&[]).await;
            let (restart, cpu) = (killed.elapsed(), operator.cpu_time());
            let size = async || operator.metric("hookyard_store_size_bytes", "").await / MIB;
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

/// Once for each store, from the binary that wrote format 1, and after a first try was killed.
pub async fn upgrade() {
    for store in [StoreKind::Sqlite, StoreKind::Postgres] {
        let site = Site::on(store).await;
        let old = old_operator(&site, &[]).await;
        site.trigger("t", json!({"suspend": true})).await;
        fill(&old, "t", 1_000_000, 10_000).await;
        let before = old.metric("hookyard_store_size_bytes", "").await;
        drop(old);
        kill_half_way(&site).await;
        let began = Instant::now();
        let new = site.operator(&[]).await;
        show_under(
            &format!("Ready on format 1 with 1,000,000 waiting, {store:?}"),
            "s",
            &[began.elapsed().as_secs_f64()],
            30.0,
        );
        let after = new.metric("hookyard_store_size_bytes", "").await;
        show("  the store grows by", "MiB", &[(after - before) / MIB], &format!("from {:.0}", before / MIB));
        assert_eq!(sql(&site.store, "SELECT count(*) FROM deliveries").await, 1_000_000);
    }
}
