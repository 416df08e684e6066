//! `hookyard deliveries`.

use super::api_client;
use super::output::{self, Format, Output};
use super::reader::{Narrowing, Reader};
use crate::api::Question;
use crate::query::WaitingDelivery;

#[derive(clap::Args)]
pub struct Args {
    /// The trigger's name
    trigger: String,
    #[command(flatten)]
    narrowing: Narrowing,
    /// How many to list, in the order that they are due
    #[arg(long, default_value_t = 20)]
    limit: usize,
    #[command(flatten)]
    api: api_client::Options,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args, kubernetes: super::kubernetes::Options) -> anyhow::Result<bool> {
    let spec = args.narrowing.spec(&args.trigger, Question::Deliveries)?;
    let all = Reader::new(&args.api, &kubernetes).await?.list::<WaitingDelivery>(spec, args.limit).await?;
    let is_text = args.output.format == Format::Text;
    if all.items.is_empty() && is_text {
        eprintln!("No waiting deliveries found.");
        return Ok(true);
    }
    let row = |waiting: &WaitingDelivery| {
        [
            waiting.delivery_id.clone(),
            format!("{}{}", waiting.event_type, if waiting.test { " (test)" } else { "" }),
            waiting.event_id.clone(),
            waiting.attempts.to_string(),
            format!("{:?}", waiting.reason),
            waiting.next_attempt.clone().unwrap_or("-".to_owned()),
            waiting.last_result.clone().unwrap_or("-".to_owned()),
        ]
    };
    let heading = ["DELIVERY ID", "EVENT TYPE", "EVENT ID", "ATTEMPTS", "REASON", "NEXT ATTEMPT", "LAST RESULT"];
    args.output.print(&all, || output::table(heading, all.items.iter().map(row)))?;
    if all.next.is_some() && is_text {
        eprintln!("More are waiting: raise --limit.");
    }
    Ok(true)
}
