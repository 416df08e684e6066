//! Writing YAML as Helm's `toYaml` does, except that long lines are not folded.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::LazyLock;

use regex::Regex;

use crate::event::json::{Kind, Node};

/// It is `None` if that is over `limit` bytes.
pub fn write(node: &Node, limit: usize) -> Option<String> {
    let mut writer = Writer { out: String::new(), limit };
    writer.node(node, 0)?;
    Some(writer.out)
}

struct Writer {
    out: String,
    limit: usize,
}

/// Numbers sort by their value, and before letters.
fn sort_key(key: &str) -> Vec<(bool, u128, usize, char)> {
    let characters = Vec::from_iter(key.chars());
    let runs = characters.chunk_by(|one, other| one.is_ascii_digit() && other.is_ascii_digit());
    let part = |run: &[char]| {
        let digits = if run[0].is_ascii_digit() { run.len() } else { 0 };
        (run[0].is_alphabetic(), String::from_iter(run).parse().unwrap_or(0), digits, run[0])
    };
    runs.map(part).collect()
}

fn is_block(node: &Node) -> bool {
    matches!(&node.kind, Kind::Array(items) if !items.is_empty())
        || matches!(&node.kind, Kind::Object(fields) if !fields.is_empty())
}

fn is_printable(character: char) -> bool {
    matches!(character, '\n' | ' '..='~' | '\u{A0}'..='\u{2027}' | '\u{202A}'..='\u{FEFE}' | '\u{FF00}'..='\u{FFFD}')
}

/// Whether it would be read as something else than text.
fn looks_typed(text: &str) -> bool {
    static TIMES: LazyLock<Regex> = LazyLock::new(|| {
        let (date, clock) = ("[0-9]{4}-[0-9]{1,2}-[0-9]{1,2}", r"[0-9]{1,2}:[0-9]{1,2}:[0-9]{1,2}(\.[0-9]+)?");
        let pattern = format!(
            r"^([-+]?[0-9][0-9_]*(:[0-5]?[0-9])+(\.[0-9_]*)?|{date}([Tt]{clock}(Z|[-+][0-9:]{{5}})| {clock})?)$"
        );
        Regex::new(&pattern).expect("the pattern is valid")
    });
    super::yaml::resolve(text).is_none_or(|value| !value.is_string()) || TIMES.is_match(text)
}

fn has_indicator(text: &str) -> bool {
    let spaced = format!("{text} ");
    text.starts_with(|first: char| " #,[]{}&*!|>'\"%@`".contains(first))
        || ["---", "...", "- ", "? "].iter().any(|start| spaced.starts_with(start))
        || [": ", " #"].iter().any(|mark| spaced.contains(mark))
        || text.ends_with(' ')
}

impl Writer {
    fn new_line(&mut self, indent: usize) -> Option<()> {
        if !self.out.ends_with('\n') {
            self.out.push('\n');
        }
        self.out.extend(std::iter::repeat_n(' ', indent));
        (self.out.len() <= self.limit).then_some(())
    }

    fn node(&mut self, node: &Node, indent: usize) -> Option<()> {
        match &node.kind {
            Kind::Array(items) if is_block(node) => {
                for (at, item) in items.iter().enumerate() {
                    if at > 0 {
                        self.new_line(indent)?;
                    }
                    self.out += "- ";
                    self.node(item, indent + 2)?;
                }
            }
            Kind::Object(fields) if is_block(node) => {
                let sorted = BTreeMap::from_iter(fields.iter().map(|(key, value)| ((sort_key(key), key), value)));
                for (at, ((_, key), value)) in sorted.into_iter().enumerate() {
                    if at > 0 {
                        self.new_line(indent)?;
                    }
                    self.flow_text(key);
                    self.out.push(':');
                    let indent = if matches!(value.kind, Kind::Array(_)) { indent } else { indent + 2 };
                    match is_block(value) {
                        true => self.new_line(indent)?,
                        false => self.out.push(' '),
                    }
                    self.node(value, indent)?;
                }
            }
            Kind::Array(_) => self.out += "[]",
            Kind::Object(_) => self.out += "{}",
            Kind::String(text)
                if text.contains('\n') && text.chars().all(is_printable) && !format!("{text}\n").contains(" \n") =>
            {
                self.literal(text, indent.max(2))?;
            }
            Kind::String(text) => self.flow_text(text),
            _ => self.out += node.raw,
        }
        Some(())
    }

    fn literal(&mut self, text: &str, indent: usize) -> Option<()> {
        let ending = match text.strip_suffix('\n') {
            Some(rest) if rest.is_empty() || rest.ends_with('\n') => "+",
            Some(_) => "",
            None => "-",
        };
        let _ = writeln!(self.out, "|{}{ending}", if text.starts_with([' ', '\n']) { "2" } else { "" });
        for line in text.split_inclusive('\n') {
            self.new_line(if line == "\n" { 0 } else { indent })?;
            self.out += line;
        }
        Some(())
    }

    fn flow_text(&mut self, text: &str) {
        let _ = match text {
            _ if looks_typed(text) || text.contains('\n') || !text.chars().all(is_printable) => {
                write!(self.out, "\"{}\"", String::from_iter(text.chars().map(escaped)))
            }
            _ if has_indicator(text) => write!(self.out, "'{}'", text.replace('\'', "''")),
            _ => write!(self.out, "{text}"),
        };
    }
}

fn escaped(character: char) -> String {
    match u32::from(character) {
        0 => "\\0".to_owned(),
        code @ 7..=13 => format!("\\{}", char::from(b"abtnvfr"[code as usize - 7])),
        0x1B => "\\e".to_owned(),
        0x22 | 0x5C => format!("\\{character}"),
        _ if is_printable(character) => character.to_string(),
        code @ ..0x100 => format!("\\x{code:02X}"),
        code @ ..0x1_0000 => format!("\\u{code:04X}"),
        code => format!("\\U{code:08X}"),
    }
}
