//! Receivers that ask for patience, and ending the wait.

use crate::support::alerts::assert_alert;
use crate::support::*;

on_both_stores!(
    a_receiver_that_takes_one_a_second_gets_all_from_few_requests,
    a_long_pause_shows_outlives_a_restart_and_can_be_passed_or_ended,
    retries_that_are_made_due_repeat_no_open_request_and_later_ones_wait_again,
);

/// Two where the store allows it.
pub async fn replicas(site: &Site, store: StoreKind) -> Vec<Operator> {
    each(0..if store == StoreKind::Postgres { 2 } else { 1 }, |_| site.operator(&[])).await
}

async fn a_receiver_that_takes_one_a_second_gets_all_from_few_requests(store: StoreKind) {
    let site = Site::on(store).await;
    let operators = replicas(&site, store).await;
    site.trigger("t", json!({"retry": {"schedule": ["1s"]}})).await;
    let mut taken: Option<Instant> = None;
    site.receiver.script(move |request| {
        if taken.is_some_and(|at| request.at - at < Duration::from_secs(1)) {
            return Reply::status(429).with("retry-after", 1);
        }
        taken = Some(request.at);
        Reply::status(200)
    });
    operators[0].post_many("t", 0..40).await;
    site.settled("t", 40, 0).await;
    assert!(site.receiver.count("t") < 90, "{}", site.receiver.count("t"));
}

#[tokio::test]
async fn any_failure_with_retry_after_is_retried_and_is_free_a_hundred_times() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({"retry": {"schedule": [], "onClientError": "Drop"}})).await;
    operator.post("t", "0").await;
    site.settled("t", 1, 0).await;
    let asking = |status| Reply::status(status).with("retry-after", "0.1");
    site.receiver.answer_in_turn([403, 500, 302].map(asking));
    operator.post("t", "1").await;
    site.settled("t", 2, 0).await;

    site.receiver.forget();
    site.receiver.script(move |_| asking(429));
    operator.post("t", "2").await;
    assert_eq!(site.dead_letters(1).await[0]["status"]["reason"], "RetriesExhausted");
    let requests = site.receiver.all("t");
    assert_eq!(requests.len(), 101);
    assert!(requests.windows(2).all(|pair| pair[1].at - pair[0].at >= Duration::from_millis(100)));
}

#[tokio::test]
async fn plain_429s_get_one_request_at_growing_gaps_and_sending_then_widens() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({"suspend": true})).await;
    operator.post_many("t", 0..3000).await;
    let mut seen = 0;
    site.receiver.script(move |_| {
        seen += 1;
        match seen {
            ..=34 => Reply::status(429),
            35..=200 => Reply::status(200),
            _ => Reply::held(),
        }
    });
    site.edit("t", json!({"suspend": false, "timeout": "2m"})).await;
    site.delivering("t", "Throttled").await;
    let requests = site.receiver.wait("t", 232).await;
    for (at, seconds) in [(33, 2), (34, 4)] {
        assert!(requests[at].at - requests[at - 1].at >= Duration::from_secs(seconds));
    }
    site.receiver.release();
    site.settled("t", 3000, 0).await;
}

async fn a_long_pause_shows_outlives_a_restart_and_can_be_passed_or_ended(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    site.secret("s", json!({"URL": site.receiver.url("t")})).await;
    let spec = json!({"url": "{{ secret \"URL\" }}", "secretRefs": [{"name": "s"}], "retry": {"schedule": ["6h"]}});
    site.trigger("t", spec).await;
    let pause = async |operator: &Operator| {
        site.receiver.forget();
        site.receiver.answer_in_turn([Reply::status(429).with("retry-after", 3600)]);
        operator.post("t", "1").await;
        let message = site.delivering("t", "Throttled").await;
        let until: jiff::Timestamp = message.split("until ").nth(1).unwrap()[..24].parse().unwrap();
        assert!((3300..=3600).contains(&(until.as_second() - jiff::Timestamp::now().as_second())), "{message}");
        operator.post("t", "2").await;
    };
    pause(&operator).await;
    assert_alert(&site, &operator.get("/metrics").await.body, "HookyardThrottled", true).await;
    until!(site.events().await.contains("Throttled"));
    operator.stop().await;
    let operators = replicas(&site, store).await;
    site.edit("t", json!({"description": "no new destination"})).await;
    site.hookyard("test t", "").await.ok();
    assert_eq!((site.receiver.count("t"), operators[0].metric("hookyard_trigger_paused", "").await), (2, 1.0));

    assert_has(site.hookyard("retry t", "").await.ok(), "every waiting retry is due");
    site.settled("t", 3, 0).await;
    until!(site.events().await.contains("DestinationRecovered"));
    assert_alert(&site, &operators[0].get("/metrics").await.body, "HookyardThrottled", false).await;

    pause(&operators[0]).await;
    site.secret("s", json!({"URL": site.receiver.url("rotated")})).await;
    site.settled("t", 5, 0).await;
    pause(&operators[0]).await;
    site.edit("t", json!({"url": site.receiver.url("moved")})).await;
    site.settled("t", 7, 0).await;
}

async fn retries_that_are_made_due_repeat_no_open_request_and_later_ones_wait_again(store: StoreKind) {
    let site = Site::on(store).await;
    let operators = replicas(&site, store).await;
    site.trigger("t", json!({"timeout": "2m", "retry": {"schedule": ["6h", "30d"]}})).await;
    site.receiver.script(|request| if request.json() == "open" { Reply::held() } else { Reply::status(500) });
    operators[0].post("t", "\"open\"").await;
    operators[0].post_many("t", 0..50).await;
    let logged = async |count| {
        until!(operators[0].attempts("t", "?limit=200").await.json()["items"].as_array().unwrap().len() == count)
    };
    logged(50).await;
    site.request("WebhookTrigger", "t", "retry-now", "1").await;
    logged(100).await;
    site.receiver.answer(200);
    each(&operators, |operator| operator.post("t", "0")).await;
    logged(100 + operators.len()).await;
    assert_eq!(site.receiver.count("t"), 101 + operators.len());

    site.receiver.release();
    site.request("WebhookTrigger", "t", "retry-now", "2").await;
    site.settled("t", 51 + operators.len(), 0).await;
    assert_eq!(site.receiver.count("t"), 151 + operators.len());
}

#[tokio::test]
async fn the_status_stops_telling_of_a_pause_that_has_ended() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({"retry": {"schedule": ["6h"]}})).await;
    site.receiver.answer_in_turn([Reply::status(503).with("retry-after", 10)]);
    operator.post("t", "1").await;
    assert_has(site.delivering("t", "Throttled").await, "HTTP 503");
    site.delivering("t", "DestinationFailing").await;
}
