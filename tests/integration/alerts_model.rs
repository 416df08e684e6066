//! Alerts under random states, kills and changes of leader.

use std::collections::{BTreeMap, HashSet};

use rand::RngExt;

use crate::alerts::alerting;
use crate::support::database::{assert_counters_add_up, sql};
use crate::support::*;

on_both_stores!(messages_alternate_and_none_is_repeated_or_missing);

const OBJECTS: usize = 12;
const ROUNDS: usize = 5;

/// By name, whether each object's last message is a Firing. It fails if they do not alternate, or one comes twice.
fn firing(site: &Site, route: &str) -> BTreeMap<String, bool> {
    let (mut ids, mut episodes, mut open) = (HashSet::new(), HashSet::new(), BTreeMap::new());
    // A crash may repeat a request, under its own id.
    for event in site
        .receiver
        .all(route)
        .iter()
        .filter(|one| ids.insert(one.header("webhook-id").to_owned()))
        .map(Received::json)
    {
        let metadata = &event["object"]["metadata"];
        let episode = format!("{} {}", metadata["uid"], event["since"]);
        let before = open.entry(text(&metadata["name"]).to_owned()).or_insert(None);
        if event["operation"] == "Firing" {
            assert_eq!(before.replace(episode.clone()), None, "two Firings in a row: {event}");
            assert!(episodes.insert(episode), "repeated under a new id: {event}");
        } else {
            assert_eq!(before.take(), Some(episode), "a Resolved without its Firing: {event}");
        }
    }
    open.into_iter().map(|(name, episode)| (name, episode.is_some())).collect()
}

async fn messages_alternate_and_none_is_repeated_or_missing(store: StoreKind) {
    let (site, mut random) = (Site::on(store).await, seeded());
    let mut operators = each(0..if store == StoreKind::Postgres { 2 } else { 1 }, |_| site.operator(&[])).await;
    let triggers = [("at-once", json!({})), ("timed", json!({"for": "150ms", "keepFiringFor": "100ms"}))];
    for (name, alert) in &triggers {
        let mut spec = alerting(alert.clone());
        (spec["timeout"], spec["delivery"]) = ("3s".into(), json!({"maxBacklog": 5}));
        site.trigger(name, spec).await;
    }
    let mut states = BTreeMap::<String, bool>::new();
    for round in 0..ROUNDS {
        let kill_at = random.random_range(20..80);
        for step in 0..100 {
            let name = format!("c-{}", random.random_range(0..OBJECTS));
            if random.random_ratio(1, 8) && states.remove(&name).is_some() {
                site.kube.delete(&site.path("ConfigMap", &name)).await;
            } else {
                let is_bad = random.random();
                site.config_map(&name, &format!("{} {step}", if is_bad { "bad" } else { "good" })).await;
                states.insert(name, is_bad);
            }
            if step == kill_at {
                let leads = each(&operators, |operator| operator.metric("hookyard_leader", "")).await;
                let leader = operators.remove(leads.iter().position(|leads| *leads == 1.0).unwrap_or(0));
                if round % 2 == 1 {
                    leader.stop().await;
                }
            }
        }
        operators.push(site.operator(&[]).await);
        let broken = Vec::from_iter(states.iter().filter(|(_, is_bad)| **is_bad).map(|(name, _)| name.clone()));
        for (route, _) in &triggers {
            let announced =
                || Vec::from_iter(firing(&site, route).into_iter().filter(|(_, is_on)| *is_on).map(|(name, _)| name));
            until!(announced() == broken, "{route} has {:?}, and not {broken:?}\n{}", announced(), site.logs());
        }
    }
    each(states.keys(), async |name| site.kube.delete(&site.path("ConfigMap", name)).await).await;
    let left =
        ["alerts", "alert_messages", "announced", "deliveries"].map(|table| format!("(SELECT count(*) FROM {table})"));
    until!(sql(&site.store, &format!("SELECT {}", left.join(" + "))).await == 0);
    for (route, _) in &triggers {
        assert!(firing(&site, route).values().all(|is_on| !is_on) && site.receiver.count(route) > 2 * ROUNDS);
    }
    assert_counters_add_up(&site.store).await;
}
