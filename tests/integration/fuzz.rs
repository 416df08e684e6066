//! Seeded fuzzing: any input gives a result or an error. `SEED` and `FUZZ_ROUNDS` make a longer or another run.

use std::cell::Cell;

use hookyard::event::Event;
use hookyard::event::decode::decode;
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use crate::as_in::{CEL, Grammar, HELM, YAML, cel, helm};
use crate::support::*;

thread_local! {
    static PANICKED: Cell<bool> = const { Cell::new(false) };
}

/// Tries inputs from `make`. `accepts` says whether one gave a result. A panic fails the run even if it was caught.
fn fuzz<T: std::fmt::Debug>(make: impl Fn(&mut StdRng) -> T + Send, accepts: impl Fn(&T) -> bool + Send) {
    static HOOK: std::sync::Once = std::sync::Once::new();
    HOOK.call_once(|| {
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            PANICKED.set(true);
            usual(panic);
        }));
    });
    let work = move || {
        let (rounds, mut random, mut accepted) =
            (std::env::var("FUZZ_ROUNDS").map_or(4000, |rounds| rounds.parse().unwrap()), seeded(), 0);
        for _ in 0..rounds {
            let input = make(&mut random);
            let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| accepts(&input)));
            assert!(!PANICKED.get(), "this input panics: {input:?}");
            accepted += usize::from(result.unwrap());
        }
        println!("{accepted} of {rounds} inputs gave a result");
        assert!(accepted > rounds / 20 && accepted < rounds, "the inputs must reach both results and errors");
    };
    std::thread::scope(|scope| {
        std::thread::Builder::new()
            .stack_size(hookyard::stack::EVALUATION)
            .spawn_scoped(scope, work)
            .unwrap()
            .join()
            .unwrap()
    });
}

/// Replaces each `§` in a random rule with another rule, or at the bottom with a leaf.
fn expand(random: &mut StdRng, rules: &[&str], leaves: &[&str], depth: u32) -> String {
    let rule = *(if depth == 0 || random.random_bool(0.3) { leaves } else { rules }).choose(random).unwrap();
    rule.chars()
        .map(
            |character| {
                if character == '§' { expand(random, rules, leaves, depth - 1) } else { character.to_string() }
            },
        )
        .collect()
}

fn mutate(random: &mut StdRng, input: impl Into<Vec<u8>>) -> Vec<u8> {
    let bits: [&[u8]; 16] = [
        b"\"",
        b"\\",
        b"\\u",
        b"\\ud800",
        b"{{",
        b"}}",
        b"(",
        b"[",
        b"]",
        b",",
        b"\0",
        b"\xFF",
        "é".as_bytes(),
        b"-",
        b"1e999",
        b"\xEF\xBB\xBF",
    ];
    let mut bytes = input.into();
    while random.random_bool(0.35) {
        let start = random.random_range(0..=bytes.len());
        let end = (start + random.random_range(0..6)).min(bytes.len());
        let new = match random.random_range(0..4) {
            0 => Vec::new(),
            1 => bytes[start..end].repeat(random.random_range(2..200)),
            2 => vec![random.random()],
            _ => bits.choose(random).unwrap().to_vec(),
        };
        bytes.splice(start..end, new);
    }
    bytes
}

fn mutate_text(random: &mut StdRng, input: String) -> String {
    String::from_utf8_lossy(&mutate(random, input)).into_owned()
}

/// An input that made a parser panic shows as this error.
fn is_result<T>(result: Result<T, String>) -> bool {
    assert!(!result.as_ref().is_err_and(|error| error.ends_with("this cannot be parsed")), "the parser panicked");
    result.is_ok()
}

const DATA: &str = r#"{"s": "é😀\u0000\ud800 a/b", "n": -1.5e300, "h": 1e999, "i": 9223372036854775807, "l": [0, "a", [null], {}], "m": {"": true, "s": ".."}, "t": "9999-12-31T23:59:59Z"}"#;

#[test]
fn random_templates_never_panic() {
    #[rustfmt::skip]
    let calls = [
        "(upper §)", "(trunc § §)", "(replace § § §)", "(join § §)", "(b64dec §)", "(b64enc §)", "(date § §)", "(toJson §)", "(raw §)", "(default § §)",
        "(index § § §)", "(slice § § §)", "(len §)", "(printf § § §)", "(println § §)", "(eq § §)", "(lt § §)", "(and § §)", "(or § §)", "(html §)",
        "(js §)", "(urlquery §)", "(sha256 §)", "(hmac_sha256 \"KEY\" §)", "(§ | trim).s", "(slice § §)",
    ];
    #[rustfmt::skip]
    let leaves = [
        ".", "$", ".s", ".n", ".h", ".i", ".l", ".m", ".m.s", ".t", ".x", "0", "2", "-1", "-9223372036854775808", "1e18", "'é'", "nil", "true", "\"\"", "`é`",
        "\"%5.3v %+08d\"", "\"%.9g %c\"", "\"%x%-9q\"", "\"%.0e %o\"", "\"2006-01-02 _2 .999999999 MST\"", "createdAt", "(secret \"LINE\")", "resource.a",
    ];
    #[rustfmt::skip]
    let frames = [
        "§§", "[§,§]", "\"§\"", "{\"§\": §}", "§/§?§", "{{if ¤}}§{{else if ¤}}§{{end}}", "{{range $k, $v := ¤}}{{$k}}§{{else}}§{{end}}", "{{with ¤}}§{{end}}",
        "{{$x := ¤}}§{{$x = ¤}}{{$x}}", "{{range ¤}}§{{break}}{{end}}", "{{block \"b\" ¤}}§{{end}}", "\n--B\n§\n\n§",
    ];
    let make = |random: &mut StdRng| {
        let frame = expand(random, &frames, &["{{¤}}", "{{- ¤ -}}", "1"], 3);
        let template: String =
            frame.chars().map(|c| if c == '¤' { expand(random, &calls, &leaves, 2) } else { c.to_string() }).collect();
        let template = mutate_text(random, template);
        match *[
            "url",
            "header",
            "application/json",
            "text/xml",
            "multipart/mixed; boundary=B",
            "application/x-www-form-urlencoded",
        ]
        .choose(random)
        .unwrap()
        {
            "url" => json!({"url": format!("https://a.test/{template}")}),
            "header" => json!({"headers": {"A": template}}),
            content_type => {
                json!({"headers": {"Content-Type": content_type}, "payloadTemplate": template, "interpolateStrings": random.random::<bool>()})
            }
        }
    };
    fuzz(make, |spec| is_result(crate::templates::build(spec.clone(), DATA)));
}

#[test]
fn random_filters_never_panic() {
    #[rustfmt::skip]
    let rules = [
        "(§ + §)", "(§ - §)", "(§ * §)", "(§ / §)", "(§ % §)", "(§ == §)", "(§ < §)", "(§ in §)", "(§ || §)", "(§ ? § : §)", "-§", "!§", "§[§]", "[§, §]", "{§: §}",
        "§.all(x, §)", "§.map(x, [x, §])", "§.filter(x, x == §)", "size(§)", "int(§)", "uint(§)", "string(§)", "bytes(§)", "timestamp(§)", "duration(§)",
        "§.matches(§)", "§.split(§, §)", "§.replace(§, §)", "§.indexOf(§, §)", "§.lastIndexOf(§, §)", "§.substring(§, §)", "§.charAt(§)", "§.join(§)",
        "§.getHours(§)", "§.getDayOfYear()", "§.?s.orValue(§)", "§[?§]",
    ];
    #[rustfmt::skip]
    let leaves = [
        "data", "data.s", "data.n", "data.h", "data.i", "data.l", "data.m", "data.t", "data.x", "event", "0", "(-1)", "2", "1u", "(-9223372036854775807 - 1)", "0.0", "''", "'é'",
        "'-23:59'", "b'\\xff'", "null", "true", "timestamp(data.t)", "timestamp('0001-01-01T00:00:00Z')", "duration('2562047h')", "'9999999999999999h'",
    ];
    let make = |random: &mut StdRng| {
        let filter = format!("{} != 1", expand(random, &rules, &leaves, 3));
        mutate_text(random, filter)
    };
    fuzz(make, |filter| is_result(crate::filters::evaluate(filter, "k8s.a", DATA)));
}

/// The cases that are put to the real things, with parts in the wrong places and bytes changed.
fn scrambled(rules: &'static str) -> impl Fn(&mut StdRng) -> String + Send {
    let grammar = Grammar::new(rules);
    move |random| {
        let case = grammar.scrambled(random);
        mutate_text(random, case)
    }
}

#[test]
fn scrambled_calls_of_every_helper_never_panic() {
    fuzz(scrambled(HELM), |case| is_result(crate::templates::body("text/plain", &helm::template(case), helm::DATA)));
}

#[test]
fn scrambled_calls_of_every_function_of_cel_never_panic() {
    let data = cel::data().to_string();
    fuzz(scrambled(CEL), |case| is_result(crate::filters::evaluate(&format!("dyn({case}) != 1"), "t", &data)));
}

#[test]
fn scrambled_manifests_never_panic() {
    fuzz(scrambled(YAML), |file| {
        let documents = hookyard::manifest::triggers_in(file.as_bytes());
        let is_valid = documents.iter().flatten().any(|document| hookyard::manifest::judge(document).trigger.is_some());
        is_result(documents) && is_valid
    });
}

#[test]
fn random_posts_never_panic_and_what_is_accepted_survives_the_store() {
    let attributes = r#""specversion": "1.0", "id": "1", "source": "s", "type": "t", "time": "2027-03-01T09:00:00+01:00", "ext": 5, "subject": null"#;
    let (json, bytes) = (
        format!("{{{attributes}, \"data\": {DATA}}}"),
        format!("{{{attributes}, \"datacontenttype\": \"a/b\", \"data_base64\": \"iQD/\"}}"),
    );
    let forms = [
        ("application/json; charset=utf-8", DATA.to_owned()),
        ("application/cloudevents+json", json.clone()),
        ("application/cloudevents+json;charset=latin1", bytes.clone()),
        ("application/cloudevents-batch+json", format!("[{json}, {bytes}]")),
    ];
    let make = |random: &mut StdRng| {
        let (content_type, body) = forms.choose(random).unwrap();
        let all = [
            ("content-type", *content_type),
            ("ce-specversion", "1.0"),
            ("ce-id", "%C3%A9"),
            ("ce-type", "t"),
            ("ce-source", "s"),
            ("ce-time", "2027-03-01T09:00:00Z"),
        ];
        let count = if random.random() { 1 } else { all.len() };
        let mut header = |(name, value): &(&'static str, &str)| {
            let value = if random.random_bool(0.3) { mutate(random, *value) } else { value.as_bytes().into() };
            Some((http::HeaderName::from_static(name), http::HeaderValue::from_bytes(&value).ok()?))
        };
        let headers = http::HeaderMap::from_iter(all[..count].iter().filter_map(&mut header));
        (
            headers,
            mutate_text(random, "type=t&subject=%00".to_owned()),
            bytes::Bytes::from(mutate(random, body.clone())),
        )
    };
    fuzz(make, |(headers, query, body)| {
        let Ok(posted) = decode(headers, query, body, "caller") else { return false };
        for event in posted.into_iter().map(|posted| posted.event) {
            assert_eq!(Event::from_encoded(event.encode()).unwrap(), event);
            let tree = event.tree();
            assert!(
                !event.is_json() || event.data.is_empty() || tree.raw.as_bytes() == event.data.trim_ascii(),
                "accepted JSON must parse whole"
            );
        }
        true
    });
}

#[test]
fn random_cron_lines_never_panic_and_always_move_forward() {
    let leaves = ["*", "*", "*", "*", "1", "2", "5", "0", "31", "L", "5L", "15W", "1#5", "?", "MON", "FEB", "255"];
    let make = |random: &mut StdRng| {
        let fields = (0..random.random_range(5..7))
            .map(|_| expand(random, &["§", "§,§", "§-§", "§/§"], &leaves, 1))
            .collect::<Vec<_>>();
        let line = if random.random() { format!("{} 2 * * *", fields[0]) } else { fields.join(" ") };
        (
            mutate_text(random, line),
            *["UTC", "Europe/Prague", "Australia/Lord_Howe", "Pacific/Apia"].choose(random).unwrap(),
            random.random_range(0..2_000_000_000),
        )
    };
    fuzz(make, |(line, zone, second)| {
        let spec = serde_json::from_value(json!({"name": "s", "cron": line, "timeZone": zone})).unwrap();
        let parsed = hookyard::trigger::Schedule::parse(0, &spec).map_err(|problem| problem.message);
        let now = jiff::Timestamp::from_second(*second).unwrap();
        assert!(parsed.as_ref().ok().and_then(|schedule| schedule.next_after(now)).is_none_or(|next| next > now));
        is_result(parsed)
    });
}
