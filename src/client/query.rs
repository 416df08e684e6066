//! Asking with a DeliveryQuery: create it, wait for its status, and delete it.

use std::time::{Duration, Instant};

use kube::{Api, Client, ResourceExt};
use serde_json::Value;

use crate::api::{DeliveryQuery, DeliveryQuerySpec, DeliveryQueryStatus};
use crate::cluster::{self, ApiError};

#[derive(Clone, Debug, thiserror::Error)]
pub enum Unanswered {
    #[error("you may not create DeliveryQueries in namespace {0}: the roles edit and hookyard-dead-letter-viewer can")]
    Forbidden(String),
    #[error("the cluster has no DeliveryQuery: bring Hookyard's CRDs and roles up to date")]
    NotInstalled,
    #[error("the operator has not answered: is it running, and does it serve namespace {0}?")]
    Silence(String),
    /// The API server's words.
    #[error("{0}")]
    Unreachable(String),
    /// The operator's words.
    #[error("{0}")]
    Failed(String),
}

pub async fn ask(
    client: &Client,
    namespace: &str,
    spec: DeliveryQuerySpec,
    patience: Duration,
) -> Result<Value, Unanswered> {
    let api = Api::<DeliveryQuery>::namespaced(client.clone(), namespace);
    let mut query = DeliveryQuery::new("", spec);
    query.metadata = kube::api::ObjectMeta { generate_name: Some("query-".to_owned()), ..Default::default() };
    let name = match cluster::call(api.create(&Default::default(), &query)).await {
        Ok(made) => made.name_any(),
        Err(ApiError { code: Some(403), message }) if message.contains("cannot create resource") => {
            return Err(Unanswered::Forbidden(namespace.to_owned()));
        }
        Err(ApiError { code: Some(404), message }) if !message.contains("namespaces") => {
            return Err(Unanswered::NotInstalled);
        }
        Err(error) => return Err(Unanswered::Unreachable(error.message)),
    };
    let status = wait(&api, &name, patience).await;
    // If this fails, the operator deletes it.
    let _ = cluster::call(api.delete(&name, &Default::default())).await;
    match status.map_err(|error| Unanswered::Unreachable(error.message))? {
        Some(DeliveryQueryStatus { answer: Some(answer), .. }) => Ok(answer),
        Some(DeliveryQueryStatus { message, .. }) => Err(Unanswered::Failed(message.unwrap_or_default())),
        None => Err(Unanswered::Silence(namespace.to_owned())),
    }
}

async fn wait(
    api: &Api<DeliveryQuery>,
    name: &str,
    patience: Duration,
) -> Result<Option<DeliveryQueryStatus>, ApiError> {
    let began = Instant::now();
    while began.elapsed() < patience {
        tokio::time::sleep((began.elapsed() / 3).clamp(Duration::from_millis(8), Duration::from_millis(400))).await;
        if let Some(status) = cluster::call(api.get(name)).await?.status {
            return Ok(Some(status));
        }
    }
    Ok(None)
}
