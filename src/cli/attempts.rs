//! `hookyard attempts`.

use super::api_client;
use super::output::{self, Format, Output};
use super::reader::{self, Narrowing, Reader};
use crate::api::{DeliveryQuerySpec, Question};
use crate::store::AttemptRecord;

#[derive(clap::Args)]
pub struct Args {
    /// The trigger's name
    trigger: String,
    /// An attempt's ID from the list, to show its request and response
    #[arg(conflicts_with = "narrowing")]
    id: Option<i64>,
    #[command(flatten)]
    narrowing: Narrowing,
    /// How many to list, newest first
    #[arg(long, default_value_t = 20)]
    limit: usize,
    #[command(flatten)]
    api: api_client::Options,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args, kubernetes: super::kubernetes::Options) -> anyhow::Result<bool> {
    let reader = Reader::new(&args.api, &kubernetes).await?;
    if args.id.is_some() {
        let spec = DeliveryQuerySpec { attempt: args.id, ..reader::about(&args.trigger, Question::Attempt) };
        let record: AttemptRecord = reader.ask(spec).await?;
        return args.output.print(&record, || whole(&record)).map(|()| true);
    }
    let spec = args.narrowing.spec(&args.trigger, Question::Attempts)?;
    let brief = Some(args.output.format == Format::Text);
    let all = reader.list::<AttemptRecord>(DeliveryQuerySpec { brief, ..spec }, args.limit).await?;
    if all.items.is_empty() && args.output.format == Format::Text {
        eprintln!("No attempts found.");
        return Ok(true);
    }
    let row = |AttemptRecord { id, summary, .. }: &AttemptRecord| {
        let type_ = format!("{}{}", summary.event_type, if summary.test { " (test)" } else { "" });
        [
            id.unwrap_or(0).to_string(),
            summary.time.clone(),
            type_,
            summary.event_id.clone(),
            summary.attempt.to_string(),
            format!("{}ms", summary.duration_ms),
            summary.result(),
        ]
    };
    args.output.print(&all, || {
        output::table(["ID", "TIME", "EVENT TYPE", "EVENT ID", "ATTEMPT", "TOOK", "RESULT"], all.items.iter().map(row))
    })?;
    Ok(true)
}

fn whole(AttemptRecord { summary, request, response, .. }: &AttemptRecord) -> String {
    let body = |text: &str, truncated| if truncated { format!("{text}\n[cut short]") } else { text.to_owned() };
    let mut parts = vec![format!(
        "Attempt {} of delivery {}, at {}: {} after {} ms\n",
        summary.attempt,
        summary.delivery_id,
        summary.time,
        summary.result(),
        summary.duration_ms
    )];
    parts.extend(request.iter().map(|sent| {
        output::message(
            &format!("{} {}", sent.method, sent.url),
            sent.headers.clone(),
            &body(&sent.body, sent.body_truncated),
        )
    }));
    parts.extend(response.iter().map(|answer| {
        output::message(&summary.result(), answer.headers.clone(), &body(&answer.body, answer.body_truncated))
    }));
    parts.join("\n")
}
