//! `hookyard test`, `hookyard retry` and `hookyard rotate-secret`.

use super::annotate::{self, Target, Waiting};
use super::{kubernetes, output};
use crate::api::{self, WebhookTrigger};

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

pub async fn test(args: TestArgs, kubernetes: kubernetes::Options) -> anyhow::Result<bool> {
    // The data goes in as text, so that it keeps its spelling.
    let data =
        args.data.as_deref().map(output::json_argument).transpose()?.map(|data| format!("\"data\":{}", data.trim()));
    let texts = [("type", args.type_), ("object", args.object)].into_iter();
    let texts = texts.filter_map(|(name, text)| Some(format!("\"{name}\":{}", serde_json::Value::from(text?))));
    let fields: Vec<String> = texts.chain(data).collect();
    let event = (!fields.is_empty()).then(|| format!("{{{}}}", fields.join(",")));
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
    let client = kubernetes.client().await?;
    let target = Target::new::<WebhookTrigger>(&client, client.default_namespace(), trigger);
    annotate::print(&[target.request(name, &annotate::new_value(), also, waiting.timeout, false).await], waiting.output)
}
