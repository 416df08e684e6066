//! Making and rotating a trigger's generated signing Secret.

use std::time::Duration;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::ObjectMeta;
use kube::{Api, ResourceExt};

use super::leader::Leader;
use super::secrets;
use crate::api::{
    self, ENDPOINT_ID_KEY, PREVIOUS_SIGNING_KEY, PREVIOUS_UNTIL_ANNOTATION, SIGNING_KEY, SigningAlgorithm,
};
use crate::clock;
use crate::cluster::{self, ApiError};
use crate::registry::Entry;
use crate::signing::{algorithm_of, generate_endpoint_id, generate_key};
use crate::trigger::{Problem, Reason};

/// The request that last rotated the Secret. Being in the Secret, it is written together with the new key.
const ROTATED_FOR: &str = "hookyard.dev/rotated-for";
/// The API server gives up on a write after 34 s, and then names the admission webhook that hung.
const ADMISSION_LIMIT: Duration = Duration::from_secs(40);
const WATCH_DELAY_LIMIT: Duration = Duration::from_secs(5);

fn api(leader: &Leader, entry: &Entry) -> Api<Secret> {
    Api::namespaced(leader.client.clone(), &entry.namespace)
}

fn is_owned(secret: &Secret, entry: &Entry) -> bool {
    secret.owner_references().iter().any(|owner| owner.uid == entry.uid)
}

/// A backup keeps labels and drops owners. These labels let any trigger of the namespace use the Secret, so to take
/// it on opens nothing that was closed.
fn is_restored(secret: &Secret, made_now: &Secret) -> bool {
    secret.owner_references().is_empty()
        && made_now.labels().iter().all(|(name, value)| secret.labels().get(name) == Some(value))
        && secret.data.as_ref().is_some_and(|data| data.contains_key(SIGNING_KEY))
}

fn has_other_algorithm(secret: &Secret, algorithm: SigningAlgorithm) -> bool {
    let Some(data) = &secret.data else { return false };
    data.get(SIGNING_KEY).is_some_and(|key| algorithm_of(&key.0, data.contains_key(ENDPOINT_ID_KEY)) != algorithm)
}

/// The key that it had, if any, co-signs for a day.
fn give_new_key(secret: &mut Secret, algorithm: SigningAlgorithm) {
    let data = secret.data.get_or_insert_default();
    if algorithm == SigningAlgorithm::Ed25519 {
        data.entry(ENDPOINT_ID_KEY.to_owned()).or_insert_with(|| ByteString(generate_endpoint_id().into()));
    }
    if let Some(old) = data.insert(SIGNING_KEY.to_owned(), ByteString(generate_key(algorithm).into())) {
        data.insert(PREVIOUS_SIGNING_KEY.to_owned(), old);
        secret.annotations_mut().insert(PREVIOUS_UNTIL_ANNOTATION.to_owned(), clock::format(clock::now() + clock::DAY));
    }
}

/// Makes the Secret, unless it is there with a key of the trigger's algorithm. It must be called again until the Secret is in the cache.
pub async fn ensure(leader: &Leader, entry: &Entry, name: &str) -> Result<(), Problem> {
    let cause = match try_to_ensure(leader, entry, name).await {
        Ok(Ok(())) | Err(ApiError { code: Some(404 | 409), .. }) => return Ok(()),
        Ok(Err(cause)) => cause,
        Err(error) => format!("cannot make Secret {name:?}: {error}"),
    };
    crate::warn_calmly!(namespace = entry.namespace, trigger = entry.name, cause, "a trigger has no signing key");
    Err(Problem::new(Reason::SecretUnavailable, "spec.signing", cause))
}

/// The inner error is a reason why it cannot be had.
async fn try_to_ensure(leader: &Leader, entry: &Entry, name: &str) -> Result<Result<(), String>, ApiError> {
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
        ..Secret::default()
    };
    let algorithm = entry.trigger().signing_algorithm;
    give_new_key(&mut fresh, algorithm);
    let of_namesake = |secret: &Secret| {
        secret
            .owner_references()
            .iter()
            .any(|other| *other == OwnerReference { uid: other.uid.clone(), ..owner.clone() })
    };
    let is_live = async || {
        let uid = cluster::trigger_uid(&leader.client, &entry.namespace, &entry.name).await?;
        Ok::<_, ApiError>(uid.as_ref() == Some(&entry.uid))
    };
    let written = match cluster::call(api.get_opt(name)).await? {
        None => leader.write_within(ADMISSION_LIMIT, api.create(&Default::default(), &fresh)).await,
        Some(mut secret) if is_owned(&secret, entry) && has_other_algorithm(&secret, algorithm) => {
            give_new_key(&mut secret, algorithm);
            leader.write_within(ADMISSION_LIMIT, api.replace(name, &Default::default(), &secret)).await
        }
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
            return Ok(Err(cause));
        }
        // It was made for a deleted trigger of this name, and not yet collected. That key ends here.
        Some(secret) if of_namesake(&secret) && is_live().await? => {
            fresh.metadata.resource_version = secret.resource_version();
            leader.write(api.replace(name, &Default::default(), &fresh)).await
        }
        Some(mut secret) if is_restored(&secret, &fresh) && is_live().await? => {
            secret.metadata.owner_references = fresh.metadata.owner_references;
            leader.write(api.replace(name, &Default::default(), &secret)).await
        }
        Some(_) => {
            let cause = format!(
                "Secret {name:?} is already there and was not made for this trigger: name it in signing.secretRef to use it, or delete it"
            );
            return Ok(Err(cause));
        }
    };
    written.map(|_| Ok(()))
}

/// Makes a new key, once for each `request`. Returns until when the old one co-signs, or why there is no new one. An
/// outer error leaves that open.
pub async fn rotate(
    leader: &Leader,
    entry: &Entry,
    name: &str,
    request: &str,
) -> Result<Result<String, String>, ApiError> {
    let api = api(leader, entry);
    let is_rotated = |secret: &Secret| secret.annotations().get(ROTATED_FOR).is_some_and(|last| last == request);
    let mut secret = match cluster::call(api.get_opt(name)).await {
        Ok(Some(secret)) if is_owned(&secret, entry) => secret,
        Ok(_) => return Ok(Err(format!("Secret {name} is not there, or was not made for this trigger"))),
        Err(error @ ApiError { code: Some(403), .. }) => return Ok(Err(format!("cannot read Secret {name}: {error}"))),
        Err(error) => return Err(error),
    };
    if !is_rotated(&secret) {
        give_new_key(&mut secret, entry.trigger().signing_algorithm);
        secret.annotations_mut().insert(ROTATED_FOR.to_owned(), request.to_owned());
        secret = match leader.write_within(ADMISSION_LIMIT, api.replace(name, &Default::default(), &secret)).await {
            Ok(secret) => secret,
            Err(error @ ApiError { code: None | Some(409), .. }) => return Err(error),
            Err(error) => return Ok(Err(format!("cannot change Secret {name}: {error}"))),
        };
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
    Ok(Ok(secret.annotations().get(PREVIOUS_UNTIL_ANNOTATION).cloned().unwrap_or_default()))
}
