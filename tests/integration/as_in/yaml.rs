//! Manifests, beside `kubectl apply --dry-run=server`.

use super::{Grammar, Verdict, YAML, assert_agree, assert_differ};
use crate::support::*;

/// What the cases vary. The server fills in defaults elsewhere, and drops nulls.
fn read_from(trigger: &Value) -> Verdict {
    let parts = ["/metadata/labels", "/spec/headers", "/spec/eventTypes", "/spec/filter", "/spec/delivery/maxBacklog"];
    let default = json!(1_000_000);
    let read = |part: &str| {
        let mut value = trigger.pointer(part).filter(|value| **value != default).cloned().unwrap_or_default();
        if let Some(fields) = value.as_object_mut() {
            fields.retain(|_, value| !value.is_null() && value != "");
            fields.sort_keys();
        }
        if value == json!({}) { Value::Null } else { value }
    };
    Some(json!(parts.map(read)).to_string())
}

fn ours(files: &[String]) -> Vec<Verdict> {
    let read = |file: &String| {
        let document = hookyard::manifest::triggers_in(file.as_bytes()).ok()?.pop()?;
        hookyard::manifest::judge(&document).trigger.and(read_from(&document.value))
    };
    files.iter().map(read).collect()
}

async fn theirs(files: &[String]) -> Vec<Verdict> {
    let cluster = Cluster::shared().await;
    let apply = async |file: &String| {
        let ran = cluster.run("kubectl", "apply --dry-run=server -o json -f -", file).await;
        let applied = Some(ran).filter(|ran| ran.code == Some(0))?.json();
        read_from(applied["items"].as_array().and_then(|items| items.last()).unwrap_or(&applied))
    };
    each(files, apply).await
}

#[tokio::test]
async fn manifests_are_read_as_kubectl_and_the_server_read_them() {
    let aliases = String::from_iter((0..159).map(|n| format!("  k{n}: *{}\n", ["a", "b"][n % 2])));
    let (mut files, different) = (Grammar::new(YAML).cases(14), Grammar::new(YAML).different());
    files.push(format!(
        "apiVersion: v1\nkind: ConfigMap\nmetadata: {{name: c}}\ndata:\n  a: &a x\n  b: &b z\n{aliases}---\n{}",
        files[0]
    ));
    assert_agree(&files, &theirs(&files).await, &ours(&files));
    assert_differ(&different, &theirs(&different).await, &ours(&different));
}

#[tokio::test]
async fn a_filter_that_yaml_takes_for_a_tag_is_refused_by_check_and_warned_of() {
    let files = Grammar::new(YAML).different();
    for file in &files {
        assert_has(run(BINARY, &["check", "-"], file).await.failed(), "put the value in quotes");
    }
    let (site, _operator) = Site::started().await;
    let file = files[0].replace("https://a.test/", &site.receiver.url("t"));
    site.cluster.run("kubectl", &format!("apply -n {} -f -", site.namespace), file).await.ok();
    site.state("t", "Ready").await;
    until!(site.events().await.contains("EmptyFilter"));
    assert_has(site.events().await, "it is empty, so every event is sent. If you wrote one that starts with !");
}
