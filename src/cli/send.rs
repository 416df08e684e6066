//! `hookyard send`.

use super::api_client::{self, ApiClient};
use super::output::{self, Output};
use crate::store::Accepted;

#[derive(clap::Args)]
pub struct Args {
    /// The event's type
    #[arg(long = "type", value_name = "TYPE")]
    type_: String,
    /// The data: JSON, @FILE, or - for standard input
    #[arg(short, long, default_value = "{}", allow_hyphen_values = true)]
    data: String,
    /// The event's subject. Events that share one arrive in order
    #[arg(long)]
    subject: Option<String>,
    /// The event's id. The same one again within 24 hours is a duplicate
    #[arg(long)]
    id: Option<String>,
    #[command(flatten)]
    api: api_client::Options,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args, kubernetes: super::kubernetes::Options) -> anyhow::Result<bool> {
    let data = output::json_argument(&args.data)?;
    let client = ApiClient::new(&args.api, &kubernetes).await?;
    let mut request =
        client.request(http::Method::POST, &["events"], &[("type", Some(args.type_)), ("subject", args.subject)]);
    if let Some(id) = args.id {
        request = request.header("idempotency-key", id);
    }
    let answer: Accepted = client.send(request.header("content-type", "application/json").body(data)).await?;
    let counts = [answer.accepted, answer.duplicates, answer.deliveries].map(|count| count.to_string());
    args.output.print(&answer, || output::table(["ACCEPTED", "DUPLICATES", "DELIVERIES"], [counts]))?;
    if answer.accepted > 0 && answer.deliveries == 0 {
        eprintln!("No trigger matched: compare the type with their eventTypes, and the data with their filters.");
    }
    Ok(true)
}
