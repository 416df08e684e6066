//! Reaching the API server through a proxy, as kubectl does.

use std::net::IpAddr;

use anyhow::{Context, bail};
use http::Uri;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::SocksV5;
use hyper_util::rt::TokioExecutor;
use kube::client::ConfigExt;
use kube::client::retry::RetryPolicy;
use kube::config::Kubeconfig;
use kube::{Client, Config};
use url::Url;

const SOCKS_PORT: u16 = 1080;

pub fn is_this_machine(host: &str) -> bool {
    host == "localhost" || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
}

/// The `proxy-url` of a context's cluster.
pub fn named_in(kubeconfig: &Kubeconfig, context: Option<&String>) -> Option<String> {
    let name = context.or(kubeconfig.current_context.as_ref())?;
    let context = kubeconfig.contexts.iter().find(|context| context.name == *name)?.context.as_ref()?;
    let cluster = kubeconfig.clusters.iter().find(|cluster| cluster.name == context.cluster)?.cluster.as_ref()?;
    cluster.proxy_url.clone().filter(|url| !url.is_empty())
}

/// A proxy that the kubeconfig names is always used. The environment's is not, for a cluster on this machine.
pub fn choose(named: Option<String>, config: &Config) -> anyhow::Result<Option<Uri>> {
    let text = match (named, &config.proxy_url) {
        (Some(named), _) => named,
        (None, _) if config.cluster_url.host().is_some_and(is_this_machine) => return Ok(None),
        (None, Some(proxy)) if proxy.scheme().is_none() => format!("http://{proxy}"),
        (None, Some(proxy)) => proxy.to_string(),
        (None, None) => return Ok(None),
    };
    // No error quotes it, as it may hold a password.
    match text.parse::<Uri>() {
        Ok(proxy) if matches!(proxy.scheme_str(), Some("http" | "https" | "socks5" | "socks5h")) => Ok(Some(proxy)),
        _ => bail!("the cluster's proxy must be a URL that starts with http://, https:// or socks5://"),
    }
}

pub fn client(config: Config) -> anyhow::Result<Client> {
    match config.proxy_url.as_ref().filter(|proxy| proxy.scheme_str().is_some_and(|scheme| scheme.starts_with("socks")))
    {
        Some(proxy) => through_socks(&config, &Url::parse(&proxy.to_string())?),
        None => Ok(Client::try_from(config)?),
    }
}

/// kube's own connector would send no password.
fn through_socks(config: &Config, proxy: &Url) -> anyhow::Result<Client> {
    let address =
        format!("{}:{}", proxy.host_str().context("the proxy has no host")?, proxy.port().unwrap_or(SOCKS_PORT));
    let mut socks = SocksV5::new(format!("http://{address}").parse()?, HttpConnector::new());
    if !proxy.username().is_empty() {
        let decode = |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
        socks = socks.with_auth(decode(proxy.username()), decode(proxy.password().unwrap_or_default()));
    }
    let connector = config.rustls_https_connector_with_connector(socks)?;
    let service = tower::ServiceBuilder::new()
        .layer(config.base_uri_layer())
        .option_layer(config.default_retry.then(|| tower::retry::RetryLayer::new(RetryPolicy::server_retry())))
        .option_layer(config.auth_layer()?)
        .layer(config.extra_headers_layer()?)
        .map_err(tower::BoxError::from)
        .service(hyper_util::client::legacy::Client::builder(TokioExecutor::new()).build(connector));
    Ok(Client::new(service, &config.default_namespace))
}
