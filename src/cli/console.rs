//! `hookyard console`.

use std::net::Ipv4Addr;
use std::process::Stdio;

use anyhow::Context;

use super::{kubernetes, output};
use crate::console::{self, Settings};

#[derive(clap::Args)]
pub struct Args {
    /// The port on 127.0.0.1 [default: a free one]
    #[arg(long, default_value_t = 0, hide_default_value = true)]
    port: u16,
    /// Only print the link
    #[arg(long)]
    no_open: bool,
    /// Disable every action
    #[arg(long)]
    read_only: bool,
}

pub async fn run(args: Args, kubernetes: kubernetes::Options) -> anyhow::Result<bool> {
    let mut config = kubernetes.config().await?;
    // A page must say at once what is wrong.
    config.default_retry = false;
    let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, args.port)).await;
    let listener = listener.with_context(|| format!("cannot listen on 127.0.0.1:{}", args.port))?;
    let settings = Settings {
        host: listener.local_addr()?.to_string(),
        cluster: kubernetes.context_name().or(config.cluster_url.host().map(str::to_owned)).unwrap_or_default(),
        namespace: config.default_namespace.clone(),
        starts_in_namespace: kubernetes.namespace.is_some(),
        flags: kubernetes.flags(),
        read_only: args.read_only,
    };
    // The kubeconfig is read once, so that a change of its context cannot move an open page to another cluster.
    let console = console::Console::new(settings, Box::new(move || kubernetes::client(config.clone())))?;
    output::print(format!("{}\n", console.link()));
    eprintln!("The console runs until Ctrl-C. Whoever has this link acts as you.");
    if !args.no_open {
        tokio::spawn(open(console.link()));
    }
    tokio::select! {
        () = console::serve(console, listener) => {}
        _ = tokio::signal::ctrl_c() => {}
    }
    Ok(true)
}

async fn open(link: String) {
    let usual = if cfg!(target_os = "macos") { "open" } else { "xdg-open" };
    let program = std::env::var_os("BROWSER").filter(|program| !program.is_empty()).unwrap_or(usual.into());
    let mut command = tokio::process::Command::new(program);
    command.arg(link).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
    if !command.status().await.is_ok_and(|status| status.success()) {
        eprintln!("No browser could be opened: open the link yourself.");
    }
}
