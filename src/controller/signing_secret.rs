//! Making and rotating a trigger's generated signing Secret.

use std::time::Duration;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::ObjectMeta;
use kube::{Api, ResourceExt};

use super::leader::Leader;
use super::secrets;
use crate::api::{self, PREVIOUS_SIGNING_KEY, PREVIOUS_UNTIL_ANNOTATION, SIGNING_KEY};
use crate::clock;
use crate::cluster::{self, ApiError};
use crate::registry::Entry;
use crate::signing::generate_key;
use crate::trigger::{Problem, Reason};

/// The request that last rotated the Secret. Being in the Secret, it is written together with the new key.
const ROTATED_FOR: &str = "hookyard.dev/rotated-for";
const WATCH_DELAY_LIMIT: Duration = Duration::from_secs(5);

fn api(leader: &Leader, entry: &Entry) -> Api<Secret> {
    Api::namespaced(leader.client.clone(), &entry.namespace)
}

fn is_owned(secret: &Secret, entry: &Entry) -> bool {
    secret.owner_references().iter().any(|owner| owner.uid == entry.uid)
}

/// Makes the Secret, unless it is there. The inner error is a reason why it cannot be had.
pub async fn ensure(leader: &Leader, entry: &Entry, name: &str) -> Result<Result<(), Problem>, ApiError> {
    let api = api(leader, entry);
    let labels =
        [(api::USABLE_LABEL, "true"), (api::TRIGGER_LABEL, &entry.name), (api::MANAGED_BY_LABEL, api::MANAGER)];
    let owner = OwnerReference {
        api_version: format!("{}/v1alpha1", api::GROUP),
        kind: "WebhookTrigger".to_owned(),
        name: entry.name.clone(),
        uid: entry.uid.clone(),
        controller: Some(true),
        block_owner_deletion: None,
    };
    let mut fresh = Secret {
        metadata: ObjectMeta {
            name: Some(name.to_owned()),
            labels: Some(labels.map(|(key, value)| (key.to_owned(), value.to_owned())).into()),
            owner_references: Some(vec![owner.clone()]),
            ..ObjectMeta::default()
        },
        data: Some([(SIGNING_KEY.to_owned(), ByteString(generate_key().into()))].into()),
        ..Secret::default()
    };
    let of_namesake = |secret: &Secret| {
        secret
            .owner_references()
            .iter()
            .any(|other| *other == OwnerReference { uid: other.uid.clone(), ..owner.clone() })
    };
    let written = match cluster::call(api.get_opt(name)).await? {
        None => leader.write(api.create(&Default::default(), &fresh)).await,
        Some(secret)
            if is_owned(&secret, entry)
                && secret.labels().get(api::USABLE_LABEL).is_some_and(|usable| usable == "true") =>
        {
            Ok(secret)
        }
        Some(secret) if is_owned(&secret, entry) => {
            let cause = format!(
                "Secret {name:?} has lost its label: kubectl label secret {name} -n {} {}=true",
                entry.namespace,
                api::USABLE_LABEL
            );
            return Ok(Err(Problem::new(Reason::SecretUnavailable, "spec.signing", cause)));
        }
        // It was made for a deleted trigger of this name, and not yet collected. That key ends here.
        Some(secret)
            if of_namesake(&secret)
                && cluster::trigger_uid(&leader.client, &entry.namespace, &entry.name).await?.as_ref()
                    == Some(&entry.uid) =>
        {
            fresh.metadata.resource_version = secret.resource_version();
            leader.write(api.replace(name, &Default::default(), &fresh)).await
        }
        Some(_) => {
            let cause = format!(
                "Secret {name:?} is already there and was not made for this trigger: name it in signing.secretRef to use it, or delete it"
            );
            return Ok(Err(Problem::new(Reason::SecretUnavailable, "spec.signing", cause)));
        }
    };
    match written {
        Err(error @ ApiError { code: Some(400 | 403 | 422), .. }) => Ok(Err(Problem::new(
            Reason::SecretUnavailable,
            "spec.signing",
            format!("cannot make Secret {name:?}: {error}"),
        ))),
        other => other.map(|_| Ok(())),
    }
}

/// Makes a new key, once for each `request`. Returns until when the old one co-signs, or `None` if there is no Secret
/// of ours to rotate.
pub async fn rotate(leader: &Leader, entry: &Entry, name: &str, request: &str) -> Result<Option<String>, ApiError> {
    let api = api(leader, entry);
    let Some(mut secret) = cluster::call(api.get_opt(name)).await?.filter(|secret| is_owned(secret, entry)) else {
        return Ok(None);
    };
    if secret.annotations().get(ROTATED_FOR).is_none_or(|last| last != request) {
        let data = secret.data.get_or_insert_default();
        let old = data.insert(SIGNING_KEY.to_owned(), ByteString(generate_key().into()));
        data.extend(old.map(|old| (PREVIOUS_SIGNING_KEY.to_owned(), old)));
        let marks =
            [(ROTATED_FOR, request.to_owned()), (PREVIOUS_UNTIL_ANNOTATION, clock::format(clock::now() + clock::DAY))];
        secret.annotations_mut().extend(marks.map(|(name, value)| (name.to_owned(), value)));
        secret = leader.write(api.replace(name, &Default::default(), &secret)).await?;
    }
    // Whoever sees the request succeed may count on the next attempt using the new key.
    let rotated = secrets::usable(&secret);
    let in_use = async {
        while leader.secrets.get(&entry.namespace, name).as_deref() != Some(&rotated) {
            entry.reconcile.notified().await;
        }
    };
    let _ = tokio::time::timeout(WATCH_DELAY_LIMIT, in_use).await;
    entry.reconcile.notify_one();
    Ok(secret.annotations().get(PREVIOUS_UNTIL_ANNOTATION).cloned())
}
