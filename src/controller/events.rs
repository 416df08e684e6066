//! Kubernetes Events. One that cannot be written is only logged.

use std::time::Duration;

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::Api;
use kube::api::ObjectMeta;

use super::leader::Leader;
use super::printable::printable;
use crate::api::{GROUP, REPORTER};
use crate::text::clip;

/// Whatever makes an Event waits for it, and an admission webhook may hang.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Severity {
    Normal,
    Warning,
}

pub fn reference(kind: &str, namespace: &str, name: &str, uid: &str) -> ObjectReference {
    let [api_version, kind, namespace, name, uid] =
        [&format!("{GROUP}/v1alpha1"), kind, namespace, name, uid].map(|text| Some(text.to_owned()));
    ObjectReference { api_version, kind, namespace, name, uid, ..ObjectReference::default() }
}

pub async fn publish(leader: &Leader, regarding: ObjectReference, severity: Severity, reason: &str, note: &str) {
    let api = Api::<Event>::namespaced(leader.client.clone(), regarding.namespace.as_deref().unwrap_or_default());
    let name = format!("{}.{:016x}", clip(regarding.name.as_deref().unwrap_or_default(), 200), rand::random::<u64>());
    let event = Box::new(Event {
        metadata: ObjectMeta { name: Some(name), ..ObjectMeta::default() },
        action: Some("Reconcile".to_owned()),
        event_time: Some(MicroTime(k8s_openapi::jiff::Timestamp::now())),
        // The API server refuses a longer note.
        note: Some(clip(&printable(note.to_owned()), 1024).to_owned()),
        reason: Some(reason.to_owned()),
        regarding: Some(regarding),
        reporting_controller: Some(REPORTER.to_owned()),
        reporting_instance: Some(clip(&leader.identity, 128).to_owned()),
        type_: Some(format!("{severity:?}")),
        ..Event::default()
    });
    if let Err(error) = leader.write_within(PATIENCE, api.create(&Default::default(), &event)).await {
        crate::warn_calmly!(%error, "cannot write an Event");
    }
}
