//! `hookyard check`.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::Serialize;

use super::output::{self, Output};
use crate::manifest;
use crate::text::count;

#[derive(clap::Args)]
pub struct Args {
    /// Files, folders to search for .yaml, .yml and .json, or - for standard input
    #[arg(required = true, value_name = "FILE")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    output: Output,
}

#[derive(Default, Serialize)]
struct Report {
    triggers: i64,
    errors: Vec<Finding>,
    warnings: Vec<Finding>,
}

#[derive(Serialize)]
struct Finding {
    file: String,
    trigger: Option<String>,
    message: String,
}

pub fn run(args: &Args) -> anyhow::Result<bool> {
    let mut report = Report::default();
    for path in &args.paths {
        for file in files(path, &mut HashSet::new())? {
            check(&file, file == *path, &mut report);
        }
    }
    args.output.print(&report, || {
        let line = |kind: &str, Finding { file, trigger, message }: &Finding| {
            format!("{file}: {}{kind}{message}\n", trigger.as_ref().map(|name| format!("{name}: ")).unwrap_or_default())
        };
        let lines = report
            .warnings
            .iter()
            .map(|finding| line("warning: ", finding))
            .chain(report.errors.iter().map(|finding| line("", finding)));
        format!(
            "{}{} checked, {}\n",
            lines.collect::<String>(),
            count(report.triggers, "trigger"),
            count(report.errors.len() as i64, "error")
        )
    })?;
    Ok(report.errors.is_empty())
}

/// In a folder, a file that cannot be parsed is an error only if it mentions us. Others may be Helm templates or data.
fn check(path: &Path, named: bool, report: &mut Report) {
    let file = if path == Path::new("-") { "standard input".to_owned() } else { path.display().to_string() };
    let finding =
        |trigger: Option<&str>, message| Finding { file: file.clone(), trigger: trigger.map(str::to_owned), message };
    let bytes = match output::read(path) {
        Ok(bytes) => bytes,
        Err(error) => return report.errors.push(finding(None, format!("{error:#}"))),
    };
    let mentions_us = || {
        let text = String::from_utf8_lossy(&bytes).replace('\0', "");
        text.contains("WebhookTrigger") || text.contains("hookyard.dev/v")
    };
    match manifest::triggers_in(&bytes) {
        Err(cause) => report.errors.extend((named || mentions_us()).then(|| finding(None, cause))),
        Ok(documents) => {
            for document in documents {
                let (name, verdict) = (document.value["metadata"]["name"].as_str(), manifest::judge(&document));
                report.triggers += 1;
                report.errors.extend(verdict.errors.into_iter().map(|message| finding(name, message)));
                report.warnings.extend(verdict.warnings.into_iter().map(|message| finding(name, message)));
            }
        }
    }
}

/// The path itself, or the manifests below it in order. Hidden entries are passed over, and links are followed once.
pub fn files(path: &Path, seen: &mut HashSet<PathBuf>) -> anyhow::Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let list = || path.read_dir()?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>();
    let mut entries = if seen.insert(path.canonicalize()?) {
        list().with_context(|| format!("cannot read {}", path.display()))?
    } else {
        Vec::new()
    };
    entries.sort();
    let mut found = Vec::new();
    for entry in
        entries.iter().filter(|entry| !entry.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b".")))
    {
        let is_manifest = entry
            .extension()
            .is_some_and(|extension| ["yaml", "yml", "json"].iter().any(|known| extension.eq_ignore_ascii_case(known)));
        if entry.is_dir() || (is_manifest && entry.is_file()) {
            found.extend(files(entry, seen)?);
        }
    }
    Ok(found)
}
