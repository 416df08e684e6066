//! `hookyard render`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, anyhow, bail, ensure};
use bytes::Bytes;
use serde::Serialize;

use super::output::{self, Output};
use super::render_answer::{self, Judged};
use super::render_object::{self, Tried};
use crate::alert::Operation;
use crate::delivery::rehearsal::{Rehearsal, mismatch, wire_name};
use crate::event::Event;
use crate::manifest;
use crate::trigger::Trigger;

#[derive(clap::Args)]
pub struct Args {
    /// The trigger's manifest: a file, a folder, or - for standard input
    #[arg(short, long = "filename", value_name = "FILE")]
    file: PathBuf,
    /// Which trigger, if there are several
    #[arg(long)]
    name: Option<String>,
    /// The event's data: a JSON file, - for standard input, or the JSON itself
    #[arg(short, long, allow_hyphen_values = true, value_name = "FILE", required_unless_present_any = ["answer", "objects"])]
    data: Option<String>,
    /// The event's type [default: one that the trigger takes]
    #[arg(long = "type", value_name = "TYPE")]
    type_: Option<String>,
    /// The event's subject
    #[arg(long)]
    subject: Option<String>,
    /// A secret that the templates use. Without SIGNING_SECRET, a stand-in signs
    #[arg(long = "secret", value_name = "KEY=VALUE")]
    secrets: Vec<String>,
    /// What clusterName is in templates
    #[arg(long, default_value = "", hide_default_value = true, value_name = "NAME")]
    cluster_name: String,
    #[command(flatten)]
    objects: render_object::Args,
    #[command(flatten)]
    answer: render_answer::Args,
    #[command(flatten)]
    output: Output,
}

#[derive(Default, Serialize)]
struct Rendered {
    matched: bool,
    /// Why it did not match.
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    /// Whether `alert.when` holds.
    #[serde(skip_serializing_if = "Option::is_none")]
    when: Option<bool>,
    method: Option<String>,
    url: Option<String>,
    headers: Option<BTreeMap<String, String>>,
    body: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    response: Option<Judged>,
}

pub fn run(args: &Args, namespace: Option<String>) -> anyhow::Result<bool> {
    let from_input = usize::from(args.data.as_deref() == Some("-")) + usize::from(args.file.as_os_str() == "-");
    ensure!(from_input + args.objects.reads_of_standard_input() < 2, "only one file can be standard input");
    let mut trigger = load(args)?;
    trigger.namespace = namespace.unwrap_or(trigger.namespace);
    let Tried { event, when } = match (args.objects.try_on(&trigger, args.type_.as_deref())?, &args.data) {
        (Some(tried), _) => tried,
        (None, Some(data)) => {
            let data = output::json_argument(data)?;
            let type_ = args.type_.clone().unwrap_or_else(|| likely_type(&trigger, &data));
            let event = Event::new(uuid::Uuid::new_v4().to_string(), type_, "hookyard render".to_owned(), data);
            Tried { event: Ok(event), when: None }
        }
        (None, None) => {
            let judged = args.answer.judge(&trigger)?;
            args.output.print(&serde_json::json!({"response": judged}), || judged.line())?;
            return Ok(true);
        }
    };
    let event = event.map(|event| Event { subject: args.subject.clone().or(event.subject), ..event });
    let mut rendered = match event.and_then(|event| mismatch(&trigger, &event).map_or(Ok(event), Err)) {
        Ok(event) => Rendered { when, ..render(&trigger, &event, args)? },
        Err(reason) => Rendered { reason: Some(reason), when, ..Rendered::default() },
    };
    if args.answer.is_given() {
        rendered.response = Some(args.answer.judge(&trigger)?);
    }
    args.output.print(&rendered, || {
        let request = match &rendered {
            Rendered { method: Some(method), url: Some(url), headers: Some(headers), body: Some(body), .. } => {
                output::message(&format!("{method} {url}"), headers.clone(), body)
            }
            Rendered { reason, .. } => format!("No match: {}\n", reason.as_deref().unwrap_or_default()),
        };
        let when = when.map_or(String::new(), |holds| format!("alert.when is {holds}\n\n"));
        when + &request + &rendered.response.as_ref().map_or(String::new(), |judged| format!("\n{}", judged.line()))
    })?;
    Ok(true)
}

fn load(args: &Args) -> anyhow::Result<Trigger> {
    let mut found = Vec::new();
    for file in super::check::files(&args.file, &mut Default::default())? {
        let documents =
            manifest::triggers_in(&output::read(&file)?).map_err(|cause| anyhow!("{}: {cause}", file.display()))?;
        found.extend(documents.into_iter().map(|document| {
            (document.value["metadata"]["name"].as_str().unwrap_or_default().to_owned(), file.clone(), document)
        }));
    }
    let names = found.iter().map(|(name, ..)| name.as_str()).collect::<Vec<_>>().join(", ");
    found.retain(|(name, ..)| args.name.as_ref().is_none_or(|wanted| wanted == name));
    let [(name, file, document)] = &found[..] else {
        ensure!(!names.is_empty(), "{} holds no WebhookTrigger", args.file.display());
        bail!("choose one trigger with --name: {} holds {names}", args.file.display());
    };
    let verdict = manifest::judge(document);
    verdict.trigger.ok_or_else(|| anyhow!("{}: {name}: {}", file.display(), verdict.errors.join("\n")))
}

/// For a watched object's data, the type that goes with its kind and operation.
fn likely_type(trigger: &Trigger, data: &str) -> String {
    let data: serde_json::Value = serde_json::from_str(data).unwrap_or_default();
    let watch = trigger.watches.iter().find(|watch| data["object"]["kind"] == watch.kind).or(trigger.watches.first());
    match (watch, serde_json::from_value(data["operation"].clone())) {
        _ if trigger.alert.is_set() && data["operation"] == "Resolved" => Operation::Resolved.event_type().to_owned(),
        (Some(watch), Ok(operation)) => watch.event_type(operation),
        _ => trigger.example_type(),
    }
}

fn render(trigger: &Trigger, event: &Event, args: &Args) -> anyhow::Result<Rendered> {
    let secret = |pair: &String| {
        let (key, value) = pair.split_once('=').context("write --secret KEY=VALUE")?;
        Ok((key.to_owned(), Bytes::copy_from_slice(value.as_bytes())))
    };
    let secrets = args.secrets.iter().map(secret).collect::<anyhow::Result<_>>()?;
    let rehearsal = Rehearsal { trigger, secrets, cluster_name: &args.cluster_name, is_test: false };
    if let Some(key) = rehearsal.missing_secret() {
        bail!("the trigger uses the secret {key:?}: pass --secret {key}=VALUE");
    }
    let request = rehearsal.request(event).map_err(|cause| anyhow!(cause))?;
    let request = request.map_err(|cause| anyhow!("RenderFailed: {cause}"))?;
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Ok(Rendered {
        matched: true,
        reason: None,
        when: None,
        method: Some(request.method.to_string()),
        url: Some(request.url.to_string()),
        headers: Some(request.headers.iter().map(|(name, value)| (wire_name(name), text(value.as_bytes()))).collect()),
        body: Some(text(&request.body)),
        response: None,
    })
}
