//! A trigger as it would stand in Git, and the differences between two specs.

use kube::ResourceExt;
use serde_json::{Map, Value, json};

use crate::api::GROUP;
use crate::console::remote::objects::Trigger;
use crate::event::json::Node;
use crate::go::yaml_writer;

/// Labels and annotations that tools add, and the requests.
#[rustfmt::skip]
const NOT_FOR_GIT: [&str; 6] = [
    "hookyard.dev/", "kubectl.kubernetes.io/", "meta.helm.sh/", "argocd.argoproj.io/tracking-id",
    "kustomize.toolkit.fluxcd.io/name", "helm.toolkit.fluxcd.io/name",
];

pub fn of(trigger: &Trigger) -> Value {
    let mut metadata = json!({"name": trigger.name(), "namespace": trigger.place()});
    for (field, entries) in [("labels", trigger.labels()), ("annotations", trigger.annotations())] {
        for (key, value) in entries.iter().filter(|(key, _)| !NOT_FOR_GIT.iter().any(|start| key.starts_with(start))) {
            metadata[field][key] = value.as_str().into();
        }
    }
    json!({"apiVersion": format!("{GROUP}/v1alpha1"), "kind": "WebhookTrigger", "metadata": metadata, "spec": trigger.spec})
}

pub fn yaml(value: &Value) -> String {
    let json = value.to_string();
    Node::parse(&json).and_then(|node| yaml_writer::write(&node, usize::MAX)).unwrap_or(json.clone())
}

/// The tool that would undo an edit.
pub fn manager(trigger: &Trigger) -> Option<&'static str> {
    let has = |key: &str| trigger.labels().contains_key(key) || trigger.annotations().contains_key(key);
    let wrote = |names: &[&str]| {
        trigger.managed_fields().iter().any(|entry| entry.manager.as_deref().is_some_and(|name| names.contains(&name)))
    };
    let is_helms = trigger.labels().get(crate::api::MANAGED_BY_LABEL).is_some_and(|tool| tool == "Helm");
    if has("kustomize.toolkit.fluxcd.io/name")
        || has("helm.toolkit.fluxcd.io/name")
        || wrote(&["kustomize-controller", "helm-controller"])
    {
        Some("Flux")
    } else if has("argocd.argoproj.io/tracking-id")
        || has("argocd.argoproj.io/instance")
        || wrote(&["argocd-controller", "argocd-application-controller"])
    {
        Some("Argo CD")
    } else {
        (is_helms || has("meta.helm.sh/release-name") || wrote(&["helm"])).then_some("Helm")
    }
}

/// The JSON merge patch from one to the other.
pub fn patch(old: &Value, new: &Value) -> Value {
    let (Value::Object(old), Value::Object(new)) = (old, new) else { return new.clone() };
    let gone = old.keys().filter(|key| !new.contains_key(*key)).map(|key| (key.clone(), Value::Null));
    let changed = new.iter().filter(|(key, value)| old.get(*key) != Some(value));
    let changed = changed.map(|(key, value)| (key.clone(), patch(old.get(key).unwrap_or(&Value::Null), value)));
    Value::Object(Map::from_iter(changed.chain(gone)))
}

pub fn patched(old: &Value, patch: &Value) -> Value {
    let Value::Object(changes) = patch else { return patch.clone() };
    let mut fields = old.as_object().cloned().unwrap_or_default();
    for (key, change) in changes {
        match change {
            Value::Null => fields.shift_remove(key),
            _ => fields.insert(key.clone(), patched(fields.get(key).unwrap_or(&Value::Null), change)),
        };
    }
    fields.into()
}

#[derive(PartialEq)]
pub struct Change {
    pub field: String,
    /// As YAML. Empty for a field that is not set.
    pub old: String,
    pub new: String,
}

pub fn changes(old: &Value, new: &Value) -> Vec<Change> {
    let shown = |spec: &Value, field: &str| match spec.get(field) {
        Some(value) => yaml(&json!({field: value})),
        None => String::new(),
    };
    let patch = patch(old, new);
    let fields = patch.as_object().into_iter().flatten().map(|(field, _)| field);
    fields.map(|field| Change { field: field.clone(), old: shown(old, field), new: shown(new, field) }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_patch_carries_an_edit_over_to_anothers() {
        let old = json!({"url": "a", "headers": {"A": "1", "B": "2"}, "filter": "x"});
        let mine = json!({"url": "b", "headers": {"A": "1"}, "retry": {"schedule": []}, "filter": "x"});
        assert_eq!(patched(&old, &patch(&old, &mine)), mine);
        let theirs = json!({"url": "a", "headers": {"A": "3", "B": "2"}});
        assert_eq!(
            patched(&theirs, &patch(&old, &mine)),
            json!({"url": "b", "headers": {"A": "3"}, "retry": {"schedule": []}})
        );
    }
}
