//! Three real replicas on PostgreSQL.

use std::collections::{HashMap, HashSet};

use crate::support::*;
use crate::watched::watching;

async fn three() -> (Site, Vec<Operator>) {
    let site = Site::on(StoreKind::Postgres).await;
    // They start together on an empty database.
    let operators = each(0..3, |_| site.operator(&[])).await;
    (site, operators)
}

async fn leader(operators: &[Operator]) -> usize {
    let mut leads;
    until!({
        leads = each(operators, |operator| operator.metric("hookyard_leader", "")).await;
        leads.iter().sum::<f64>() == 1.0
    });
    leads.iter().position(|leads| *leads == 1.0).unwrap()
}

async fn lease(site: &Site) -> Value {
    site.kube.get(&format!("/apis/coordination.k8s.io/v1/namespaces/{}/leases/{}", site.namespace, site.instance)).await
        ["spec"]
        .take()
}

fn time(value: &Value) -> jiff::Timestamp {
    text(value).parse().unwrap()
}

#[tokio::test]
async fn ten_thousand_events_arrive_once_each_and_in_order() {
    let (site, operators) = three().await;
    site.trigger("t", json!({"timeout": "1m"})).await;
    let post = async |subject: usize| {
        for n in 0..100 {
            operators[(subject + n) % 3].post(&format!("t&subject={subject}"), json!([subject, n])).await;
        }
    };
    futures::future::join_all((0..100).map(post)).await;
    site.settled("t", 10_000, 0).await;

    let mut by_subject = HashMap::<_, Vec<_>>::new();
    site.receiver
        .all("t")
        .iter()
        .map(Received::json)
        .for_each(|data| by_subject.entry(data[0].clone()).or_default().push(data[1].clone()));
    assert_eq!(by_subject.len(), 100);
    assert!(by_subject.values().all(|numbers| *numbers == Vec::from_iter(0..100)));
    for operator in &operators {
        assert!(operator.metric("hookyard_attempts_total", "success").await > 0.0, "every replica delivers");
    }
}

#[tokio::test]
async fn no_replica_acknowledges_against_a_stale_view() {
    let (site, operators) = three().await;
    for round in 0..6 {
        let name = format!("t{round}");
        site.trigger(&name, json!({})).await;
        for answer in each(&operators, |operator| operator.post(&name, "1")).await {
            assert_eq!(answer["deliveries"], 1);
        }
        site.receiver.wait(&name, 3).await;
    }

    let relay = Relay::to(site.cluster.port).await;
    let behind = site.operator_through(&relay).await;
    behind.post("t0", "1").await;
    relay.pause(true);
    site.edit("t0", json!({"eventTypes": ["new"]})).await;
    behind.try_post("new", "1").await.refused(503, "behind");
    relay.pause(false);
    until!(behind.try_post("new", "1").await.json()["deliveries"] == 1);
}

#[tokio::test]
async fn limits_and_duplicates_hold_across_replicas() {
    let (site, operators) = three().await;
    site.trigger("few", json!({"timeout": "2m", "delivery": {"maxInFlight": 4}})).await;
    site.trigger("slow", json!({"delivery": {"ratePerSecond": 5}})).await;
    site.trigger("paused", json!({"retry": {"schedule": ["1ms"]}})).await;
    let mut first = true;
    site.receiver.script(move |request| match request.route() {
        "few" => Reply::held(),
        "paused" if std::mem::take(&mut first) => Reply::status(429).with("retry-after", 3),
        _ => Reply::status(200),
    });
    each(0..30, |n| operators[n % 3].post("few", n)).await;
    let began = Instant::now();
    each(0..9, |n| operators[n % 3].post("slow", n)).await;
    assert!(site.receiver.wait("slow", 9).await[8].at - began >= Duration::from_millis(1590));

    operators[0].post("paused", "1").await;
    until!(operators[1].attempts("paused", "").await.json()["items"][0].is_object());
    each(&operators, |operator| operator.post("paused", "2")).await;
    let paused = site.receiver.wait("paused", 5).await;
    assert!(paused[1].at - paused[0].at >= Duration::from_secs(3));

    let same = [operator::cloud_event("paused", "same", json!(3))];
    let answers = each(0..12, |n| operators[n % 3].try_batch(&same)).await;
    assert_eq!(answers.into_iter().map(|answer| answer.accepted()["accepted"].as_u64().unwrap()).sum::<u64>(), 1);
    site.receiver.release();
    site.settled("few", 30, 0).await;
    assert_eq!(site.receiver.most_open("few"), 4);
}

#[tokio::test]
async fn a_response_slower_than_the_lease_is_not_sent_twice() {
    let (site, operators) = three().await;
    site.trigger("t", json!({"timeout": "2m"})).await;
    site.receiver.script(|_| Reply { delay: Duration::from_secs(22), ..Reply::status(200) });
    each(&operators, |operator| operator.post("t", "1")).await;
    site.settled("t", 3, 0).await;
    assert_eq!(site.receiver.count("t"), 3);
}

async fn lose_the_leader(signal: i32) {
    let (site, mut operators) = three().await;
    site.trigger("posted", json!({"timeout": "2s"})).await;
    site.trigger("watched", watching("ConfigMap")).await;
    site.trigger("ticks", json!({"timeout": "2s", "schedules": [{"name": "s", "cron": "* * * * * *"}], "payloadTemplate": "{{createdAt}}"})).await;
    site.receiver.script(|_| Reply { delay: Duration::from_millis(200), ..Reply::status(200) });
    site.receiver.wait("ticks", 2).await;
    let old = operators.remove(leader(&operators).await);
    each(0..100, |n| old.post("posted", n)).await;
    site.config_map("before", "1").await;
    old.signal(signal);
    let held = lease(&site).await;

    site.config_map("between", "1").await;
    each(100..200, async |n| until!(operators[n % 2].try_post("posted", n).await.status == 202)).await;
    leader(&operators).await;
    let gap = time(&lease(&site).await["acquireTime"]).duration_since(time(&held["renewTime"]));
    assert!((15..20).contains(&gap.as_secs()), "the Lease passed on after {gap:?}");
    site.edit("posted", json!({"description": "by the successor"})).await;
    if signal == libc::SIGSTOP {
        old.signal(libc::SIGCONT);
        until!(old.metric("hookyard_leader", "").await == 0.0);
    }
    site.config_map("after", "1").await;
    site.settled("posted", 200, 0).await;
    site.settled("watched", 3, 0).await;
    site.state("posted", "Ready").await;
    site.receiver.wait("ticks", site.receiver.count("ticks") + 2).await;

    for (route, count) in [("posted", Some(200)), ("watched", Some(3)), ("ticks", None)] {
        let mut ids = HashMap::<_, HashSet<_>>::new();
        for request in site.receiver.all(route) {
            ids.entry(request.body.clone())
                .or_default()
                .insert(["webhook-id", "x-hookyard-event-id"].map(|name| request.header(name).to_owned()));
        }
        assert!(ids.values().all(|ids| ids.len() == 1), "a repeat at /{route} has other ids");
        assert!(count.is_none_or(|count| ids.len() == count), "/{route} got {}", ids.len());
    }
}

#[tokio::test]
async fn a_killed_leader_is_followed_and_nothing_is_lost() {
    lose_the_leader(libc::SIGKILL).await;
}

#[tokio::test]
async fn a_frozen_leader_is_followed_and_does_no_harm_when_it_wakes() {
    lose_the_leader(libc::SIGSTOP).await;
}

#[tokio::test]
async fn a_rolling_restart_under_load_loses_nothing_and_hands_over_at_once() {
    let (site, mut operators) = three().await;
    site.trigger("t", json!({})).await;
    let apis = parking_lot::Mutex::new(Vec::from_iter(operators.iter().map(|operator| operator.api.clone())));
    let (rolling, next) = (std::cell::Cell::new(true), std::cell::Cell::new(0));
    let load = async || {
        while rolling.get() {
            let (n, apis) = (next.replace(next.get() + 1), apis.lock().clone());
            let event = [operator::cloud_event("t", &n.to_string(), json!(n))];
            let mut statuses = Vec::new();
            while statuses.last() != Some(&202) {
                assert!(statuses.len() < 3, "every replica turned event {n} away: {statuses:?}");
                statuses.push(apis[(n + statuses.len()) % 3].try_batch(&event).await.status);
            }
        }
    };
    let roll = async {
        for index in 0..3 {
            until!(next.get() > 100 * (index + 1));
            let (led, held) = (leader(&operators).await == index, lease(&site).await);
            let new = site.operator(&[]).await;
            apis.lock()[index] = new.api.clone();
            std::mem::replace(&mut operators[index], new).stop().await;
            assert!(
                !led || lease(&site).await["holderIdentity"] != held["holderIdentity"],
                "a leader that stops gives up its Lease"
            );
        }
        rolling.set(false);
    };
    tokio::join!(roll, load(), load(), load(), load());
    site.settled("t", next.get(), 0).await;
    assert_eq!(site.receiver.count("t"), next.get());
}

#[tokio::test]
async fn while_the_database_is_down_posts_get_503_and_the_log_stays_calm() {
    let (mut site, database) = (Site::on(StoreKind::Postgres).await, Postgres::private().await);
    site.store = database.database().await;
    let operators = each(0..3, |_| site.operator(&[])).await;
    site.trigger("t", json!({"timeout": "2m", "delivery": {"maxInFlight": 5}})).await;
    site.receiver.script(|_| Reply::held());
    operators[0].post_many("t", 0..50).await;
    site.receiver.wait("t", 5).await;

    database.keeper.tell("kill").await;
    site.receiver.release();
    for answer in each(0..600, |n| operators[n % 3].try_post("t", n)).await {
        answer.refused(503, "the store is down");
    }
    assert_eq!(
        [operators[0].get("/healthz").await.status as f64, operators[0].metric("hookyard_store_up", "").await],
        [200.0, 0.0]
    );
    database.keeper.tell("start").await;
    site.settled("t", 50, 0).await;
    assert_eq!(site.receiver.count("t"), 50, "what was delivered during the outage is not sent again");
    for operator in &operators {
        until!(operator.try_post("t", "1").await.status == 202);
        assert!(
            operator.log().lines().count() < 10 && !operator.log().contains(database.password()),
            "{}",
            operator.log()
        );
    }
}
