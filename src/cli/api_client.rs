//! A client of the operator's HTTP API.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use k8s_openapi::api::authentication::v1::{TokenRequest, TokenRequestSpec};
use k8s_openapi::api::core::v1::ServiceAccount;
use serde::de::DeserializeOwned;
use url::Url;

use super::kubernetes;
use crate::{cluster, tls};

#[derive(clap::Args)]
pub struct Options {
    /// The operator's URL. From outside the cluster, run `kubectl port-forward -n hookyard svc/hookyard 8080` first
    #[arg(long, env = "HOOKYARD_SERVER", default_value = "http://127.0.0.1:8080", value_name = "URL")]
    server: String,
    /// A ServiceAccount token with audience hookyard
    #[arg(long, env = "HOOKYARD_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Have the cluster make a token for this ServiceAccount of the namespace
    #[arg(long, env = "HOOKYARD_SERVICE_ACCOUNT", value_name = "NAME")]
    service_account: Option<String>,
    /// Further certificate authorities to trust for the operator, in PEM
    #[arg(long, env = "HOOKYARD_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

impl Options {
    pub fn has_credentials(&self) -> bool {
        self.token.is_some() || self.service_account.is_some()
    }
}

pub struct ApiClient {
    http: reqwest::Client,
    server: Url,
    namespace: String,
    token: String,
}

impl ApiClient {
    pub async fn new(options: &Options, kubernetes: &kubernetes::Options) -> anyhow::Result<Self> {
        let token = match (&options.service_account, &options.token) {
            (Some(account), _) => mint(kubernetes.client().await?, account).await?,
            (None, Some(token)) => token.trim().to_owned(),
            (None, None) => bail!("pass --service-account NAME, or --token with a token whose audience is hookyard"),
        };
        let namespace = match &kubernetes.namespace {
            Some(namespace) => namespace.clone(),
            None => kubernetes.config().await.context("pass --namespace")?.default_namespace,
        };
        let server =
            if options.server.contains("://") { options.server.clone() } else { format!("http://{}", options.server) };
        let server = Url::parse(&server).context("--server is not a URL")?;
        let tls = tls::trusted_roots(options.ca_file.as_deref())
            .and_then(|roots| tls::client_config(Arc::new(roots), None))
            .map_err(|cause| anyhow!(cause))?;
        let http = reqwest::Client::builder().tls_backend_preconfigured(tls).timeout(Duration::from_secs(60));
        let is_local = server.host_str().is_some_and(super::kubernetes_proxy::is_this_machine);
        Ok(Self { http: if is_local { http.no_proxy() } else { http }.build()?, server, namespace, token })
    }

    /// A request for a path below the namespace.
    pub fn request(
        &self,
        method: http::Method,
        path: &[&str],
        query: &[(&str, Option<String>)],
    ) -> reqwest::RequestBuilder {
        let mut url = self.server.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(["v1", "namespaces", &self.namespace]).extend(path);
        }
        url.query_pairs_mut().extend_pairs(query.iter().filter_map(|(name, value)| Some((name, value.as_ref()?))));
        self.http.request(method, url).bearer_auth(&self.token)
    }

    pub async fn send<T: DeserializeOwned>(&self, request: reqwest::RequestBuilder) -> anyhow::Result<T> {
        let response = request.send().await.map_err(|error| {
            let cause = crate::text::causes(&error.without_url());
            anyhow!("cannot reach the operator at {}: {cause}\nSet --server, or run: kubectl port-forward -n hookyard svc/hookyard 8080", self.server)
        })?;
        let (status, body) = (response.status(), response.bytes().await?);
        if !status.is_success() {
            let problem: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
            bail!("{status}: {}", problem["detail"].as_str().unwrap_or("the answer is not from Hookyard"));
        }
        serde_json::from_slice(&body).context("the answer is not from Hookyard")
    }
}

async fn mint(client: kube::Client, account: &str) -> anyhow::Result<String> {
    let spec = TokenRequestSpec {
        audiences: vec![crate::api::AUDIENCE.to_owned()],
        expiration_seconds: Some(600),
        bound_object_ref: None,
    };
    let request = TokenRequest { spec, ..TokenRequest::default() };
    let api = kube::Api::<ServiceAccount>::default_namespaced(client);
    let made = cluster::call(api.create_token_request(account, &Default::default(), &request)).await;
    Ok(made
        .with_context(|| format!("cannot make a token for ServiceAccount {account}"))?
        .status
        .context("the cluster made no token")?
        .token)
}
