//! Reading a trigger's log and queue: through the cluster, or with a token or an account through the operator's API.

use std::time::Duration;

use anyhow::Context;
use serde::de::DeserializeOwned;

use super::api_client::{self, ApiClient};
use super::kubernetes;
use crate::api::{AttemptResult, DeliveryQuerySpec, Question};
use crate::client::query;
use crate::query::{MAX_LIMIT, Page};

const PATIENCE: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
#[group(id = "narrowing")]
pub struct Narrowing {
    /// Only those that failed
    #[arg(long)]
    failed: bool,
    /// Only those of this event id or delivery id
    #[arg(long, value_name = "ID")]
    event: Option<String>,
    /// Only those of this event type. A * matches any run of characters
    #[arg(long = "type", value_name = "TYPE")]
    type_: Option<String>,
    /// Only those since then, as a duration (2h) or an RFC 3339 instant
    #[arg(long, value_name = "WHEN")]
    since: Option<String>,
    /// Only those until then
    #[arg(long, value_name = "WHEN")]
    until: Option<String>,
}

impl Narrowing {
    pub fn spec(self, trigger: &str, ask: Question) -> anyhow::Result<DeliveryQuerySpec> {
        let Self { failed, event, type_, since, until } = self;
        crate::api::span(since.as_deref(), until.as_deref(), 0).map_err(|cause| anyhow::anyhow!("--{cause}"))?;
        let result = failed.then_some(AttemptResult::Failed);
        Ok(DeliveryQuerySpec { result, id: event, event_type: type_, since, until, ..about(trigger, ask) })
    }
}

/// Names can be piped in from `kubectl get -o name`.
pub fn about(trigger: &str, ask: Question) -> DeliveryQuerySpec {
    DeliveryQuerySpec::about(trigger.rsplit('/').next().unwrap_or(trigger), ask)
}

pub enum Reader {
    Cluster(kube::Client),
    Operator(Box<ApiClient>),
}

impl Reader {
    pub async fn new(api: &api_client::Options, kubernetes: &kubernetes::Options) -> anyhow::Result<Self> {
        Ok(match api.has_credentials() {
            true => Self::Operator(Box::new(ApiClient::new(api, kubernetes).await?)),
            false => Self::Cluster(kubernetes.client().await?),
        })
    }

    pub async fn ask<T: DeserializeOwned>(&self, spec: DeliveryQuerySpec) -> anyhow::Result<T> {
        match self {
            Self::Cluster(client) => {
                let answer = query::ask(client, client.default_namespace(), spec, PATIENCE).await?;
                serde_json::from_value(answer).context("the operator's answer cannot be read")
            }
            Self::Operator(client) => client.send(request(client, spec)).await,
        }
    }

    /// Follows pages until it has so many.
    pub async fn list<T: DeserializeOwned>(&self, spec: DeliveryQuerySpec, limit: usize) -> anyhow::Result<Page<T>> {
        let mut all = Page::default();
        while all.items.len() < limit {
            let wanted = Some((limit - all.items.len()).min(MAX_LIMIT) as i32);
            let page: Page<T> =
                self.ask(DeliveryQuerySpec { limit: wanted, continue_: all.next.take(), ..spec.clone() }).await?;
            all.items.extend(page.items);
            all.next = page.next;
            if all.next.is_none() {
                break;
            }
        }
        Ok(all)
    }
}

fn request(client: &ApiClient, spec: DeliveryQuerySpec) -> reqwest::RequestBuilder {
    let (trigger, attempt) = (spec.trigger_name.unwrap_or_default(), spec.attempt.map(|id| id.to_string()));
    let mut path = vec!["triggers", &trigger, if spec.ask == Question::Deliveries { "deliveries" } else { "attempts" }];
    path.extend(attempt.as_deref());
    let query = [
        ("limit", spec.limit.map(|limit| limit.to_string())),
        ("continue", spec.continue_),
        ("failed", spec.result.map(|_| "true".to_owned())),
        ("id", spec.id),
        ("type", spec.event_type),
        ("since", spec.since),
        ("until", spec.until),
    ];
    client.request(http::Method::GET, &path, &query)
}
