//! What helpers do that Helm cannot be asked about: escaping, masking, metering, and those that it lacks.

use crate::support::*;
use crate::templates::{body, build, url};

fn plain(template: &str, data: &str) -> Result<String, String> {
    body("text/plain", template, data)
}

#[test]
fn the_helpers_that_helm_lacks_work() {
    let cases = [
        (r#"{{ toUpper "é" }}{{ toLower "É" }}"#, "Éé"),
        (r#"{{ hmac_sha1 "KEY" . }}"#, "de7c9b85b8b78aa6bc8a7a36f70a90701c9db4d9"),
        (r#"{{ hmac_sha256 "KEY" . | hexToBase64 }}"#, "97yD9DBThCSxMpjmqm+xQ+9NWaFJRhdZl0edvC0aPNg="),
        (r#"{{ escapeMarkdown "v1.2-rc_3 (a*b)! \\" }}"#, r"v1\.2\-rc\_3 \(a\*b\)\! \\"),
    ];
    for (template, expected) in cases {
        assert_eq!(plain(template, "\"The quick brown fox jumps over the lazy dog\"").as_deref(), Ok(expected));
    }
}

#[test]
fn a_result_is_escaped_once_for_its_place() {
    let data = "{\n  \"s\": \"a \\\"b\\\" <\\u0007>\",\n  \"n\": [\n 1.10 ]\n}";
    assert_eq!(plain("{{ toJson . }}", data).unwrap(), r#"{"s":"a \"b\" <\u0007>","n":[1.10]}"#);
    let template = r#"[{{ quote .s }}, "{{ quote "a" }}", {{ .n | toPrettyJson | nindent 2 }}, {{ toYaml .n }},
        {{ dict "k" .s }}, {{ splitList " " .s | last }}, {{ add 1 2 }}, {{ quote .missing }}]"#;
    let s = "a \"b\" <\u{7}>";
    let expected = json!([s, "\"a\"", [1.1], "- 1.10", {"k": s}, "<\u{7}>", 3, null]);
    assert_eq!(serde_json::from_str::<Value>(&body("application/json", template, data).unwrap()).unwrap(), expected);
    assert_eq!(body("text/xml", r#"{{ quote "<" }}"#, data).unwrap(), "&quot;&lt;&quot;");
    assert_eq!(url(r#"https://a.test/{{ list "a" . | join "/" }}"#, "\"?\"").unwrap(), "https://a.test/a%2F%3F");
}

/// Calls of a helper with each mix of these arguments, up to three, that has `must`.
fn calls(name: &str, must: &str, others: &[&str]) -> Vec<String> {
    let (mut lists, mut calls) = (vec![name.to_owned()], Vec::new());
    for _ in 0..3 {
        lists = lists
            .iter()
            .flat_map(|list| others.iter().chain([&must]).map(move |more| format!("{list} {more}")))
            .collect();
        calls.extend(lists.iter().filter(|list| list.contains(must)).cloned());
    }
    calls
}

#[test]
fn whatever_any_helper_makes_of_a_secret_is_masked() {
    let mut masked = 0;
    for name in hookyard::template::names().filter(|name| !["and", "or"].contains(name)) {
        for secret in [r#"(secret "HOST")"#, r#"(list (secret "HOST"))"#, r#"(dict "1" (secret "HOST"))"#] {
            for call in calls(name, secret, &["1"]) {
                match build(
                    json!({"headers": {"Content-Type": "text/plain"}, "payloadTemplate": format!("{{{{ {call} }}}}")}),
                    "{}",
                ) {
                    Ok(request) if request.body.is_empty() => {}
                    Ok(request) => {
                        assert_eq!(request.logged.body, "***", "{call}");
                        masked += 1;
                    }
                    Err(cause) => assert!(!cause.contains("s.test"), "{call}: {cause}"),
                }
            }
        }
    }
    assert!(masked > 500, "{masked}");
    let roundabout = [
        r#"{{ range splitList "/" (secret "HOST") }}{{ . }}{{ end }}"#,
        r#"{{ $d := dict }}{{ $_ := set $d "k" (secret "HOST") }}{{ $d.k }}"#,
        r#"{{ range $k, $_ := dict (secret "HOST") 1 }}{{ $k }}{{ end }}"#,
        r#"{{ define "a" }}{{ secret "HOST" }}{{ end }}{{ include "a" . | lower }}"#,
    ];
    for template in roundabout {
        let request =
            build(json!({"headers": {"Content-Type": "text/plain"}, "payloadTemplate": template}), "{}").unwrap();
        assert_has(String::from_utf8_lossy(&request.body), "s.test");
        assert_eq!(request.logged.body.replace('*', ""), "", "{template}");
    }
}

#[test]
fn a_helper_cannot_build_more_than_it_pays_for() {
    let data = json!({"s": "a ".repeat(100_000), "l": vec![1; 20_000]}).to_string();
    let greedy = [
        "repeat 9999999999 .s",
        "until 9999999999",
        "untilStep 0 9999999999 1",
        "seq 9999999999",
        "indent 9999999999 .s",
        "join .s .l",
        "wrapWith 1 .s .s",
        r#"regexReplaceAll "" .s .s"#,
        r#"regexMatch "(a |a){1,200}b" (repeat 20 .s)"#,
        r#"range .l }}{{ $_ := uniq $.l }}{{ end"#,
        r#"range .l }}{{ $_ := sha512sum $.s }}{{ end"#,
        r#"range .l }}{{ $_ := toYaml $ }}{{ end"#,
        r#"range .l }}{{ $_ := regexMatch (toString .) "" }}{{ end"#,
        r#"$l := list }}{{ range .l }}{{ $l = list $l $l }}{{ end"#,
        r#"define "a" }}{{ include "a" . }}{{ end }}{{ include "a" ."#,
    ];
    let all = move || {
        for call in greedy {
            let cause = plain(&format!("{{{{ {call} }}}}"), &data).map(|body| body.len()).expect_err(call);
            assert!(cause.contains("500000 steps") || cause.contains("100 deep"), "{call}: {cause}");
        }
    };
    std::thread::Builder::new().stack_size(hookyard::stack::EVALUATION).spawn(all).unwrap().join().unwrap();
}

#[test]
fn an_if_chooses_between_urls_of_one_receiver() {
    let choice = r#"{{ if eq . 1 }}{{ secret "URL" }}{{ else if eq . 2 }}{{ secret "HOST" }}/two{{ else }}https://s.test/{{ . }}{{ end }}"#;
    let urls = ["1", "2", "3"].map(|data| url(choice, data).unwrap());
    assert_eq!(urls, ["https://s.test/x?y=1", "https://s.test/two", "https://s.test/3"]);
    let refusals = [
        (r#"{{ if . }}{{ secret "URL" }}{{ else }}https://other.test/{{ end }}"#, "one scheme, host and port"),
        (r#"{{ if . }}{{ secret "URL" }}{{ end }}"#, "in each branch of the if"),
        (r#"{{ if . }}{{ secret "URL" }}{{ else }}{{ . }}{{ end }}"#, "cannot choose the scheme"),
    ];
    for (template, cause) in refusals {
        assert_has(url(template, "1").unwrap_err(), cause);
    }
}

#[test]
fn a_hint_is_given_only_when_it_is_close() {
    assert_has(plain("{{ splitlist 1 2 }}", "1").unwrap_err(), "did you mean \"splitList\"");
    assert_has(crate::filters::evaluate("data.startswith('a')", "t", "1").unwrap_err(), "did you mean \"startsWith\"");
    let mut far = Vec::from(
        ["env", "randInt", "uuidv4", "tpl"].map(|name| plain(&format!("{{{{ {name} }}}}"), "1").unwrap_err()),
    );
    far.extend(["exists(data)", "data.exists()"].map(|filter| crate::filters::evaluate(filter, "t", "1").unwrap_err()));
    assert!(far.iter().all(|cause| !cause.contains("did you mean")), "{far:#?}");
}
