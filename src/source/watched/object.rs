//! An object's state as it is compared, saved and sent.

use std::collections::BTreeMap;
use std::sync::Arc;

use hmac::{Hmac, Mac};
use serde::Deserialize;
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::kind::Kind;
use crate::api;
use crate::event::changes::COPIES;
use crate::store::{ObjectState, Sighting};

/// `None` for an object of Hookyard's own making, which could feed a trigger for ever.
pub fn observe(
    raw: &[u8],
    kind: &Kind,
    key: &Hmac<Sha256>,
    deleted: bool,
) -> Result<Option<Sighting>, serde_json::Error> {
    let mut object = Value::Object(serde_json::from_slice(raw)?);
    if !object["metadata"].is_object() || is_own(&object, kind) {
        return Ok(None);
    }
    // The items of a list lack these two.
    (object["apiVersion"], object["kind"]) = (kind.api_version.clone().into(), kind.kind.clone().into());
    remove(&mut object["metadata"], "managedFields");
    let text = |field: &str| object["metadata"][field].as_str().unwrap_or_default().to_owned();
    let (uid, version) = (text("uid"), text("resourceVersion"));
    let name = if kind.namespaced { format!("{}/{}", text("namespace"), text("name")) } else { text("name") };
    let labels = BTreeMap::deserialize(&object["metadata"]["labels"]).unwrap_or_default();
    if kind.is("", "Secret") {
        redact(&mut object, &uid, key);
    }
    object.sort_all_objects();
    let sent = serde_json::value::to_raw_value(&object)?;

    remove(&mut object["metadata"], "resourceVersion");
    if kind.is(api::GROUP, "WebhookTrigger") {
        remove(&mut object, "status");
    }
    let digest = hex::encode(&Sha256::digest(serde_json::to_vec(&object)?)[..16]);
    Ok(Some(Sighting {
        name,
        state: Some(Arc::new(ObjectState { uid, version, digest, labels, object: sent })),
        deleted,
    }))
}

fn remove(object: &mut Value, field: &str) {
    object.as_object_mut().map(|fields| fields.shift_remove(field));
}

fn is_own(object: &Value, kind: &Kind) -> bool {
    match (kind.group.as_str(), kind.kind.as_str()) {
        ("", "Event") => object["reportingComponent"] == api::REPORTER,
        ("events.k8s.io", "Event") => object["reportingController"] == api::REPORTER,
        ("coordination.k8s.io", "Lease") => object["metadata"]["labels"][api::MANAGED_BY_LABEL] == api::MANAGER,
        (api::GROUP, "DeliveryQuery") => true,
        (api::GROUP, "FailedDelivery") => {
            let [type_, source] =
                ["type", "source"].map(|name| object["spec"]["event"][name].as_str().unwrap_or_default());
            type_.starts_with("k8s.hookyard.dev.")
                || (type_.starts_with("hookyard.alert.") && source.starts_with("/apis/hookyard.dev/"))
        }
        _ => false,
    }
}

/// Replaces each value with a keyed digest. The UID goes into it, so equal values in two Secrets look different.
fn redact(secret: &mut Value, uid: &str, key: &Hmac<Sha256>) {
    remove(secret, "stringData");
    if let Some(annotations) = secret["metadata"].get_mut("annotations").and_then(Value::as_object_mut) {
        annotations.retain(|name, _| !COPIES.contains(&name.as_str()));
        if annotations.is_empty() {
            remove(&mut secret["metadata"], "annotations");
        }
    }
    for (name, value) in secret.get_mut("data").and_then(Value::as_object_mut).into_iter().flatten() {
        let digest = key.clone().chain_update(format!("{uid}/{name}/{value}")).finalize().into_bytes();
        *value = format!("hmac-sha256:{}", hex::encode(&digest[..16])).into();
    }
}
