//! One event or object for many triggers.

use crate::report::*;
use crate::support::loads::{self, WatchCost};
use crate::support::*;

pub async fn watchers() {
    let one = loads::selective_watchers(1, 1000, "write_bytes").await;
    let fifty = loads::selective_watchers(50, 1000, "write_bytes").await;
    let compare = |name: &str, unit: &str, figure: fn(WatchCost) -> f64| {
        let (one, fifty) = (figure(one), figure(fifty));
        show(
            name,
            unit,
            &[fifty],
            &format!("{one:.1} with one trigger, target twice that: {}", verdict(fifty <= 2.0 * one)),
        );
    };
    compare("50 triggers on 1,000 objects: the store", "MiB", |cost| cost.store_bytes / MIB);
    compare("  written for a change that one sends", "KiB", |cost| cost.written_per_change / 1024.0);
    compare("  written for a change that none sends", "KiB", |cost| cost.written_per_other_change / 1024.0);
}

/// A neighbour posts without a pause until the whole batch has arrived.
pub async fn large_batch() {
    for store in [StoreKind::Sqlite, StoreKind::Postgres] {
        let (site, operator) = Site::started_on(store).await;
        site.receiver.drop_bodies();
        site.triggers(&operator, "t", 100, |_| json!({"url": site.receiver.url("wide"), "eventTypes": ["wide"]})).await;
        site.trigger("neighbour", json!({})).await;
        let (mut waits, mut written) = (Vec::new(), Vec::new());
        for _ in 0..RUNS {
            site.receiver.forget();
            let (batch, before) = (loads::large_batch(), operator.written("write_bytes"));
            let (is_done, mut longest) = (std::cell::Cell::new(false), Duration::ZERO);
            let wide = async {
                operator.try_batch(&batch).await.accepted();
                until!(operator.metric("hookyard_backlog", "\"t-").await == 0.0);
                is_done.set(true);
            };
            let neighbour = async {
                while !is_done.get() {
                    let began = Instant::now();
                    operator.post("neighbour", "1").await;
                    longest = longest.max(began.elapsed());
                }
            };
            tokio::join!(wide, neighbour);
            assert_eq!(site.receiver.count("wide"), 100_000);
            waits.push(longest.as_secs_f64());
            written.push((operator.written("write_bytes") - before) / MIB);
        }
        show_under(&format!("15 MB for 100 triggers, {store:?}: a neighbour waits"), "s", &waits, 2.0);
        if store == StoreKind::Sqlite {
            show("  written until all 100,000 are delivered and logged", "MiB", &written, "");
        }
    }
}

pub async fn far_database() {
    let mut runs = Vec::new();
    for _ in 0..RUNS {
        runs.push(loads::fan_out_far_from_postgres(500).await.as_secs_f64());
    }
    show_under("One post to 500 triggers, PostgreSQL 10 ms away", "s", &runs, 3.0);
}
