//! Finding the cluster, with kubectl's flags.

use std::path::PathBuf;

use anyhow::Context;
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Client, Config};

use super::kubernetes_proxy;

#[derive(Clone, clap::Args)]
pub struct Options {
    /// The namespace [default: the context's]. For `run`, where the operator's Lease and keys live [env: HOOKYARD_NAMESPACE]
    #[arg(short, long, global = true)]
    pub namespace: Option<String>,
    /// The kubeconfig file [default: $KUBECONFIG, ~/.kube/config, or the pod's own credentials]
    #[arg(long, global = true, env = "HOOKYARD_KUBECONFIG", value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// The kubeconfig's context
    #[arg(long, global = true, env = "HOOKYARD_CONTEXT")]
    context: Option<String>,
}

impl Options {
    pub async fn config(&self) -> anyhow::Result<Config> {
        let options = KubeConfigOptions { context: self.context.clone(), ..KubeConfigOptions::default() };
        let mut config = match (&self.kubeconfig, &self.context) {
            (Some(path), _) => Config::from_custom_kubeconfig(Kubeconfig::read_from(path)?, &options).await?,
            (None, Some(_)) => Config::from_kubeconfig(&options).await?,
            (None, None) => Config::infer()
                .await
                .map_err(|error| anyhow::anyhow!("cannot find a cluster: set KUBECONFIG or --kubeconfig ({error})"))?,
        };
        let file = self.kubeconfig.as_ref().map_or_else(Kubeconfig::read, Kubeconfig::read_from);
        let named = file.ok().and_then(|file| kubernetes_proxy::named_in(&file, self.context.as_ref()));
        config.proxy_url = kubernetes_proxy::choose(named, &config)?;
        config.read_timeout = Some(crate::cluster::SILENCE_LIMIT * 2);
        config.default_namespace = self.namespace.clone().unwrap_or(config.default_namespace);
        anyhow::ensure!(
            crate::api::is_dns_label(&config.default_namespace),
            "{:?} is not a namespace's name",
            config.default_namespace
        );
        Ok(config)
    }

    pub fn context_name(&self) -> Option<String> {
        let file = || self.kubeconfig.as_ref().map_or_else(Kubeconfig::read, Kubeconfig::read_from);
        self.context.clone().or_else(|| file().ok()?.current_context)
    }

    /// The words with which another command reaches the same cluster.
    pub fn flags(&self) -> Vec<String> {
        let file = self.kubeconfig.as_ref().map(|path| ["--kubeconfig".to_owned(), path.display().to_string()]);
        file.into_iter().chain(self.context.clone().map(|name| ["--context".to_owned(), name])).flatten().collect()
    }

    /// A client whose default namespace is the chosen one.
    pub async fn client(&self) -> anyhow::Result<Client> {
        client(self.config().await?)
    }
}

pub fn client(config: Config) -> anyhow::Result<Client> {
    kubernetes_proxy::client(config).context("cannot make a client for the cluster")
}
