//! The 99th percentile of the time until a webhook arrives.

use std::os::unix::fs::FileExt;

use crate::report::*;
use crate::rig::{fill, rig};
use crate::support::nginx::Nginx;
use crate::support::operator::Api;
use crate::support::*;
use crate::wire::{self, Load, Sink, clock, p99};

const PER_SECOND: u32 = 500;
const POSTS: usize = 5000;

/// Writes a page over an old one and syncs it, at the posts' rate. Returns the 99th percentile in ms.
fn bare_sync(site: &Site) -> f64 {
    const PAGES: u64 = 1000;
    let file =
        std::fs::File::options().write(true).open(site.file("bare-sync", vec![0; 4096 * PAGES as usize])).unwrap();
    file.sync_all().unwrap();
    let sync = |n: u64| {
        std::thread::sleep(Duration::from_secs(1) / PER_SECOND);
        let began = clock();
        file.write_all_at(&[1; 4096], n % PAGES * 4096).and_then(|()| file.sync_data()).unwrap();
        clock() - began
    };
    p99(&mut Vec::from_iter((0..POSTS as u64 / 2).map(sync)))
}

pub async fn of_posts() {
    let sink = Sink::start().await;
    let nginx = Nginx::to(sink.port).await;
    let (site, operator) = rig(StoreKind::Sqlite, &sink, json!({})).await;
    let steady = async |api: &Api| {
        Load::new(api, "t", true).steady(PER_SECOND, POSTS).await;
        sink.take(POSTS).await.2
    };
    let measure = async |name: &str| {
        let (mut own, mut proxied, mut syncs) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..RUNS {
            proxied.push(steady(&Api::new(&site, nginx.url.clone())).await);
            syncs.push(bare_sync(&site));
            own.push(steady(&operator).await);
        }
        let target = median(&proxied) + 2.0 * median(&syncs);
        show(
            name,
            "ms",
            &own,
            &format!("target {target:.2}, nginx's and two syncs': {}", verdict(median(&own) <= target)),
        );
        show("  through nginx", "ms", &proxied, "");
        show("  of a bare sync", "ms", &syncs, "");
    };
    operator.post("warm-up", "1").await;
    measure("p99 from post to arrival at 500/s").await;

    site.receiver.script(|_| Reply::held());
    site.trigger("hung", json!({})).await;
    fill(&operator, "hung", 100_000, 0).await;
    measure("p99 at 500/s beside a hung backlog of 100,000").await;
}

pub async fn of_objects() {
    let (sink, (site, _operator)) = (Sink::start().await, Site::started().await);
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
    let later = Vec::from_iter(runs.iter().zip(&floor).map(|(own, bare)| own - bare));
    show("p99 from creating an object to arrival at 200/s", "ms", &runs, "");
    show("  until a bare watch sees it, in the same runs", "ms", &floor, "");
    show_under("  the difference", "ms", &later, 5.0);
}
