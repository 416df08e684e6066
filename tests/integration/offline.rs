//! `check` and `render`, which need no cluster.

use crate::support::*;

const GOOD: &str = "apiVersion: hookyard.dev/v1alpha1
kind: WebhookTrigger
metadata:
  name: good
spec:
  eventTypes: [a.*]
  filter: data.n > 1
  secretRefs: [{name: s}]
  url: https://a.test/{{.n}}
  headers:
    X-Token: '{{ secret \"TOKEN\" }}'
  payloadTemplate: |
    {\"é\": {{.n}}}
";
const OTHER: &str = "apiVersion: v1\nkind: ConfigMap\nmetadata: {name: other}\n";

async fn render(manifest: impl AsRef<[u8]>, more: &[&str]) -> Ran {
    run(BINARY, &[&["render", "-f", "-", "-o", "json"], more].concat(), manifest).await
}

#[tokio::test]
async fn manifests_are_read_as_people_save_them() {
    let object = cluster::documents(GOOD).remove(0);
    let utf16 = |text: String, order: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(order));
    let forms: [Vec<u8>; 9] = [
        format!("# first\n---\n{OTHER}---\n---\n{GOOD}...\n").into(),
        GOOD.replace('\n', "\r\n").into(),
        format!("\u{FEFF}{OTHER}---\n\u{FEFF}{GOOD}").into(),
        utf16(format!("\u{FEFF}{}", GOOD.replace('\n', "\r\n")), u16::to_le_bytes),
        utf16(format!("\u{FEFF}{GOOD}"), u16::to_be_bytes),
        serde_json::to_string_pretty(&object).unwrap().replace("  ", "\t").into(),
        format!("{{\"kind\": \"Pod\"}}\n{object}").into(),
        json!({"apiVersion": "v1", "kind": "List", "items": [{"kind": "Pod"}, object]}).to_string().into(),
        format!("{GOOD}  retry:\nstatus: {{old: true}}\n").into(),
    ];
    for form in forms {
        assert_eq!(run(BINARY, &["check", "-"], &form).await.ok(), "1 trigger checked, 0 errors\n");
        let rendered = render(&form, &["--data", "{\"n\": 2.50}", "--secret", "TOKEN=a=b"]).await.json();
        let shown = json!([
            rendered["matched"],
            rendered["method"],
            rendered["url"],
            rendered["headers"]["X-Token"],
            rendered["body"]
        ]);
        assert_eq!(shown, json!([true, "POST", "https://a.test/2.50", "a=b", "{\"é\": 2.50}\n"]));
    }
}

#[tokio::test]
async fn check_searches_folders_and_names_file_field_and_cause() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("deep")).unwrap();
    let files = [
        ("good.yaml", GOOD.to_owned(), ""),
        ("chart.yaml", "{{- if .Values.x }}\n".to_owned(), ""),
        (
            "deep/a.YML",
            GOOD.replace("filter:", "filtre:"),
            "a.YML: good: spec.filtre: unknown field; did you mean \"filter\"?",
        ),
        (
            "b.yaml",
            GOOD.replace("{{.n}}}", "{{ evenId }}}"),
            "b.yaml: good: spec.payloadTemplate: line 1, column 10: unknown name",
        ),
        ("c.yaml", GOOD.replace("WebhookTrigger", "WebHookTrigger"), "c.yaml: good: kind: must be WebhookTrigger"),
        (
            "d.yaml",
            GOOD.replace("  secretRefs: [{name: s}]\n", ""),
            "d.yaml: good: spec.headers[X-Token]: no Secret can have the key \"TOKEN\"",
        ),
        ("e.yaml", format!("{GOOD}  timeout: 10\n"), "e.yaml: good: spec.timeout: must be of type string"),
        (
            "g.yaml",
            GOOD.replace("{{.n}}}", "{{.n}},}"),
            "g.yaml: good: warning: spec.payloadTemplate: for an event with no data, the rendered body is malformed JSON",
        ),
        ("f.yaml", GOOD.replace("[a.*]", "[a.*"), "f.yaml: not valid YAML"),
    ];
    files.iter().for_each(|(name, content, _)| std::fs::write(folder.path().join(name), content).unwrap());
    let report = run(BINARY, &["check", folder.path().to_str().unwrap()], "").await.failed();
    files.iter().for_each(|(.., finding)| assert_has(&report, finding));
    assert_has(report, "7 triggers checked, 6 errors");
    assert_has(run(BINARY, &["check", "absent.yaml"], "").await.failed(), "cannot read absent.yaml");
}

#[tokio::test]
async fn render_exits_0_without_a_match_and_1_if_it_cannot_render() {
    for (more, reason) in [
        (&["--data", "{\"n\": 1}"][..], "the filter is false"),
        (&["--data", "{}"], "no such key"),
        (&["--data", "{\"n\": 2}", "--type", "b"], "type b"),
    ] {
        let rendered = render(GOOD, more).await.json();
        assert_eq!((&rendered["matched"], &rendered["url"]), (&json!(false), &Value::Null));
        assert_has(&rendered["reason"], reason);
    }
    let data = ["--data", "{\"n\": 2}"];
    assert_has(render(GOOD, &data).await.failed(), "pass --secret TOKEN=VALUE");
    assert_has(render(GOOD.replace("data.n", "dat.n"), &data).await.failed(), "spec.filter");
    assert_has(
        render(format!("{GOOD}---\n{}", GOOD.replace("good", "second")), &data).await.failed(),
        "holds good, second",
    );
    assert_has(render(GOOD, &["--data", "{\"n\""]).await.failed(), "malformed JSON");
}
