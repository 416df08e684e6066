//! An outage of the receiver, with the circuit breaker.

use crate::support::alerts::assert_alert;
use crate::support::*;
use crate::throttling::replicas;

on_both_stores!(
    an_outage_costs_single_requests_and_the_backlog_flows_after_it,
    probes_before_a_retrys_time_cost_nothing
);

async fn an_outage_costs_single_requests_and_the_backlog_flows_after_it(store: StoreKind) {
    let site = Site::on(store).await;
    let operators = replicas(&site, store).await;
    let delivery = json!({"circuitBreaker": {"maxWait": "2s"}});
    site.trigger("t", json!({"delivery": delivery, "retry": {"schedule": ["6h"]}})).await;
    site.receiver.answer(503);
    operators[0].post_many("t", 0..2000).await;
    assert_has(site.delivering("t", "CircuitOpen").await, "the next waits until 20");
    until!(site.events().await.contains("CircuitOpen"));
    assert_alert(&site, &operators[0].get("/metrics").await.body, "HookyardCircuitOpen", true).await;
    each(operators, Operator::stop).await;

    site.receiver.forget();
    let began = Instant::now();
    let operators = replicas(&site, store).await;
    let probes = site.receiver.wait("t", 4).await;
    assert!(probes[3].at - began >= Duration::from_secs(6));
    assert!(probes.iter().all(|probe| probe.header("x-hookyard-attempt") == "1"));
    assert_has(site.hookyard("test t", "").await.failed(), "HTTP 503");

    site.receiver.answer(200);
    site.settled("t", 2000, 0).await;
    until!(site.events().await.contains("DestinationRecovered"));
    assert_alert(&site, &operators[0].get("/metrics").await.body, "HookyardCircuitOpen", false).await;
}

async fn probes_before_a_retrys_time_cost_nothing(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    let delivery = json!({"circuitBreaker": {"failures": 1, "maxWait": "100ms"}});
    site.trigger("t", json!({"delivery": delivery, "retry": {"schedule": ["6h"]}})).await;
    site.receiver.answer_in_turn([500; 6].map(Reply::status));
    for n in 0..3 {
        operator.post("t&subject=s", n).await;
    }
    site.settled("t", 3, 0).await;
    assert_eq!(Vec::from_iter(site.receiver.all("t").iter().map(Received::json)), [0, 0, 0, 0, 0, 0, 0, 1, 2]);
}

#[tokio::test]
async fn a_test_a_request_or_an_edit_ends_the_wait_for_a_probe() {
    let site = Site::new().await;
    let machine = Machine::new(&site);
    let operator = machine.operator(&site, &[]).await;
    let breaker =
        |max_wait| json!({"delivery": {"maxInFlight": 1, "circuitBreaker": {"failures": 2, "maxWait": max_wait}}});
    assert_has(site.trigger_in_state("t", breaker("0s"), "InvalidSpec").await, "circuitBreaker.maxWait: must be from");
    site.trigger("t", breaker("1h")).await;
    site.edit("t", json!({"retry": {"schedule": vec!["30d"; 30]}})).await;
    let (mut delivered, mut hours) = (0, 0);
    for way in ["test", "retry", "shorter", "off"] {
        site.edit("t", breaker("1h")).await;
        site.receiver.answer(500);
        each(0..3, |n| operator.post("t", n)).await;
        site.delivering("t", "CircuitOpen").await;
        // The gaps grow past any test's patience. A post has the operator look at the clock.
        for _ in 0..10 {
            let sent = site.receiver.count("t");
            until!({
                hours += 1;
                machine.set(Dial::ClockSeconds, hours * 3600);
                operator.post("t", "0").await;
                delivered += 1;
                site.receiver.count("t") > sent
            });
        }
        site.receiver.answer(200);
        match way {
            "shorter" => site.edit("t", breaker("1s")).await,
            "off" => {
                site.edit("t", json!({"delivery": {"circuitBreaker": null}})).await;
                until!(operator.metric("hookyard_circuit_open", "").await == 0.0);
                site.hookyard("retry t", "").await.ok();
            }
            command => drop(site.hookyard(&format!("{command} t"), "").await.ok()),
        }
        delivered += 3 + usize::from(way == "test");
        site.settled("t", delivered, 0).await;
    }
}
