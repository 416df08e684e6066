//! `hookyard test`, `hookyard retry`, `hookyard resend` and `hookyard rotate-secret`.

use super::outcomes::{self, Waiting};
use super::{kubernetes, output};
use crate::api::{self, RequestStatus, ResendScope, WebhookTrigger};
use crate::client::request::{self, Target};

#[derive(clap::Args)]
pub struct TestArgs {
    /// The trigger's name
    trigger: String,
    /// The event's type [default: a watched object's, or else hookyard.test]
    #[arg(long = "type", value_name = "TYPE")]
    type_: Option<String>,
    /// The data: JSON, @FILE, or - for standard input [default: a watched object, or else {"test":true}]
    #[arg(short, long, allow_hyphen_values = true)]
    data: Option<String>,
    /// The watched object to send: NAME, NAMESPACE/NAME or KIND/NAME [default: one that the trigger watches]
    #[arg(long, conflicts_with = "data", value_name = "NAME")]
    object: Option<String>,
    #[command(flatten)]
    waiting: Waiting,
}

#[derive(clap::Args)]
pub struct Args {
    /// The trigger's name
    trigger: String,
    #[command(flatten)]
    waiting: Waiting,
}

#[derive(clap::Args)]
pub struct ResendArgs {
    /// The trigger's name
    trigger: String,
    /// The events delivered since then, as a duration (2h) or an RFC 3339 instant
    #[arg(long, value_name = "WHEN", required_unless_present = "event")]
    since: Option<String>,
    /// Only those delivered until then [default: now]
    #[arg(long, value_name = "WHEN")]
    until: Option<String>,
    /// The event with this event id or delivery id
    #[arg(long, value_name = "ID")]
    event: Option<String>,
    #[command(flatten)]
    waiting: Waiting,
}

pub async fn resend(args: ResendArgs, kubernetes: kubernetes::Options) -> anyhow::Result<bool> {
    let client = kubernetes.client().await?;
    // The annotation stays on the trigger and in its backups, and must never reach what is delivered later.
    let now = request::present(&client).await?;
    let span = api::span(args.since.as_deref(), args.until.as_deref(), now);
    let span = span.map_err(|cause| anyhow::anyhow!("--{cause}"))?;
    let scope = ResendScope {
        id: Some(request::new_value().into()),
        since: args.since.map(|_| request::instant(*span.start())),
        until: Some(request::instant(now.min(*span.end()))),
        event_id: args.event,
    };
    let (target, value) = (target(&client, &args.trigger), serde_json::to_string(&scope)?);
    let progress = |status: &RequestStatus| eprintln!("{}: {}", target.name, status.message);
    let report = target.request(api::RESEND, &value, &[], args.waiting.timeout, &progress).await;
    outcomes::print(&[report], args.waiting.output)
}

fn target(client: &kube::Client, trigger: &str) -> Target {
    Target::new::<WebhookTrigger>(client, client.default_namespace(), trigger)
}

pub async fn test(args: TestArgs, kubernetes: kubernetes::Options) -> anyhow::Result<bool> {
    let data = args.data.as_deref().map(output::json_argument).transpose()?;
    let event = request::test_event(args.type_.as_deref(), args.object.as_deref(), data.as_deref());
    request(&kubernetes, &args.trigger, api::TEST, &[(api::TEST_EVENT, event)], args.waiting).await
}

pub async fn rotate(args: Args, kubernetes: kubernetes::Options) -> anyhow::Result<bool> {
    request(&kubernetes, &args.trigger, api::ROTATE_SECRET, &[], args.waiting).await
}

pub async fn retry(args: Args, kubernetes: kubernetes::Options) -> anyhow::Result<bool> {
    request(&kubernetes, &args.trigger, api::RETRY_NOW, &[], args.waiting).await
}

async fn request(
    kubernetes: &kubernetes::Options,
    trigger: &str,
    name: &str,
    also: &[(&str, Option<String>)],
    waiting: Waiting,
) -> anyhow::Result<bool> {
    let target = target(&kubernetes.client().await?, trigger);
    let report = target.request(name, &request::new_value(), also, waiting.timeout, &|_| {}).await;
    outcomes::print(&[report], waiting.output)
}
