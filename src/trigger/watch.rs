//! One entry of `resources`.

use std::collections::BTreeSet;

use kube::core::Selector;
use sha2::{Digest, Sha256};

use super::{Problem, Reason, selector};
use crate::api::{Operation, ResourceSpec};

#[derive(Clone, Debug)]
pub struct Watch {
    /// The entry's path, for messages.
    pub field: String,
    /// Names the entry in the store. It changes with the entry's meaning, and not with its place in the list.
    pub source: String,
    pub api_version: String,
    pub kind: String,
    /// It is empty if the changes feed alerts.
    pub operations: BTreeSet<Operation>,
    pub selector: Selector,
    /// Empty for the trigger's own namespace.
    pub namespaces: BTreeSet<String>,
    pub namespace_selector: Option<Selector>,
    pub include_existing: bool,
}

impl Watch {
    pub fn parse(index: usize, spec: &ResourceSpec, is_for_alerts: bool) -> Result<Self, Problem> {
        let field = format!("spec.resources[{index}]");
        let labels = spec.label_selector.as_deref().unwrap_or_default().trim();
        let selector = selector::parse(labels)
            .map_err(|cause| Problem::new(Reason::InvalidSpec, format!("{field}.labelSelector"), cause))?;
        let all = || vec![Operation::Create, Operation::Update, Operation::Delete];
        let operations = if is_for_alerts { Vec::new() } else { spec.operations.clone().unwrap_or_else(all) };
        let operations = BTreeSet::from_iter(operations);
        let mut namespaces: BTreeSet<_> = spec.namespaces.iter().flatten().cloned().collect();
        let namespace_labels = spec.namespace_selector.as_deref().map(str::trim);
        let namespace_selector = namespace_labels.map(selector::parse).transpose();
        let namespace_selector = namespace_selector
            .map_err(|cause| Problem::new(Reason::InvalidSpec, format!("{field}.namespaceSelector"), cause))?;
        if namespace_selector.is_some() && namespaces.is_empty() {
            namespaces.insert("*".to_owned());
        }
        let include_existing = spec.include_existing.unwrap_or(false);
        // This digest is part of the store's format: if it changed, every entry would start anew and miss a catch-up.
        let mut meaning =
            serde_json::json!([spec.api_version, spec.kind, operations, labels, namespaces, include_existing]);
        if let Some(namespace_labels) = namespace_labels {
            meaning = serde_json::json!([meaning, namespace_labels]);
        }
        let source = format!("watch/{}", hex::encode(&Sha256::digest(meaning.to_string())[..8]));
        Ok(Self {
            field,
            source,
            api_version: spec.api_version.clone(),
            kind: spec.kind.clone(),
            operations,
            selector,
            namespaces,
            namespace_selector,
            include_existing,
        })
    }

    pub fn is_for_alerts(&self) -> bool {
        self.operations.is_empty()
    }

    /// Empty for the core group.
    pub fn group(&self) -> &str {
        self.api_version.split_once('/').map_or("", |(group, _)| group)
    }

    /// Whether objects of this kind and name are within its `namespaces`. `own` is the trigger's.
    pub fn reaches(&self, own: &str, group: &str, kind: &str, name: &str) -> bool {
        let is_within = match name.split_once('/') {
            Some((namespace, _)) if self.namespaces.is_empty() => namespace == own,
            Some((namespace, _)) => self.namespaces.contains(namespace) || self.namespaces.contains("*"),
            None => true,
        };
        is_within && self.kind == kind && self.group() == group
    }

    pub fn event_type(&self, operation: Operation) -> String {
        let group = if self.group().is_empty() { "core" } else { self.group() };
        let change = match operation {
            Operation::Create => "created",
            Operation::Update => "updated",
            Operation::Delete => "deleted",
        };
        format!("k8s.{group}.{}.{change}", self.kind.to_lowercase())
    }
}
