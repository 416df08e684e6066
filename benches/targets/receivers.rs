//! What a throttling receiver and an outage cost. Each is run once: timers set the figures, and not the machine.

use crate::report::*;
use crate::rig::fill;
use crate::support::*;

pub async fn throttled_and_down() {
    tokio::join!(one_a_second(), outage());
}

async fn one_a_second() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({})).await;
    let mut taken: Option<Instant> = None;
    site.receiver.script(move |request| {
        if taken.is_some_and(|at| request.at - at < Duration::from_secs(1)) {
            return Reply::status(429).with("retry-after", 1);
        }
        taken = Some(request.at);
        Reply::status(200)
    });
    operator.post_many("t", 0..40).await;
    site.settled("t", 40, 0).await;
    let requests = site.receiver.all("t");
    let took = requests[requests.len() - 1].at - requests[0].at;
    show_under("40 events for a receiver that takes one a second", "s", &[took.as_secs_f64()], 45.0);
    show_under("  requests", "", &[requests.len() as f64], 90.0);
}

async fn outage() {
    let (site, operator) = Site::started().await;
    site.receiver.answer(503);
    site.receiver.drop_bodies();
    site.trigger("t", json!({"delivery": {"circuitBreaker": {}}})).await;
    fill(&operator, "t", 100_000, 0).await;
    // The gaps double until they reach a minute.
    let last_gap =
        || site.receiver.all("t").windows(2).last().map_or(0.0, |pair| (pair[1].at - pair[0].at).as_secs_f64());
    until!(last_gap() > 45.0);
    let (gap, requests, recovered) = (last_gap(), site.receiver.count("t"), Instant::now());
    site.receiver.answer(200);
    let flowing = site.receiver.wait("t", requests + 100).await[requests + 99].at;
    show("An outage beside 100,000: requests in two minutes", "", &[requests as f64], "");
    show("  by then they are this far apart", "s", &[gap], "");
    show_under("  100 have arrived after a recovery just past one", "s", &[(flowing - recovered).as_secs_f64()], 61.0);
}
