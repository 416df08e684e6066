//! `hookyard replay` and `hookyard discard`.

use std::collections::BTreeSet;
use std::io::Write;

use anyhow::{bail, ensure};
use futures::StreamExt;
use kube::api::ListParams;
use kube::{Client, ResourceExt};

use super::kubernetes;
use super::outcomes::{self, Waiting};
use crate::api::{self, BulkScope, FailedDelivery, FailureReason, RequestOutcome, RequestStatus, WebhookTrigger};
use crate::client::request::{self, Report, Target};
use crate::cluster::{self, Scope};

const REQUESTS_AT_ONCE: usize = 16;

#[derive(clap::Args)]
pub struct Args {
    /// The FailedDeliveries' names
    #[arg(required_unless_present = "all", conflicts_with_all = ["all", "all_namespaces", "trigger", "reason", "since", "until"])]
    names: Vec<String>,
    /// Every pending dead letter, also those that wait in the store
    #[arg(long)]
    all: bool,
    /// With --all: in every namespace
    #[arg(short = 'A', long)]
    all_namespaces: bool,
    /// With --all: only this trigger's
    #[arg(long)]
    trigger: Option<String>,
    /// With --all: only those given up for this reason
    #[arg(long, ignore_case = true)]
    reason: Option<FailureReason>,
    /// With --all: only those given up since then, as a duration (2h) or an RFC 3339 instant
    #[arg(long, value_name = "WHEN")]
    since: Option<String>,
    /// With --all: only those given up until then [default: now]
    #[arg(long, value_name = "WHEN")]
    until: Option<String>,
    #[command(flatten)]
    waiting: Waiting,
}

#[derive(clap::Args)]
pub struct DiscardArgs {
    #[command(flatten)]
    args: Args,
    /// With --all: do not ask first
    #[arg(short, long)]
    yes: bool,
}

/// Triggers that get one bulk request each, and FailedDeliveries that get one of their own.
#[derive(Default)]
struct Selection {
    triggers: Vec<Target>,
    objects: Vec<Target>,
    scope: BulkScope,
}

pub async fn replay(args: Args, kubernetes: kubernetes::Options) -> anyhow::Result<bool> {
    let selection = select(&args, &kubernetes.client().await?).await?;
    outcomes::print(&selection.request(api::REPLAY_ALL, api::REPLAY, args.waiting).await, args.waiting.output)
}

pub async fn discard(DiscardArgs { args, yes }: DiscardArgs, kubernetes: kubernetes::Options) -> anyhow::Result<bool> {
    let selection = select(&args, &kubernetes.client().await?).await?;
    if args.all && !yes {
        let count = selection.count(args.waiting).await?;
        if count == 0 {
            return outcomes::print(&[], args.waiting.output);
        }
        eprint!("This drops {} for good. Go on? [y/N] ", crate::text::count(count, "dead letter"));
        std::io::stderr().flush()?;
        let answer = std::io::stdin().lines().next().transpose()?.unwrap_or_default();
        ensure!(
            ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()),
            "nothing was discarded: answer y, or pass --yes"
        );
    }
    outcomes::print(&selection.request(api::DISCARD_ALL, api::DISCARD, args.waiting).await, args.waiting.output)
}

async fn select(args: &Args, client: &Client) -> anyhow::Result<Selection> {
    let namespace = client.default_namespace();
    if !args.all {
        let objects = args.names.iter().map(|name| Target::new::<FailedDelivery>(client, namespace, name)).collect();
        return Ok(Selection { objects, ..Selection::default() });
    }
    // The annotation stays on the trigger and in its backups, and must never reach what fails later.
    let now = request::present(client).await?;
    let span = api::span(args.since.as_deref(), args.until.as_deref(), now);
    let span = span.map_err(|cause| anyhow::anyhow!("--{cause}"))?;
    let until = Some(request::instant(now.min(*span.end())));
    let scope = BulkScope { reason: args.reason, since: args.since.clone(), until, ..BulkScope::default() };
    let place = if args.all_namespaces { Scope::All } else { Scope::Namespace(namespace.to_owned()) };

    let by_name = ListParams {
        field_selector: args.trigger.as_ref().map(|name| format!("metadata.name={name}")),
        ..ListParams::default()
    };
    let triggers = cluster::call(place.api::<WebhookTrigger>(client).list(&by_name)).await?.items;
    let key = |trigger: &WebhookTrigger| (trigger.namespace().unwrap_or_default(), trigger.name_any());
    let live: BTreeSet<_> = triggers.iter().map(key).collect();
    // The status can be 2 s behind, so a trigger that was asked for by name, or is at work, is not judged by it.
    let may_have_letters = |trigger: &&WebhookTrigger| {
        let status = trigger.status.clone().unwrap_or_default();
        args.trigger.is_some()
            || status.dead_letters.is_some_and(|letters| letters.pending > 0)
            || status.deliveries.is_some_and(|counts| counts.pending > 0)
    };
    let mut wanted: BTreeSet<_> = triggers.iter().filter(may_have_letters).map(key).collect();

    let mut selection = Selection { scope, ..Selection::default() };
    let of_trigger = args.trigger.as_ref().map(|name| format!(",spec.triggerName={name}")).unwrap_or_default();
    let mut params = ListParams::default().fields(&format!("status.phase=Pending{of_trigger}")).limit(200);
    loop {
        let page = cluster::call(place.api::<FailedDelivery>(client).list(&params)).await?;
        for object in page.items {
            let trigger = (object.namespace().unwrap_or_default(), object.spec.trigger_name.clone());
            let status = object.status.clone().unwrap_or_default();
            let failed_at = status
                .failed_time
                .and_then(|time| time.parse::<jiff::Timestamp>().ok())
                .map_or(0, |time| time.as_microsecond());
            if live.contains(&trigger) {
                wanted.insert(trigger);
            } else if span.contains(&failed_at) && args.reason.is_none_or(|reason| status.reason == Some(reason)) {
                selection.objects.push(Target::new::<FailedDelivery>(client, &trigger.0, &object.name_any()));
            }
        }
        params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
        if params.continue_token.is_none() {
            break;
        }
    }
    selection.triggers =
        wanted.iter().map(|(namespace, name)| Target::new::<WebhookTrigger>(client, namespace, name)).collect();
    if let (Some(name), true) = (&args.trigger, selection.triggers.is_empty() && selection.objects.is_empty()) {
        bail!("there is no trigger {name:?} here, and no FailedDelivery of one: is the namespace right?");
    }
    Ok(selection)
}

impl Selection {
    async fn ask_triggers(&self, request: &str, dry_run: bool, waiting: Waiting) -> Vec<Report> {
        let scope = BulkScope { id: Some(request::new_value().into()), dry_run, ..self.scope.clone() };
        let value = serde_json::json!(scope).to_string();
        let requests = self.triggers.iter().map(async |target| {
            let progress = |status: &RequestStatus| {
                if !dry_run {
                    eprintln!("{}: {} so far", target.name, status.message);
                }
            };
            target.request(request, &value, &[], waiting.timeout, &progress).await
        });
        futures::stream::iter(requests).buffered(REQUESTS_AT_ONCE).collect().await
    }

    /// Only the operator can count the dead letters that wait in the store.
    async fn count(&self, waiting: Waiting) -> anyhow::Result<i64> {
        let mut count = self.objects.len() as i64;
        for Report { name, status, .. } in self.ask_triggers(api::DISCARD_ALL, true, waiting).await {
            ensure!(
                status.outcome == RequestOutcome::Succeeded,
                "cannot count the dead letters of {name}: {}",
                status.message
            );
            count += status.count.unwrap_or(0);
        }
        Ok(count)
    }

    async fn request(&self, bulk: &str, single: &str, waiting: Waiting) -> Vec<Report> {
        let mut reports = self.ask_triggers(bulk, false, waiting).await;
        let (value, total) = (request::new_value(), self.objects.len());
        let requests = self.objects.iter().map(|target| target.request(single, &value, &[], waiting.timeout, &|_| {}));
        let mut ending = futures::stream::iter(requests).buffered(REQUESTS_AT_ONCE).enumerate();
        while let Some((index, report)) = ending.next().await {
            if (index + 1) % 50 == 0 {
                eprintln!("{} of {total} done", index + 1);
            }
            reports.push(report);
        }
        reports
    }
}
