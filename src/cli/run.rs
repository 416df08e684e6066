//! `hookyard run`: puts the operator's parts together, and takes them down in order.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, anyhow, ensure};
use clap::builder::BoolishValueParser;
use hmac::KeyInit;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::kubernetes;
use super::port::Port;
use crate::cluster::{self, Scope};
use crate::controller::{self, Context, keys};
use crate::delivery::Outbound;
use crate::delivery::dispatcher::Dispatcher;
use crate::delivery::egress::{Allowed, Egress, system_lookup};
use crate::delivery::jwt::TokenIssuer;
use crate::metrics::Metrics;
use crate::registry::Registry;
use crate::server::{self, Server};
use crate::store::{self, Claims, Location, Store, StoreError};
use crate::tasks::{persist, spawn_vital};
use crate::{api, logging};

/// The longest attempt, and time to write its outcome.
const WIND_DOWN_LIMIT: Duration = Duration::from_secs(125);

#[derive(clap::Args)]
pub struct Args {
    /// The address for the API, /healthz, /readyz and /metrics. With no host it is every one, of IPv4 and IPv6
    #[arg(long, env = "HOOKYARD_LISTEN", default_value = ":8080", value_name = "ADDR", value_parser = Port::parse)]
    listen: Port,
    /// A SQLite file's path, or a postgres:// URL
    #[arg(
        long,
        env = "HOOKYARD_STORE",
        default_value = "hookyard.db",
        hide_env_values = true,
        value_name = "PATH|URL"
    )]
    store: String,
    /// Take over the rows of another cluster, or of namespaces that were restored, and match them to triggers by name
    #[arg(long, env = "HOOKYARD_ADOPT_STORE", value_parser = BoolishValueParser::new())]
    adopt_store: bool,
    /// Serve only these namespaces [default: all]
    #[arg(long, env = "HOOKYARD_WATCH_NAMESPACES", value_delimiter = ',', value_name = "LIST")]
    watch_namespaces: Vec<String>,
    /// CIDRs and host patterns that webhooks may go to although they are not public
    #[arg(long, env = "HOOKYARD_EGRESS_ALLOW", value_delimiter = ',', value_name = "LIST")]
    egress_allow: Vec<Allowed>,
    /// Refuse destinations with plain HTTP
    #[arg(long, env = "HOOKYARD_REQUIRE_HTTPS", value_parser = BoolishValueParser::new())]
    require_https: bool,
    /// Further certificate authorities to trust for webhooks, in PEM
    #[arg(long, env = "HOOKYARD_EXTRA_CA_FILE", value_name = "FILE")]
    extra_ca_file: Option<PathBuf>,
    /// Serve HTTPS with this certificate chain, in PEM
    #[arg(long, env = "HOOKYARD_TLS_CERT", requires = "tls_key", value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The certificate's key, in PEM
    #[arg(long, env = "HOOKYARD_TLS_KEY", requires = "tls_cert", value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// The most that a namespace's waiting events, dead letters and attempt logs may take, such as 500Mi
    #[arg(long, env = "HOOKYARD_MAX_NAMESPACE_BYTES", default_value = "2Gi", value_parser = parse_size, value_name = "SIZE")]
    max_namespace_bytes: i64,
    /// The same for all namespaces together. Set it for PostgreSQL, whose volume the operator cannot see
    #[arg(long, env = "HOOKYARD_MAX_STORE_BYTES", value_parser = parse_size, value_name = "SIZE")]
    max_store_bytes: Option<i64>,
    /// The most FailedDeliveries in all. Further dead letters wait in the store
    #[arg(long, env = "HOOKYARD_MAX_DEAD_LETTERS", default_value_t = 10_000, value_name = "COUNT")]
    max_dead_letters: u32,
    /// How many attempts the log keeps for each trigger, and how many failures apart from those
    #[arg(long, env = "HOOKYARD_ATTEMPT_LOG_LIMIT", default_value_t = 1000, value_name = "COUNT")]
    attempt_log_limit: u32,
    /// How long the log keeps an attempt
    #[arg(long, env = "HOOKYARD_ATTEMPT_LOG_AGE", default_value = "7d", value_parser = api::duration::parse, value_name = "DURATION")]
    attempt_log_age: Duration,
    /// What clusterName is in templates
    #[arg(long, env = "HOOKYARD_CLUSTER_NAME", default_value = "", hide_default_value = true, value_name = "NAME")]
    cluster_name: String,
    /// The environmentId claim of the jwt helper's tokens
    #[arg(long, env = "HOOKYARD_ENVIRONMENT", default_value = "default")]
    environment: String,
    /// The iss claim of the jwt helper's tokens
    #[arg(long, env = "HOOKYARD_JWT_ISSUER", default_value = "hookyard", value_name = "ISSUER")]
    jwt_issuer: String,
    /// Names the Lease, and the Secret <NAME>-keys
    #[arg(long, env = "HOOKYARD_INSTANCE", default_value = "hookyard", value_name = "NAME")]
    instance: String,
    /// How the log is written
    #[arg(long, env = "HOOKYARD_LOG_FORMAT", default_value = "text")]
    log_format: logging::Format,
    /// error, warn, info, or debug for a line on each attempt
    #[arg(long, env = "HOOKYARD_LOG_LEVEL", default_value = "info", value_name = "LEVEL")]
    log_level: tracing::Level,
}

fn parse_size(text: &str) -> Result<i64, String> {
    let (digits, unit) = text.split_at(text.find(|character: char| !character.is_ascii_digit()).unwrap_or(text.len()));
    let units = [
        ("", 1),
        ("k", 1000),
        ("M", 1_000_000),
        ("G", 1_000_000_000),
        ("Ki", 1 << 10),
        ("Mi", 1 << 20),
        ("Gi", 1 << 30),
        ("Ti", 1 << 40),
    ];
    let factor = units.iter().find(|(name, _)| *name == unit.trim().trim_end_matches('B')).map(|(_, factor)| *factor);
    let size = digits.parse::<i64>().ok().zip(factor).and_then(|(number, factor)| number.checked_mul(factor));
    size.ok_or_else(|| "expected a number of bytes, such as 1048576, 500Mi or 2Gi".to_owned())
}

pub async fn run(args: Args, mut kubernetes: kubernetes::Options) -> anyhow::Result<bool> {
    logging::start(args.log_format, args.log_level);
    // Some container runtimes start with a soft limit of 1,024 open files.
    let _ = rlimit::increase_nofile_limit(65_536);
    kubernetes.namespace = kubernetes.namespace.or_else(|| std::env::var("HOOKYARD_NAMESPACE").ok());
    let location = Location::parse(&args.store).map_err(|cause| anyhow!("--store: {cause}"))?;
    let scopes = scopes(&args.watch_namespaces)?;
    let tls = args
        .tls_cert
        .clone()
        .zip(args.tls_key.clone())
        .map(|(certificate, key)| server::certificate::acceptor(certificate, key));
    let tls = tls.transpose().map_err(|cause| anyhow!(cause))?;

    let stopping = CancellationToken::new();
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let stop = stopping.clone();
    let _signals = spawn_vital("signals", async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        stop.cancel();
        interrupt.recv().await;
        std::process::exit(130);
    });

    let listener = args.listen.bind()?;
    tracing::info!(address = %listener.local_addr()?, version = env!("CARGO_PKG_VERSION"), "listening");
    let server = Server::new(Arc::new(Registry::new(&scopes)), Arc::<Metrics>::default(), CancellationToken::new());
    let serving = spawn_vital("server", server::serve(server.clone(), listener, tls));

    let Some(started) = stopping.run_until_cancelled(start(&args, &kubernetes, location, scopes, &server)).await else {
        return Ok(true);
    };
    let (context, claims) = started?;
    let dispatcher = Dispatcher {
        store: context.store.clone(),
        registry: context.registry.clone(),
        metrics: context.metrics.clone(),
        outbound: context.outbound.clone(),
        pulse: Arc::default(),
    };
    server.start(server::Parts {
        client: context.client.clone(),
        store: context.store.clone(),
        instance: context.instance.clone(),
        key_set: context.outbound.tokens.key_set(),
        pulse: dispatcher.pulse.clone(),
    });
    let mut delivering = spawn_vital("dispatcher", dispatcher.run(claims));
    let _loaders: Vec<_> = context
        .scopes
        .iter()
        .map(|scope| spawn_vital("loader", controller::load(context.clone(), scope.clone())))
        .collect();
    let leading = spawn_vital("election", controller::lead(context.clone(), stopping.clone()));
    if stopping.run_until_cancelled(context.registry.until(Registry::is_loaded)).await.is_some() {
        tracing::info!(triggers = context.registry.entries().len(), "ready");
    }

    tokio::select! {
        () = stopping.cancelled() => {}
        _ = &mut delivering => anyhow::bail!("the delivery loop has ended"),
    }
    // Claims end first, so that none is made once the operator is seen to stop. The log is last, as it can block.
    context.store.wind_down();
    server.stopping.cancel();
    tracing::info!("stopping: requests in flight may finish");
    let _ = tokio::join!(serving, leading, tokio::time::timeout(WIND_DOWN_LIMIT, delivering));
    let _ = tokio::time::timeout(Duration::from_secs(3), context.store.checkpoint()).await;
    Ok(true)
}

fn scopes(namespaces: &[String]) -> anyhow::Result<Vec<Scope>> {
    let names: std::collections::BTreeSet<&str> =
        namespaces.iter().map(|name| name.trim()).filter(|name| !name.is_empty()).collect();
    for name in &names {
        ensure!(api::is_dns_label(name), "--watch-namespaces: {name:?} is not a namespace's name");
    }
    Ok(if names.is_empty() {
        vec![Scope::All]
    } else {
        names.into_iter().map(|name| Scope::Namespace(name.to_owned())).collect()
    })
}

/// Waits for the database and the cluster if they are away, or for the store's lock, and fails if they cannot be used.
async fn start(
    args: &Args,
    kubernetes: &kubernetes::Options,
    location: Location,
    scopes: Vec<Scope>,
    server: &Server,
) -> anyhow::Result<(Arc<Context>, Claims)> {
    let trust = crate::tls::Trust::of_system(args.extra_ca_file.as_deref())
        .map_err(|cause| anyhow!("--extra-ca-file: {cause}"))?;
    let mut config = kubernetes.config().await?;
    let client = kubernetes::client(config.clone())?;
    config.default_retry = false;
    let watch_client = kubernetes::client(config)?;
    let namespace = client.default_namespace().to_owned();
    let options = store::Options {
        max_namespace_bytes: args.max_namespace_bytes,
        max_store_bytes: args.max_store_bytes,
        attempt_log_limit: args.attempt_log_limit.into(),
        attempt_log_age: args.attempt_log_age,
    };
    let (store, claims) = when_reachable("open the store", || Store::open(location.clone(), options.clone())).await?;
    let cluster = persist("read the namespace kube-system", || cluster::namespace_uid(&client, "kube-system")).await;
    let cluster = cluster.context("the cluster has no namespace kube-system")?;
    when_reachable("check the store's cluster", || store.bind_cluster(cluster.clone(), args.adopt_store)).await?;
    if args.adopt_store {
        persist("adopt replaced namespaces", || controller::adopt_stranded(&client, &store, &scopes)).await;
    }

    let keys =
        persist("read or make the operator's keys", || keys::load_or_make(&client, &namespace, &args.instance)).await;
    let tokens = TokenIssuer::new(&keys.jwt, args.jwt_issuer.clone(), args.environment.clone());
    let outbound = Outbound {
        egress: Egress {
            allowed: args.egress_allow.clone().into(),
            require_https: args.require_https,
            lookup: system_lookup(),
        },
        trust,
        cluster_name: args.cluster_name.clone(),
        proxies: hyper_util::client::proxy::matcher::Matcher::from_env(),
        tokens: tokens
            .map_err(|cause| anyhow!("jwt.pk8 in Secret {namespace}/{}-keys cannot be used: {cause}", args.instance))?,
    };
    let host = std::env::var("HOSTNAME").unwrap_or_else(|_| "hookyard".to_owned());
    let context = Context {
        client,
        watch_client,
        store,
        scopes,
        namespace,
        registry: server.registry.clone(),
        metrics: server.metrics.clone(),
        secrets: Default::default(),
        outbound: Arc::new(outbound),
        instance: args.instance.clone(),
        identity: format!("{host}_{:08x}", rand::random::<u32>()),
        max_dead_letters: args.max_dead_letters.into(),
        digest_key: KeyInit::new_from_slice(&keys.digest)?,
    };
    Ok((Arc::new(context), claims))
}

async fn when_reachable<T, F: Future<Output = store::Result<T>>>(
    what: &str,
    attempt: impl Fn() -> F,
) -> store::Result<T> {
    let unless_unreachable = || async {
        match attempt().await {
            Err(error @ (StoreError::Unreachable(_) | StoreError::Locked(_))) => Err(error),
            other => Ok(other),
        }
    };
    persist(what, unless_unreachable).await
}
