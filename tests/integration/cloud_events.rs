//! Events that come in and go out as CloudEvents, and the codings that they come in.

use std::io::Write;

use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::support::script::checker;
use crate::support::*;

fn seeded_events(count: usize) -> Vec<Value> {
    let mut random = seeded();
    let texts = ["plain", "two words", "café 😀", "\"quoted\"", "100%", "%41", "a\\b", "a,b;c=d", "<&>"];
    let mut event = |n: usize| {
        let (mode, text) = (["Binary", "Structured"][n % 2], *texts.choose(&mut random).unwrap());
        let mut event = json!({"mode": mode, "attributes": {
            "id": n.to_string(), "type": "ce", "source": "/tests/a", "time": "2027-03-01T10:04:05.678+01:00",
        }});
        let (media_type, key, data) = match n / 2 % 4 {
            0 => ("application/json", "data", json!({"text": text, "n": [1.5, null]})),
            1 => ("text/plain", "data", json!(format!("{text}\n"))),
            2 => ("application/xml", "data", json!("<a b=\"é\"/>")),
            _ => ("image/png", "bytes", json!([0x89, 0, 0xFF, random.random::<u8>()])),
        };
        (event["attributes"]["datacontenttype"], event[key]) = (media_type.into(), data);
        let optional = [
            ("subject", json!(text)),
            ("dataschema", json!("https://a.test/schema#/a")),
            ("tenant", json!(texts.choose(&mut random))),
            ("sequence", json!(n)),
        ];
        for (name, value) in optional.into_iter().filter(|_| random.random()) {
            event["attributes"][name] = value;
        }
        event
    };
    (0..count).map(&mut event).collect()
}

on_both_stores!(the_sdk_reads_back_what_it_sent_in_either_mode);

async fn the_sdk_reads_back_what_it_sent_in_either_mode(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    for (name, mode) in [("binary", "Binary"), ("structured", "Structured")] {
        site.trigger(name, json!({"eventTypes": ["ce"], "cloudEvents": mode})).await;
    }
    let url = format!("{}/v1/namespaces/{}/events", operator.url, site.namespace);
    let sent =
        checker("post_with_sdk", json!({"url": url, "token": site.token, "events": seeded_events(64)})).await.json();

    for name in ["binary", "structured"] {
        let requests = site.receiver.wait(name, 64).await;
        assert!(requests.iter().all(|request| request.header("ce-id").is_empty() == (name == "structured")));
        let export = |request: &Received| {
            let headers = Received { body: Default::default(), ..request.clone() }.exported()["headers"].take();
            json!({"headers": headers, "body": request.body[..]})
        };
        let read = checker("read_whole_with_sdk", requests.iter().map(export).collect()).await.json();
        for event in read.as_array().unwrap() {
            assert_eq!(event, &sent[text(&event["id"]).parse::<usize>().unwrap()], "{name}");
        }
    }
}

fn binary(operator: &Operator, type_: &str, content_type: &str) -> reqwest::RequestBuilder {
    let id = unique("");
    let attributes = [("ce-specversion", "1.0"), ("ce-type", type_), ("ce-source", "s"), ("ce-id", &id)];
    attributes.iter().fold(operator.request("", content_type), |request, (name, value)| request.header(*name, *value))
}

#[tokio::test]
async fn quotes_and_charsets_are_undone_for_filters_and_templates() {
    let (site, operator) = Site::started().await;
    let spec = json!({"eventTypes": ["t.x"], "cloudEvents": "Structured", "filter": "data == 'café'",
        "payloadTemplate": r#"{"text": {{ . }}, "tenant": {{ event.tenant }}}"#});
    site.trigger("made", spec).await;
    site.trigger("own", json!({"eventTypes": ["t.x"], "cloudEvents": "Binary"})).await;
    let post = binary(&operator, "\"t.x\"", "text/plain; charset=ISO-8859-1").header("ce-tenant", r#""a \"b\"""#);
    assert_eq!(Answer::to(post.body(&b"caf\xE9"[..])).await.accepted()["deliveries"], 2);

    let made = site.receiver.wait("made", 1).await[0].json();
    assert_eq!(made["data"], json!({"text": "café", "tenant": "a \"b\""}));
    assert_eq!([&made["type"], &made["datacontenttype"]], ["t.x", "application/json"]);
    let own = &site.receiver.wait("own", 1).await[0];
    assert_eq!((&own.body[..], own.header("content-type")), (&b"caf\xE9"[..], "text/plain; charset=ISO-8859-1"));
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packed.write_all(bytes).unwrap();
    packed.finish().unwrap()
}

#[tokio::test]
async fn gzip_is_decoded_within_the_limits_and_other_codings_are_refused() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({})).await;
    let post = |coding: &str, body: Vec<u8>| {
        Answer::to(binary(&operator, "t", "application/xml").header("content-encoding", coding).body(body))
    };
    post("br", gzip(b"<a/>")).await.refused(415, "br is not supported");
    post("gzip, gzip", gzip(&gzip(b"<a/>"))).await.refused(415, "send gzip, or none");
    post("gzip", b"<a/>".to_vec()).await.refused(400, "not gzip");
    post("gzip", gzip(b"<a/>")[..15].to_vec()).await.refused(400, "not gzip");
    post("gzip", gzip(&vec![b'x'; (1 << 20) + 1])).await.refused(413, "1 MiB");
    let batch = operator.request("", "application/cloudevents-batch+json").header("content-encoding", "gzip");
    Answer::to(batch.body(gzip(&vec![b' '; 1 << 20]).repeat(1000))).await.refused(413, "16 MiB");
    assert!(operator.memory("VmHWM") < 256.0);

    let (whole, mut random) = (gzip(b"<a>some text, some text</a>"), seeded());
    for _ in 0..200 {
        let mut damaged = whole.clone();
        // The ten bytes before are a header that no checksum covers, and the last of the stream has spare bits.
        damaged[random.random_range(10..whole.len() - 9)] ^= 1 << random.random_range(0..8);
        post("gzip", damaged).await.refused(400, "not gzip");
    }

    post("GZIP", [gzip(b"<a>"), gzip(b"</a>")].concat()).await.accepted();
    site.settled("t", 1, 0).await;
    let request = &site.receiver.all("t")[0];
    assert_eq!((&request.body[..], request.header("content-encoding")), (&b"<a></a>"[..], ""));
}
