//! The operator's own keys, in a Secret in its namespace. The first replica to start makes it.

use std::collections::BTreeMap;

use anyhow::{Context, anyhow};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::api::ObjectMeta;
use kube::{Api, Client};

use crate::api::{MANAGED_BY_LABEL, MANAGER};
use crate::cluster;

const JWT: &str = "jwt.pk8";
const DIGEST: &str = "digest.key";

pub struct Keys {
    /// Signs the tokens of the `jwt` helper.
    pub jwt: Vec<u8>,
    /// Keys the digests of watched Secrets. It is kept out of the store, so that the store alone cannot confirm a guess.
    pub digest: Vec<u8>,
}

pub async fn load_or_make(client: &Client, namespace: &str, instance: &str) -> anyhow::Result<Keys> {
    let (api, name) = (Api::<Secret>::namespaced(client.clone(), namespace), format!("{instance}-keys"));
    let secret = match cluster::call(api.get_opt(&name)).await? {
        Some(secret) => secret,
        None => {
            let jwt = crate::delivery::jwt::generate_key().map_err(|cause| anyhow!(cause))?;
            let data = [(JWT, jwt), (DIGEST, rand::random::<[u8; 32]>().into())]
                .map(|(key, value)| (key.to_owned(), ByteString(value)));
            let labels = BTreeMap::from([(MANAGED_BY_LABEL.to_owned(), MANAGER.to_owned())]);
            let metadata = ObjectMeta { name: Some(name.clone()), labels: Some(labels), ..ObjectMeta::default() };
            cluster::call(
                api.create(&Default::default(), &Secret { metadata, data: Some(data.into()), ..Secret::default() }),
            )
            .await?
        }
    };
    let mut data = secret.data.unwrap_or_default();
    let mut take = |key| {
        data.remove(key)
            .map(|value| value.0)
            .with_context(|| format!("Secret {namespace}/{name} has no {key}: delete it, and a new one is made"))
    };
    Ok(Keys { jwt: take(JWT)?, digest: take(DIGEST)? })
}
