//! Templates, beside `helm template`.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::{Grammar, HELM, Verdict, assert_agree, assert_differ};
use crate::support::script::feed;
use crate::support::*;

const CASES_IN_A_CHART: usize = 40;
/// Its keys are in order, as Helm would put them.
pub const DATA: &str = r#"{"e":[],"f":2.5,"image":"ghcr.io:443/a/b:1.2","l":["a",null,"b"],"n":7,"o":{"a":1,"b":{"c":"","d":[1]},"z":null},"p":{"a":0,"b":{"c":"x","e":false},"z":2},"s":"Wee-kly news"}"#;

/// A case with no action of its own is a value.
pub fn template(case: &str) -> String {
    if case.contains("{{") { case.to_owned() } else { format!("{{{{ toRawJson ({case}) }}}}") }
}

/// Go has more than one way to write a number or a character in JSON.
fn verdict(case: &str, output: &[u8]) -> Verdict {
    fn plain(value: Value) -> Value {
        match value {
            Value::Number(number) if number.is_f64() => json!(format!("={}", number.as_f64().unwrap() + 0.0)),
            Value::Number(number) => json!(format!("={number}")),
            Value::Array(items) => items.into_iter().map(plain).collect(),
            Value::Object(fields) => fields.into_iter().map(|(key, value)| (key, plain(value))).collect(),
            other => other,
        }
    }
    let output = String::from_utf8_lossy(output).into_owned();
    Some(if case.contains("{{") { output } else { plain(serde_json::from_str(&output).unwrap()).to_string() })
}

fn ours(cases: &[String]) -> Vec<Verdict> {
    let render = |case: &String| {
        let spec = json!({"headers": {"Content-Type": "text/plain"}, "payloadTemplate": template(case)});
        verdict(case, &crate::templates::build(spec, DATA).ok()?.body)
    };
    cases.iter().map(render).collect()
}

async fn theirs(cases: &[String]) -> Vec<Verdict> {
    let cluster = Cluster::shared().await;
    each(cases.chunks(CASES_IN_A_CHART), async |cases| ask(&cluster, cases).await).await.concat()
}

/// Helm stops at the first error. So the case on that line is taken out, and it runs again.
async fn ask(cluster: &Cluster, cases: &[String]) -> Vec<Verdict> {
    let chart = tempfile::tempdir().unwrap();
    let write = |name: &str, content: &str| std::fs::write(chart.path().join(name), content).unwrap();
    std::fs::create_dir(chart.path().join("templates")).unwrap();
    write("Chart.yaml", "{apiVersion: v2, name: cases, version: 1.0.0}");
    write("data.json", DATA);
    let line = |(at, case): (usize, &String)| {
        let run = format!(r#"{{{{ include "c{at}" (.Files.Get "data.json" | fromJson) | b64enc | quote }}}}"#);
        format!(r#"{{{{ define "c{at}" }}}}{}{{{{ end }}}}c{at}: {run}"#, template(case))
    };
    let mut lines = Vec::from_iter(cases.iter().enumerate().map(line));
    let place = regex::Regex::new(r"cases\.yaml:(\d+)").unwrap();
    loop {
        write("templates/cases.yaml", &format!("{}\nkind: Cases\n", lines.join("\n")));
        let mut helm = cluster.command("helm", &["template", chart.path().to_str().unwrap()]);
        let ran = feed(helm.env("TZ", "UTC"), "").await;
        if let Some(found) = place.captures(&ran.err) {
            assert_ne!(std::mem::take(&mut lines[found[1].parse::<usize>().unwrap() - 1]), "", "{}", ran.err);
            continue;
        }
        let outputs = cluster::documents(&ran.ok()).remove(0);
        let read = |(at, case): (usize, &String)| {
            verdict(case, &BASE64_STANDARD.decode(outputs[format!("c{at}")].as_str()?).unwrap())
        };
        return cases.iter().enumerate().map(read).collect();
    }
}

#[tokio::test]
async fn helpers_answer_as_in_helm() {
    let (cases, different) = (Grammar::new(HELM).cases(8), Grammar::new(HELM).different());
    assert_agree(&cases, &theirs(&cases).await, &ours(&cases));
    assert_differ(&different, &theirs(&different).await, &ours(&different));
}

#[test]
fn every_helper_that_the_docs_credit_to_helm_has_a_case() {
    let words = Vec::from_iter(HELM.split(|letter: char| !letter.is_alphanumeric() && letter != '_'));
    let listed = crate::reference::names_in("docs/functions.md", "## Helpers, as in Helm", "\n## ");
    assert!(listed.len() > 100);
    assert_eq!(Vec::from_iter(listed.iter().filter(|name| !words.contains(&name.as_str()))), [""; 0]);
}
