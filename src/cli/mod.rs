//! The command line, a file to each command.

mod api_client;
mod attempts;
mod check;
mod console;
mod crds;
mod dead_letters;
mod deliveries;
mod kubernetes;
mod kubernetes_proxy;
mod listen;
mod migrate;
mod outcomes;
mod output;
mod port;
mod reader;
mod render;
mod render_answer;
mod render_object;
mod run;
mod send;
mod trigger_requests;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

/// Sends webhooks from Kubernetes, and never loses one.
#[derive(Parser)]
#[command(name = "hookyard", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten, next_help_heading = "Kubernetes")]
    kubernetes: kubernetes::Options,
}

#[derive(Subcommand)]
enum Command {
    /// Run the operator
    #[command(
        after_help = "Example:\n  hookyard run --store /data/hookyard.db --namespace hookyard --egress-allow '*.svc.cluster.local'"
    )]
    Run(Box<run::Args>),
    /// Open the web console: triggers, attempts and dead letters, with your own rights
    #[command(
        after_help = "Examples:\n  hookyard console\n  hookyard console -n shop --read-only --no-open --port 8090"
    )]
    Console(console::Args),
    /// Print the CustomResourceDefinitions
    #[command(after_help = "Example:\n  hookyard crds | kubectl apply -f -")]
    Crds(crds::Args),
    /// Validate the triggers in manifests, with no cluster
    #[command(after_help = "Examples:\n  hookyard check triggers/\n  kustomize build . | hookyard check -")]
    Check(check::Args),
    /// Show the request that a trigger makes of an event, with no cluster
    #[command(
        after_help = "Examples:\n  hookyard render -f trigger.yaml --data event.json\n  echo '{\"id\": 7}' | hookyard render -f trigger.yaml --data - --secret TOKEN=abc -o json\n  hookyard render -f trigger.yaml --object pod.yaml --old-object before.yaml\n  hookyard render -f trigger.yaml --status 200 --body '{\"ok\": false}'"
    )]
    Render(render::Args),
    /// Post an event to the operator
    #[command(
        after_help = "Examples:\n  hookyard send -n shop --service-account app --type order.paid --data '{\"id\": 7}'\n  hookyard send -n shop --token \"$TOKEN\" --type order.paid --data @order.json --id order-7"
    )]
    Send(send::Args),
    /// List a trigger's attempts, or show one whole
    #[command(
        after_help = "Examples:\n  hookyard attempts orders -n shop --failed --since 2h\n  hookyard attempts orders 42 -n shop"
    )]
    Attempts(attempts::Args),
    /// List what a trigger has waiting, why, and when it goes next
    #[command(
        after_help = "Examples:\n  hookyard deliveries orders -n shop\n  hookyard deliveries orders -n shop --event order-7 -o json"
    )]
    Deliveries(deliveries::Args),
    /// Send a test event through a trigger, past its filter
    #[command(
        after_help = "Examples:\n  hookyard test orders -n shop\n  hookyard test orders -n shop --type order.paid --data '{\"id\": 7}'\n  hookyard test rollout-to-slack -n shop --object web"
    )]
    Test(trigger_requests::TestArgs),
    /// End a trigger's pause, and send its waiting retries now
    #[command(after_help = "Example:\n  hookyard retry orders -n shop")]
    Retry(trigger_requests::Args),
    /// Send delivered events again, from a trigger's history
    #[command(
        after_help = "Examples:\n  hookyard resend orders -n shop --since 2h\n  hookyard resend orders -n shop --event order-7"
    )]
    Resend(trigger_requests::ResendArgs),
    /// Make a new signing key for a trigger. The old one also signs for 24 hours
    #[command(after_help = "Example:\n  hookyard rotate-secret orders -n shop")]
    RotateSecret(trigger_requests::Args),
    /// Send dead letters again
    #[command(
        after_help = "Examples:\n  hookyard replay orders-9f3c2a71d04be856 -n shop\n  hookyard replay --all --trigger orders --since 2h -n shop"
    )]
    Replay(dead_letters::Args),
    /// Resolve dead letters unsent
    #[command(
        after_help = "Examples:\n  hookyard discard orders-9f3c2a71d04be856 -n shop\n  hookyard discard --all --reason Rejected -A --yes"
    )]
    Discard(dead_letters::DiscardArgs),
    /// Receive webhooks locally, print them and verify their signatures
    #[command(
        after_help = "Examples:\n  hookyard listen --secret whsec_…\n  hookyard listen --public-key whpk_… --endpoint-id ep_…\n  hookyard listen --listen 127.0.0.1:9001 --status 500"
    )]
    Listen(listen::Args),
    /// Move a stopped SQLite store to PostgreSQL
    #[command(
        after_help = "Example:\n  hookyard migrate --from /data/hookyard.db --to postgres://hookyard@db/hookyard"
    )]
    Migrate(migrate::Args),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(hookyard completion bash)")]
    Completion { shell: clap_complete::Shell },
}

pub fn main() -> ExitCode {
    let program = std::env::args_os().next().map(std::path::PathBuf::from).unwrap_or_default();
    let as_plugin = program.file_stem().is_some_and(|name| name == "kubectl-hookyard");
    let matches = Cli::command().bin_name(if as_plugin { "kubectl hookyard" } else { "hookyard" }).get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    match execute(cli) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Returns whether the command succeeded. If it did not, it has said why.
fn execute(Cli { command, kubernetes }: Cli) -> anyhow::Result<bool> {
    // More would only wait for the store's writer.
    let workers = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(4));
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(workers)
        .thread_stack_size(crate::stack::EVALUATION)
        .enable_all()
        .build()?;
    let blocking =
        |work: Box<dyn FnOnce() -> anyhow::Result<bool> + Send>| runtime.block_on(runtime.spawn_blocking(work))?;
    let result = match command {
        Command::Run(args) => runtime.block_on(run::run(*args, kubernetes)),
        Command::Console(args) => runtime.block_on(console::run(args, kubernetes)),
        Command::Crds(args) => crds::run(&args),
        Command::Check(args) => blocking(Box::new(move || check::run(&args))),
        Command::Render(args) => blocking(Box::new(move || render::run(&args, kubernetes.namespace))),
        Command::Send(args) => runtime.block_on(send::run(args, kubernetes)),
        Command::Attempts(args) => runtime.block_on(attempts::run(args, kubernetes)),
        Command::Deliveries(args) => runtime.block_on(deliveries::run(args, kubernetes)),
        Command::Resend(args) => runtime.block_on(trigger_requests::resend(args, kubernetes)),
        Command::Test(args) => runtime.block_on(trigger_requests::test(args, kubernetes)),
        Command::Retry(args) => runtime.block_on(trigger_requests::retry(args, kubernetes)),
        Command::RotateSecret(args) => runtime.block_on(trigger_requests::rotate(args, kubernetes)),
        Command::Replay(args) => runtime.block_on(dead_letters::replay(args, kubernetes)),
        Command::Discard(args) => runtime.block_on(dead_letters::discard(args, kubernetes)),
        Command::Listen(args) => runtime.block_on(listen::run(args)),
        Command::Migrate(args) => migrate::run(&args),
        Command::Completion { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "hookyard", &mut script);
            output::print(String::from_utf8_lossy(&script));
            Ok(true)
        }
    };
    // A name lookup that hangs must not keep the process alive.
    runtime.shutdown_background();
    result
}
