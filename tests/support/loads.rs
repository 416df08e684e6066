//! Loads whose cost could grow with the number of triggers. The tests assert bounds on them, and the bench prints figures.

use super::database::sql;
use super::machine::folder_bytes;
use super::operator::cloud_event;
use super::*;

/// What it costs to watch ConfigMaps of 6 KB with triggers that each select one.
#[derive(Clone, Copy, Debug)]
pub struct WatchCost {
    pub store_bytes: f64,
    /// For a change that one trigger sends, and for one that none does.
    pub written_per_change: f64,
    pub written_per_other_change: f64,
}

/// `measure` is a field for `Operator::written`.
pub async fn selective_watchers(triggers: usize, objects: usize, measure: &str) -> WatchCost {
    const CHANGES: usize = 100;
    let (site, operator) = Site::started().await;
    let apply = async |n: usize, round: usize| {
        let metadata =
            json!({"namespace": site.namespace, "name": format!("c-{n}"), "labels": {"number": n.to_string()}});
        let data = json!({"value": format!("{round}{}", "x".repeat(6000))});
        site.kube.apply(&json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": data})).await
    };
    each(0..objects, |n| apply(n, 0)).await;
    // Half of them choose with a selector, and half with a filter.
    let spec = |n: usize| {
        let (selector, filter) = (format!("number={n}"), format!("object.metadata.name == 'c-{n}'"));
        let (selector, filter) = if n.is_multiple_of(2) { (selector, String::new()) } else { (String::new(), filter) };
        json!({"url": site.receiver.url("t"), "filter": filter, "resources": [{"apiVersion": "v1", "kind": "ConfigMap", "labelSelector": selector}]})
    };
    site.triggers(&operator, "t", triggers, spec).await;
    let before = operator.written(measure);
    for round in 1..=CHANGES {
        apply(0, round).await;
        site.receiver.wait("t", round).await;
    }
    let written_per_change = (operator.written(measure) - before) / CHANGES as f64;
    let before = operator.written(measure);
    for n in (objects - CHANGES..objects).chain([0]) {
        apply(n, CHANGES + 1).await;
    }
    site.receiver.wait("t", CHANGES + 1).await;
    let written_per_other_change = (operator.written(measure) - before - written_per_change) / CHANGES as f64;
    operator.stop().await;
    assert_eq!(site.receiver.count("t"), CHANGES + 1);
    WatchCost { store_bytes: folder_bytes(&site.store) as f64, written_per_change, written_per_other_change }
}

/// 1,000 events of 15 KB, of the type `wide`.
pub fn large_batch() -> Vec<Value> {
    let run = unique("");
    Vec::from_iter(
        (0..1000).map(|n| cloud_event("wide", &format!("{run}-{n}"), json!({"n": n, "pad": "x".repeat(15_000)}))),
    )
}

/// Returns the time from one post to its last arrival, with the database 10 ms away each way.
pub async fn fan_out_far_from_postgres(triggers: usize) -> Duration {
    let (site, near) = Site::started_on(StoreKind::Postgres).await;
    site.triggers(&near, "t", triggers, |_| json!({"url": site.receiver.url("t"), "eventTypes": ["e"]})).await;
    near.stop().await;
    let port = Postgres::shared().await.keeper.facts["port"].as_u64().unwrap() as u16;
    let relay = Relay::with_delay(port, Duration::from_millis(10)).await;
    let far =
        site.operator(&["--store", &site.store.replace(&format!(":{port}/"), &format!(":{}/", relay.port))]).await;
    far.post("warm-up", "1").await;

    let began = Instant::now();
    assert_eq!(far.post("e&subject=s", "1").await["deliveries"], triggers);
    let took = site.receiver.wait("t", triggers).await[triggers - 1].at - began;
    until!(sql(&site.store, "SELECT count(*) FROM deliveries").await == 0);
    assert_eq!(site.receiver.count("t"), triggers, "some were sent twice");
    took
}

/// The loads that take the most memory, each within the stated limits.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Heavy {
    LargeRenderings,
    OneLargeEventForManyTriggers,
    LargeEventsForManyTriggers,
    ManyOpenRequests,
    LargeWatchedObjects,
}

impl Heavy {
    /// The operator's peak memory in MiB, with a receiver that hangs, over the load and a restart beside its backlog.
    pub async fn peak_memory(self) -> f64 {
        let (site, operator) = Site::started().await;
        site.receiver.drop_bodies();
        site.receiver.script(|request| if request.route() == "hung" { Reply::held() } else { Reply::status(200) });
        site.trigger("well", json!({})).await;
        let open = self.apply(&site, &operator).await;
        let settle = async |operator: &Operator| {
            site.receiver.wait("hung", open).await;
            // Once the count stands still, all that will be opened has been.
            let mut count = 0;
            while std::mem::replace(&mut count, site.receiver.count("hung")) != count {
                let served = site.receiver.count("well");
                each(0..50, |n| operator.post("well", n)).await;
                site.receiver.wait("well", served + 50).await;
            }
            operator.memory("VmHWM")
        };
        let first = settle(&operator).await;
        drop(operator);
        site.receiver.forget();
        site.config_map("after", "1").await;
        let operator = site.operator(&[]).await;
        if let Self::LargeWatchedObjects = self {
            site.receiver.wait("watching", 1).await;
        }
        first.max(settle(&operator).await)
    }

    /// Returns how many requests must be opened at the least.
    async fn apply(self, site: &Site, operator: &Operator) -> usize {
        let hung = |mut spec: Value| {
            (spec["url"], spec["timeout"]) = (site.receiver.url("hung").into(), "2m".into());
            spec
        };
        let large = json!("x".repeat(1_000_000));
        match self {
            Self::LargeRenderings => {
                let template = "{{ range .items }}{{ $.text }}{{ end }}";
                let spec = json!({"payloadTemplate": template, "headers": {"Content-Type": "text/plain"}, "delivery": {"maxInFlight": 128}});
                site.trigger("hung", hung(spec)).await;
                each(0..128, |_| operator.post("hung", json!({"items": vec![0; 700], "text": "x".repeat(10_000)})))
                    .await;
                2
            }
            Self::OneLargeEventForManyTriggers => {
                site.triggers(operator, "t", 500, |_| hung(json!({"eventTypes": ["e"]}))).await;
                operator.post("e", &large).await;
                500
            }
            Self::LargeEventsForManyTriggers => {
                site.triggers(operator, "t", 300, |_| hung(json!({}))).await;
                for n in 0..300 {
                    operator.post(&format!("t-{n}"), &large).await;
                }
                30
            }
            Self::ManyOpenRequests => {
                site.triggers(operator, "t", 8, |_| {
                    hung(json!({"eventTypes": ["e"], "delivery": {"maxInFlight": 1024}}))
                })
                .await;
                operator.post_many("e", 0..1024).await;
                2000
            }
            Self::LargeWatchedObjects => {
                each(0..170, async |n| drop(site.config_map(&format!("c-{n}"), text(&large)).await)).await;
                let entry = |existing| json!({"resources": [{"apiVersion": "v1", "kind": "ConfigMap", "includeExisting": existing}]});
                site.trigger("hung", hung(entry(true))).await;
                site.trigger("watching", entry(false)).await;
                10
            }
        }
    }
}
