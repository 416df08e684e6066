//! An operator to measure, and filling its queue.

use crate::support::operator::Api;
use crate::support::*;
use crate::wire::{self, CONNECTIONS, Sink};

/// An operator with a Ready trigger `t` that sends to `sink`.
pub async fn rig(store: StoreKind, sink: &Sink, mut spec: Value) -> (Site, Operator) {
    let (site, operator) = Site::started_on(store).await;
    (spec["url"], spec["delivery"]) = (sink.url().into(), json!({"maxInFlight": CONNECTIONS}));
    site.trigger("t", spec).await;
    (site, operator)
}

/// Posts batches of 500. The events take turns among so many subjects, if any.
pub async fn fill(api: &Api, type_: &str, count: usize, subjects: usize) {
    let (data, source) = (wire::data(), unique("shop-"));
    for first in (0..count).step_by(500) {
        let event = |n: usize| {
            let subject =
                if subjects > 0 { format!("\"subject\":\"customer-{}\",", n % subjects) } else { String::new() };
            format!(r#"{{"specversion":"1.0","source":"{source}","type":"{type_}","id":"{n}",{subject}"data":{data}}}"#)
        };
        let batch = format!("[{}]", Vec::from_iter((first..first + 500).map(event)).join(","));
        Answer::to(api.request("", "application/cloudevents-batch+json").body(batch)).await.accepted();
    }
}
