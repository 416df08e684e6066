//! What many alerts cost.

use crate::report::*;
use crate::support::database::sql;
use crate::support::*;

const OBJECTS: usize = 10_000;
/// Long enough to hold a renewal of each watch.
const IDLE: Duration = Duration::from_secs(30);

/// Resident memory, and the share of a core in per cent.
async fn idle(operator: &Operator) -> (f64, f64) {
    // What follows a start is not idling.
    tokio::time::sleep(Duration::from_secs(5)).await;
    let cpu = operator.cpu_time();
    tokio::time::sleep(IDLE).await;
    (operator.memory("VmRSS"), 100.0 * (operator.cpu_time() - cpu).as_secs_f64() / IDLE.as_secs_f64())
}

pub async fn pending_and_due() {
    let (site, mut operator) = Site::started().await;
    let value = "x".repeat(1024);
    each(0..OBJECTS, async |n| site.config_map(&format!("c-{n}"), &value).await).await;
    let resources = json!([{"apiVersion": "v1", "kind": "ConfigMap", "includeExisting": true}]);
    let (mut memory, mut busy, mut queued) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..RUNS {
        let name = unique("t-");
        operator.stop().await;
        operator = site.operator(&[]).await;
        site.trigger(&name, json!({"resources": resources, "alert": {"when": "false", "for": "1h"}, "suspend": true}))
            .await;
        let without = idle(&operator).await;
        site.edit(&name, json!({"alert": {"when": "has(object.data)"}})).await;
        site.status_when(&name, |status| status["alerts"]["pending"] == OBJECTS).await;
        let with = idle(&operator).await;
        memory.push(with.0 - without.0);
        busy.push(with.1 - without.1);

        // The time includes judging every object again, as any edit does.
        let waiting = "SELECT count(*) FROM deliveries";
        let (before, began) = (sql(&site.store, waiting).await, Instant::now());
        site.edit(&name, json!({"alert": {"for": "1s"}})).await;
        until!(sql(&site.store, waiting).await == before + OBJECTS as i64);
        queued.push(began.elapsed().as_secs_f64());
        site.edit(&name, json!({"alert": null, "resources": null, "eventTypes": ["none"]})).await;
        until!(sql(&site.store, "SELECT (SELECT count(*) FROM alerts) + (SELECT count(*) FROM objects)").await == 0);
    }
    show_under("10,000 pending alerts: more memory", "MiB", &memory, 10.0);
    show_under("  more of a core when idle", "%", &busy, 0.1);
    show_under("  all queued after they come due together", "s", &queued, 5.0);
}
