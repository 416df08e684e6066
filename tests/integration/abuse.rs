//! Callers that are slow, many, unknown or excessive.

use base64::Engine;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::support::*;

on_both_stores!(bad_callers_take_bounded_memory_and_good_ones_are_served);

async fn bad_callers_take_bounded_memory_and_good_ones_are_served(store: StoreKind) {
    assert!(rlimit::increase_nofile_limit(16_384).unwrap() >= 8192, "this test needs 8192 open files");
    let (site, operator) = Site::started_on(store).await;
    site.trigger("t", json!({})).await;
    operator.post("t", "0").await;
    let (idle, address) = (operator.memory("VmRSS"), operator.url.replace("http://", ""));
    let open = async |start: Vec<u8>| {
        let mut stream = TcpStream::connect(&address).await.unwrap();
        let _ = stream.write_all(&start).await;
        stream
    };
    let head = |length: usize| {
        let route = format!(
            "POST /v1/namespaces/{}/events HTTP/1.1\r\nHost: a\r\nContent-Type: application/cloudevents-batch+json",
            site.namespace
        );
        format!("{route}\r\nAuthorization: Bearer {}\r\nContent-Length: {length}\r\n\r\n[", site.token).into_bytes()
    };
    let mut held = each(0..2500, |n| {
        open(b"POST /v1 HTTP/1.1\r\nX: ".iter().chain(&[b'x'; 20_000][..n % 2 * 20_000]).copied().collect())
    })
    .await;
    held.extend(each(0..300, |_| open(head(16 << 20))).await);
    held.extend(each(0..30, |_| open([head(16 << 20), vec![b' '; 12 << 20]].concat())).await);
    each(1..=20, |n| operator.post("t", n)).await;
    assert!(operator.open_files() < 1024 + 330 + 100);

    let reviews = || site.api_requests().iter().filter(|request| request.ends_with("reviews")).count() as u64;
    let (before, began) = (reviews(), Instant::now());
    let forged = |n: usize| {
        format!(
            "e30.{}.AAAA",
            base64::prelude::BASE64_URL_SAFE_NO_PAD.encode(json!({"aud": "hookyard", "n": n}).to_string())
        )
    };
    let flood = each(0..3000, async |n| {
        let token = if n % 2 == 0 { forged(n) } else { unique("junk") };
        assert!([401, 429].contains(&Answer::to(operator.bare("type=t").bearer_auth(token).body("1")).await.status));
    });
    let newcomers = async {
        until!(operator.metric("hookyard_refused_requests_total", "429").await > 100.0);
        for n in 21..26 {
            let mut newcomer = operator.api.clone();
            newcomer.token = site.kube.token(&site.namespace, "app", &["hookyard"]).await;
            newcomer.post("t", n).await;
        }
    };
    tokio::join!(flood, newcomers);
    assert!(reviews() - before <= 50 + 5 * began.elapsed().as_secs(), "{} reviews", reviews() - before);

    drop(held);
    let tiny_items = format!("[{}0]", "0,".repeat(8_000_000));
    until!(
        Answer::to(operator.request("", "application/cloudevents-batch+json").body(tiny_items.clone())).await.status
            == 413
    );
    site.settled("t", 26, 0).await;
    assert!(operator.memory("VmHWM") - idle < 200.0, "from {idle} to {} MiB", operator.memory("VmHWM"));
}
