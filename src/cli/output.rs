//! Printing, and reading what the user passes in.

use std::io::{Read, Write};

use anyhow::Context;

const MAX_INPUT_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    #[value(alias = "table", alias = "wide")]
    Text,
    Json,
}

#[derive(Clone, Copy, clap::Args)]
pub struct Output {
    /// How to print the result
    #[arg(short = 'o', long = "output", default_value = "text", value_name = "FORMAT")]
    pub format: Format,
}

impl Output {
    pub fn print(self, value: &impl serde::Serialize, text: impl FnOnce() -> String) -> anyhow::Result<()> {
        print(if self.format == Format::Json {
            serde_json::to_string_pretty(value)? + "\n"
        } else {
            harmless(&text())
        });
        Ok(())
    }
}

/// A closed pipe, as after `| head`, is no error.
pub fn print(text: impl AsRef<str>) {
    let _ = std::io::stdout().write_all(text.as_ref().as_bytes());
}

/// Without the control characters through which an event or a receiver could steer the terminal.
pub fn harmless(text: &str) -> String {
    text.replace("\r\n", "\n")
        .replace(|character: char| character.is_control() && !"\n\t".contains(character), "\u{FFFD}")
}

/// Columns as kubectl prints them.
pub fn table<const N: usize>(heading: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<[String; N]> = std::iter::once(heading.map(str::to_owned)).chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells: Vec<String> =
            row.iter().zip(widths).map(|(cell, width)| format!("{:width$}", cell.replace('\n', " "))).collect();
        cells.join("   ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

/// A first line, headers and a body, as HTTP writes them.
pub fn message(
    first: &str,
    headers: impl IntoIterator<Item = (impl std::fmt::Display, impl AsRef<[u8]>)>,
    body: &str,
) -> String {
    let headers: String = headers
        .into_iter()
        .map(|(name, value)| format!("{name}: {}\n", String::from_utf8_lossy(value.as_ref())))
        .collect();
    format!("{first}\n{headers}\n{body}{}", if body.is_empty() || body.ends_with('\n') { "" } else { "\n" })
}

/// A file, or for `-` standard input.
pub fn read(path: &std::path::Path) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = match path.to_str() {
        Some("-") => std::io::stdin().take(MAX_INPUT_BYTES + 1).read_to_end(&mut bytes),
        _ => std::fs::File::open(path).and_then(|file| file.take(MAX_INPUT_BYTES + 1).read_to_end(&mut bytes)),
    };
    read.with_context(|| format!("cannot read {}", path.display()))?;
    anyhow::ensure!(bytes.len() as u64 <= MAX_INPUT_BYTES, "{} is over 64 MiB", path.display());
    Ok(bytes)
}

/// The JSON of a `--data` flag: the text itself, a file with or without `@`, or `-` for standard input.
pub fn json_argument(argument: &str) -> anyhow::Result<String> {
    let is_literal = argument.trim_start().starts_with(['{', '[', '"'])
        || crate::event::json::check_syntax(argument.as_bytes()).is_ok();
    let (origin, bytes) = match argument.strip_prefix('@').or((!is_literal).then_some(argument)) {
        Some(path) => (path, read(path.as_ref())?),
        None => ("--data", argument.into()),
    };
    let text = crate::text::decode(&bytes, None)
        .and_then(|text| crate::event::json::validate(&text).map(|()| text.into_owned()));
    text.map_err(|cause| anyhow::anyhow!("{origin}: {cause}"))
}
