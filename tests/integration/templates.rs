//! Templates, through the code that builds each request.

use hookyard::delivery::jwt::{TokenIssuer, generate_key};
use hookyard::delivery::request::{Attempt, Blueprint, Request};
use hookyard::event::Event;
use hookyard::trigger::Trigger;
use hookyard::trigger::credentials::Credentials;
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::support::script::checker;
use crate::support::*;

pub fn build(mut spec: Value, data: &str) -> Result<Request, String> {
    static TOKENS: std::sync::LazyLock<TokenIssuer> =
        std::sync::LazyLock::new(|| TokenIssuer::new(&generate_key().unwrap(), "i".into(), "e".into()).unwrap());
    spec["url"] = spec.get("url").cloned().unwrap_or("https://a.test/".into());
    let trigger = Trigger::validate(
        &serde_json::from_value(json!({"metadata": {"name": "t", "namespace": "shop"}, "spec": spec})).unwrap(),
    );
    let template = trigger.request.as_ref().ok_or_else(|| trigger.problems[0].message.clone())?;
    let secrets =
        [("KEY", "key"), ("LINE", "a/b c&d\n"), ("URL", "https://s.test/x?y=1\n"), ("HOST", "https://s.test")];
    let credentials = Credentials {
        secrets: secrets.map(|(key, value)| (key.to_owned(), value.into())).into(),
        ..Credentials::default()
    };
    let (destination, _) = template.destination(&credentials.secrets).map_err(|problem| problem.message)?;
    let event = Event {
        subject: Some("sub".into()),
        time: "2027-03-01T10:04:05.678+01:00".into(),
        ..Event::new("e1".into(), "a.b".into(), "src".into(), data.to_owned())
    };
    let attempt = Attempt { event: &event, delivery_id: "d1", number: 3, timestamp: 1_800_000_000, test: false };
    Blueprint {
        trigger: &trigger,
        template,
        credentials: &credentials,
        destination: &destination,
        tokens: &TOKENS,
        cluster_name: "",
    }
    .build(&attempt)
}

pub fn body(content_type: &str, template: &str, data: &str) -> Result<String, String> {
    let request = build(json!({"headers": {"Content-Type": content_type}, "payloadTemplate": template}), data)?;
    Ok(String::from_utf8_lossy(&request.body).into_owned())
}

pub fn url(template: &str, data: &str) -> Result<String, String> {
    build(json!({"url": template}), data).map(|request| request.url.to_string())
}

const DATA: &str = r#"{"s":" Hi é ","n":1.10,"i":7,"big":123456789012345678901234567890,"l":[1,"b",{"c":null}],"o":{"z":1,"a-b":2},"e":[],"resource":{"id":"r"}}"#;

#[test]
fn every_name_helper_and_control_structure_works() {
    let cases = [
        (
            "{{.n}} {{.big}} {{.l}} {{.o}} [{{.no.such.field}}]",
            r#"1.10 123456789012345678901234567890 [1,"b",{"c":null}] {"z":1,"a-b":2} []"#,
        ),
        (
            "{{eventId}} {{eventType}} {{eventSource}} {{eventSubject}} {{createdAt}}",
            "e1 a.b src sub 2027-03-01T10:04:05.678+01:00",
        ),
        (
            "{{eventData.i}} {{resource.id}} {{userId}} {{deliveryId}} {{attempt}} {{timestamp}}",
            "7 r shop d1 3 1800000000",
        ),
        ("{{globals}}", r#"{"dateISO":"2027-03-01T09:04:05.678Z","dateUnix":1803891845}"#),
        ("{{globals.dateISO}} {{globals.dateUnix}}", "2027-03-01T09:04:05.678Z 1803891845"),
        (
            r#"{{index .o "a-b"}} {{index . "l" 1}} [{{index .l 9}}] {{len .l}} {{slice .l 1 2}} {{slice .s 1 3}}"#,
            r#"2 b [] 3 ["b"] Hi"#,
        ),
        (
            "{{.s | trim | upper}} {{lower .s | trunc 3}} {{trunc -2 .s}}|{{.s | replace \" \" \"_\"}} {{join \"+\" .l}}",
            "HI É  hi é |_Hi_é_ 1+b+{\"c\":null}",
        ),
        (
            r#"{{.no | default "x"}} {{default 1 .i}} {{b64enc "hi?"}} {{b64dec "aGk="}} {{toJson .s}}"#,
            r#"x 7 aGk/ hi " Hi é ""#,
        ),
        (
            r#"{{date "Mon, 2 Jan 2006 15:04:05.000 MST 3PM" createdAt}} {{date "06-01-02 %" 0}}"#,
            "Mon, 1 Mar 2027 09:04:05.678 UTC 9AM 70-01-01 %",
        ),
        (
            r#"{{printf "%v %.1f %03d %x %-3s| %q %e %%" .n .n .i 255 "a" "b" 1500}} {{print 1 2 "a" 3}}"#,
            r#"1.10 1.1 007 ff a  | "b" 1.500000e+03 % 1 2a3"#,
        ),
        (r#"{{html "<"}} {{js "'<"}} {{urlquery "a b"}} {{println 1}}"#, "&lt; \\'\\u003C a%20b 1\n"),
        (
            "{{eq .i 1 7.0}} {{ne .s 1}} {{lt .n 2}} {{ge .i 8}} {{gt .no 1}} {{not .e}} {{and .i .no 1}}|{{or .no 0 .i}}",
            "true true true false false true |7",
        ),
        (
            "{{if .e}}a{{else if .o}}b{{else}}c{{end}}{{with .no}}x{{else}}y{{end}}{{with $r := .resource}}{{.id}}{{$r.id}}{{$.i}}{{end}}",
            "byrr7",
        ),
        ("{{range $k, $v := .o}}{{$k}}={{$v}};{{end}}{{range .no}}x{{else}}none{{end}}", "a-b=2;z=1;none"),
        (
            "{{$t := 0}}{{range $i := 9}}{{if eq $i 1}}{{continue}}{{end}}{{if eq . 3}}{{break}}{{end}}{{.}}{{$t = $i}}{{end}} {{$t}}",
            "02 2",
        ),
        (
            "{{define \"d\"}}<{{.id}}{{$.id}}>{{end}} {{- /* no */ -}} {{template \"d\" .resource}}{{block \"b\" .i}}{{.}}{{end}}",
            "<rr>7",
        ),
        (
            r#"{{sha256 "abc" | trunc 16}} {{hmac_sha256 "KEY" "The quick brown fox jumps over the lazy dog" | trunc 16}}"#,
            "ba7816bf8f01cfea f7bc83f430538424",
        ),
        (
            r#"{{"The quick brown fox jumps over the lazy dog" | hmac_sha512 "KEY" | trunc 16}} {{secret "LINE"}}"#,
            "b42af09057bac1e2 a/b c&d\n",
        ),
    ];
    for (template, expected) in cases {
        assert_eq!(body("text/plain", template, DATA).as_deref(), Ok(expected), "{template}");
    }
}

#[test]
fn json_takes_values_by_their_place() {
    let template = r#"{"a": {{.s}}, "b": "{{.n}}", "c": {{.no}}, "d": "{{.no}}\"{{.o}}", "e": {{toJson .s}}, "{{.i}}": {{raw "[1]"}}}"#;
    let expected = r#"{"a": " Hi é ", "b": "1.10", "c": null, "d": "\"{\"z\":1,\"a-b\":2}", "e": " Hi é ", "7": [1]}"#;
    assert_eq!(body("Application/Problem+JSON; charset=utf-8", template, DATA).as_deref(), Ok(expected));
    assert_eq!(body("application/json", "{{.}}", DATA).as_deref(), Ok(DATA));

    let template = r#"{"{{.i}}": "{{.n}}", "b": ["{{.o}}", "{{.no}}", "{{.s}}", "n={{.i}}", "{{.i}}{{.i}}"]}"#;
    let interpolated = build(json!({"payloadTemplate": template, "interpolateStrings": true}), DATA).unwrap().body;
    assert_eq!(interpolated, r#"{"7": 1.10, "b": [{"z":1,"a-b":2}, null, " Hi é ", "n=7", "77"]}"#);
    assert_has(body("application/json", "{\"a\": {{.i}},}", DATA).unwrap_err(), "the rendered body is malformed JSON");
}

#[test]
fn an_event_cannot_steer_a_url() {
    assert_eq!(
        url(r#"https://a.test/{{secret "LINE"}}?k={{secret "LINE"}}&q={{urlquery .}}"#, "\"a b\"").unwrap(),
        "https://a.test/a/b%20c&d?k=a%2Fb%20c%26d&q=a%20b"
    );
    assert_eq!(url(r#"{{secret "URL"}}&id={{.}}"#, "7").unwrap(), "https://s.test/x?y=1&id=7");
    for template in [
        "{{.}}",
        "https://{{.}}/",
        "https://a.test{{.}}",
        "https://a.test:{{.}}/",
        "http{{.}}://a.test/",
        r#"{{secret "HOST"}}{{.}}"#,
        "https://{{printf \"%v\" .}}/",
    ] {
        assert_has(url(template, "1").unwrap_err(), "cannot choose the scheme, host or port");
    }
    assert_has(url("https://a.test{{if .}}.evil.test{{end}}/", "1").unwrap_err(), "cannot change");
    assert_has(
        url("https://a.test{{with .}}{{.}}{{end}}", "\"@evil.test\"").unwrap_err(),
        "cannot be in the scheme, host or port",
    );
    for (template, data) in [
        ("/a/{{.}}/b", "\"..\""),
        ("/a/{{.}}", "\".\""),
        ("/a/.{{.}}?x", "\".\""),
        ("/a/{{.}}{{.}}", "\".\""),
        ("/a/..{{.}}", "\"\""),
    ] {
        assert_has(url(&format!("https://a.test{template}"), data).unwrap_err(), "path segment");
    }
    assert_eq!(url("https://a.test/a{{.}}?q={{.}}", "\"..\"").unwrap(), "https://a.test/a..?q=..");
    let basic = build(json!({"url": "https://me:{{secret \"LINE\"}}@a.test/"}), "1").unwrap();
    assert_eq!(
        (basic.url.as_str(), &*basic.logged.url, basic.headers["authorization"].to_str().unwrap()),
        ("https://a.test/", "https://a.test/", "Basic bWU6YS9iIGMmZA==")
    );
}

#[test]
fn mistakes_and_excess_get_a_clear_error() {
    let wide = format!("[{}0]", "0,".repeat(2000));
    let cases = [
        ("{{ uper .a }}".to_owned(), "line 1, column 4: unknown name \"uper\"; did you mean \"upper\"?"),
        ("{{ globals.dateIso }}".to_owned(), "did you mean \"dateISO\""),
        ("{{ $x }}".to_owned(), "variable"),
        ("{{ trunc .a }}".to_owned(), "write `trunc length text`"),
        ("{{ secret .a }}".to_owned(), "quoted string"),
        ("{{ body }}".to_owned(), "only in the URL and in headers"),
        ("a\n{{ if .a }}{{ with .b }}{{ end }}".to_owned(), "line 2, column 4: this has no {{end}}"),
        ("{{ define \"a\" }}{{ range . }}{{ else }}".to_owned(), "has no {{end}}"),
        ("{{ if .a }}{{ end }}{{ end }} lost".to_owned(), "belongs to no if"),
        ("a {{ else }} lost".to_owned(), "belongs to no if"),
        ("{{ if .a }}{{ break }}{{ end }}".to_owned(), "only inside range"),
        (format!("{{{{if .a}}}}{}{{{{end}}}}", "{{else if .a}}".repeat(3000)), "more than 2000 actions"),
        (format!("{{{{if .a}}}}{}{{{{end}}}}", "{{else if .a}}".repeat(1900)), "more than 100 deep"),
        (format!("{{{{{}1{}}}}}", "(".repeat(40_000), ")".repeat(40_000)), "depth"),
        ("{{range .}}{{range $}}{{range $}}{{end}}{{end}}{{end}}".to_owned(), "more than 500000 steps"),
        ("{{range 9999999999999}}{{end}}".to_owned(), "more than 500000 steps"),
        ("{{$s := \"aa\"}}{{range .}}{{$s = print $s $s}}{{end}}".to_owned(), "more than 500000 steps"),
        (format!("{{{{ . {} }}}}", "| replace \"\" \"0000000000\" ".repeat(12)), "more than 500000 steps"),
        ("{{define \"a\"}}{{template \"a\"}}{{end}}{{template \"a\"}}".to_owned(), "more than 100 deep"),
        ("{{range .}}{{$}}{{$}}{{end}}".to_owned(), "over 8192 KiB"),
        ("{{printf \"%999999999d\" 1}}".to_owned(), "at most 1000"),
    ];
    let on_a_workers_stack = std::thread::Builder::new().stack_size(hookyard::stack::EVALUATION);
    let all = move || {
        cases.iter().for_each(|(template, cause)| assert_has(body("text/plain", template, &wide).unwrap_err(), cause))
    };
    on_a_workers_stack.spawn(all).unwrap().join().unwrap();
}

/// Strings made of what breaks formats.
fn awkward_strings(count: usize) -> Vec<String> {
    let bits = [
        "\"",
        "'",
        "\\",
        "\n",
        "\r\n",
        "\r",
        "\t",
        " ",
        "<",
        ">",
        "&",
        "&amp;",
        "]]>",
        "<!--",
        "=",
        "+",
        "%",
        "%2e",
        "/",
        "?",
        "#",
        "@",
        ":",
        ";",
        ".",
        "{{",
        "}}",
        "--B",
        "\n--B\n",
        "\r\n--B--\r\n",
        "é",
        "😀",
        "\u{2028}",
        "\u{FEFF}",
        "\0",
        "\u{1b}",
        "a",
        "null",
    ];
    let mut random = seeded();
    let bit = |random: &mut rand::rngs::StdRng| {
        if random.random_bool(0.1) {
            random.random::<char>().to_string()
        } else {
            (*bits.choose(random).unwrap()).to_owned()
        }
    };
    (0..count).map(|_| (0..random.random_range(0..8)).map(|_| bit(&mut random)).collect()).collect()
}

/// Renders each string, has a parser in Python read the results, and compares.
async fn round_trip(
    parser: &str,
    strings: Vec<String>,
    render: impl Fn(&str) -> String,
    expected: impl Fn(&str) -> Value,
) {
    assert!(strings.len() > 200);
    let rendered: Vec<String> = strings.iter().map(|string| render(&json!(string).to_string())).collect();
    let parsed = checker(parser, json!(rendered)).await.json();
    for (index, string) in strings.iter().enumerate() {
        assert_eq!(parsed[index], expected(string), "{}", rendered[index]);
    }
}

/// Markup has no way to write these.
fn fits_markup(string: &str) -> bool {
    string
        .chars()
        .all(|character| "\t\r\n".contains(character) || !(character < ' ' || "\u{FFFE}\u{FFFF}".contains(character)))
}

#[tokio::test]
async fn any_string_is_read_back_from_json_forms_html_and_urls() {
    let strings = || awkward_strings(500);
    let json = |data: &str| {
        body("application/json", r#"{"in": "<{{.}}>", "value": {{.}}, "once": {{toJson .}}, "k{{.}}": 1}"#, data)
            .unwrap()
    };
    round_trip(
        "parse_json",
        strings(),
        json,
        |s| json!({"in": format!("<{s}>"), "value": s, "once": s, format!("k{s}"): 1}),
    )
    .await;

    let form = |data: &str| body("application/x-www-form-urlencoded", "a={{.}}&k{{.}}=1\n", data).unwrap();
    round_trip("parse_forms", strings(), form, |s| json!([["a", s], [format!("k{s}"), "1"]])).await;

    let html = |data: &str| body("TEXT/html", "<p title=\"{{.}}\" id='{{.}}'>[{{html .}}]</p><br>", data).unwrap();
    let in_markup = strings().into_iter().filter(|string| fits_markup(string)).collect();
    round_trip("parse_html", in_markup, html, |s| json!([["p", {"title": s, "id": s}], format!("[{s}]"), ["br", {}]]))
        .await;

    let in_urls = strings().into_iter().filter(|string| string != "." && string != "..").collect();
    let address = |data: &str| url("https://a.test/x/{{.}}/y?q={{.}}&z=1", data).unwrap();
    round_trip("parse_urls", in_urls, address, |s| {
        json!(["https", "a.test", ["", "x", s, "y"], [["q", s], ["z", "1"]], ""])
    })
    .await;
}

#[tokio::test]
async fn any_string_is_read_back_from_xml_multipart_text_and_headers() {
    let multipart = "--B\nContent-Disposition: form-data; name=\"a\"; filename=\"{{.}}\"\n\n{{.}}\n--B\nContent-Disposition: form-data; name=\"b\"\n\none\ntwo\n--B--\n";
    for (index, string) in awkward_strings(500).into_iter().enumerate() {
        let data = json!(string).to_string();
        let xml = body("application/atom+xml", "<a b=\"{{.}}\"><c>[{{.}}]</c><d/></a>", &data).unwrap();
        let document = roxmltree::Document::parse(&xml).unwrap();
        let root = document.root_element();
        assert_eq!(root.descendants().count(), 4, "{xml}");
        if fits_markup(&string) {
            assert_eq!(
                (root.attribute("b"), root.first_child().unwrap().text()),
                (Some(&*string), Some(&*format!("[{string}]")))
            );
        }
        assert_eq!(body("text/plain", "[{{.}}]", &data).unwrap(), format!("[{string}]"));

        let content_type = ["multipart/form-data", "multipart/form-data; boundary=\"B\""][index % 2];
        let request = build(
            json!({"headers": {"Content-Type": content_type, "X-Value": "[{{.}}]"}, "payloadTemplate": multipart}),
            &data,
        )
        .unwrap();
        assert_eq!(
            request.headers["x-value"].as_bytes(),
            format!("[{}]", string.replace(|c: char| c.is_ascii_control(), " ")).as_bytes()
        );
        let boundary = multer::parse_boundary(request.headers["content-type"].to_str().unwrap()).unwrap();
        let mut parser =
            multer::Multipart::new(futures::stream::iter([Ok::<_, std::io::Error>(request.body)]), boundary);
        for (name, value) in [("a", &*string), ("b", "one\ntwo")] {
            let field = parser.next_field().await.unwrap().unwrap();
            assert_eq!((field.name(), field.headers().len()), (Some(name), 1));
            assert_eq!(field.bytes().await.unwrap(), value);
        }
        assert!(parser.next_field().await.unwrap().is_none());
    }
}
