//! Reading YAML as kubectl does: with YAML 1.1's types and merges, and the last of two equal keys.

use std::collections::{HashMap, HashSet, VecDeque};

use base64::prelude::{BASE64_STANDARD, Engine};
use granit_parser::{ErrorKind, Event, Parser, ScalarStyle, ScanError, Span, StructureStyle, Tag};
use serde_json::{Map, Value};

const MAX_DEPTH: usize = 150;
/// Each takes a pass over the text.
const MAX_TOUCHING_COMMENTS: usize = 16;
const TAB: &str = "a line cannot start with a tab";
const KNOWN_TAGS: [&str; 10] = ["str", "int", "float", "bool", "null", "binary", "timestamp", "merge", "map", "seq"];

#[derive(Clone, Debug, Default)]
pub struct Document {
    pub value: Value,
    pub remarks: Vec<Remark>,
}

/// Something that kubectl takes in silence.
#[derive(Clone, Debug)]
pub struct Remark {
    /// As `.spec.resources[0].kind`.
    pub path: String,
    pub line: usize,
    pub oddity: Oddity,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Oddity {
    /// It is dropped.
    UnknownTag,
    RepeatedKey,
}

/// The first document of a text that starts at this line. Aliases may add so many values, counting 32 bytes as one.
pub fn read(text: &str, first_line: usize, allowance: usize) -> Result<Document, String> {
    let spaced = spaced(text);
    let options = granit_parser::options! { block_scalar_eof_without_line_feed: true, emit_comments: false };
    let mut reader = Reader {
        events: &mut Parser::new_from_str_with_options(&spaced, options),
        first_line,
        line: first_line,
        allowance,
        tabbed: (first_line..).zip(text.lines()).filter(|(_, line)| line.starts_with('\t')).map(|(at, _)| at).collect(),
        open_brackets: 0,
        anchors: HashMap::new(),
        path: String::new(),
        remarks: Vec::new(),
    };
    let value = reader.next().and_then(|event| reader.node(event, 0));
    let value = value.and_then(|value| reader.end().map(|()| value));
    value
        .map_err(|cause| format!("line {}: {cause}", reader.line))
        .map(|value| Document { value, remarks: reader.remarks })
}

/// Puts in the spaces that Go does without: for tabs that start a line, and before the first comments that touch a value.
fn spaced(text: &str) -> String {
    let untabbed = |line: &str| match line.strip_prefix('\t') {
        Some(rest) => format!(" {}", rest.trim_start_matches('\t')),
        None => line.to_owned(),
    };
    let mut text = String::from_iter(text.split_inclusive('\n').map(untabbed));
    let touching = ["\"#", "'#", "]#", "}#"].iter().map(|pair| text.matches(pair).count()).sum::<usize>();
    for _ in 0..touching.min(MAX_TOUCHING_COMMENTS) {
        let error = Parser::new_from_str(&text).find_map(Result::err);
        let error = error.filter(|error| *error.kind() == ErrorKind::CommentNotSeparated);
        let Some(at) = error.and_then(|error| error.marker().byte_offset()) else { break };
        text.insert(text.floor_char_boundary(at), ' ');
    }
    text
}

/// An integer in any base, as Go writes one.
pub fn integer(text: &str) -> Option<i128> {
    let digits = text.strip_prefix(['-', '+']).unwrap_or(text).to_ascii_lowercase();
    let prefixed = [("0x", 16), ("0o", 8), ("0b", 2), ("0", 8)].into_iter().find_map(|(prefix, radix)| {
        Some((digits.strip_prefix(prefix).filter(|rest| prefix != "0" || !rest.is_empty())?, radix))
    });
    let (digits, radix) = prefixed.unwrap_or((&digits, 10));
    let size = i128::from(u64::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'))?);
    Some(if text.starts_with('-') { -size } else { size })
}

/// What a scalar with no quotes stands for. It is `None` for a number that JSON does not have.
pub fn resolve(text: &str) -> Option<Value> {
    let digits = text.replace('_', "");
    let has_digits_only = digits.bytes().all(|byte| byte.is_ascii_digit() || b"+-.eE".contains(&byte));
    let may_be_number = text.starts_with(|first: char| first.is_ascii_digit() || "+-.".contains(first));
    Some(match text {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "y" | "Y" | "yes" | "Yes" | "YES" | "true" | "True" | "TRUE" | "on" | "On" | "ON" => true.into(),
        "n" | "N" | "no" | "No" | "NO" | "false" | "False" | "FALSE" | "off" | "Off" | "OFF" => false.into(),
        ".nan" | ".NaN" | ".NAN" => return None,
        _ if [".inf", ".Inf", ".INF"].contains(&text.strip_prefix(['-', '+']).unwrap_or(text)) => return None,
        _ if !may_be_number => text.into(),
        _ if let Some(number) = integer(&digits).and_then(serde_json::Number::from_i128) => number.into(),
        _ => match digits.parse::<f64>().ok().filter(|number| number.is_finite() && has_digits_only) {
            Some(whole) if whole.fract() == 0.0 && whole.abs() < 9e18 => (whole as i64).into(),
            Some(number) => number.into(),
            None => text.into(),
        },
    })
}

/// How much it is, and how deep it nests.
fn measure(value: &Value) -> (usize, usize) {
    let add = |(size, depth): (usize, usize), (more, below): (usize, usize)| (size + more, depth.max(below + 1));
    match value {
        Value::Array(items) => items.iter().map(measure).fold((1, 0), add),
        Value::Object(fields) => {
            fields.iter().flat_map(|(key, value)| [(1 + key.len() / 32, 0), measure(value)]).fold((1, 0), add)
        }
        other => (1 + other.as_str().map_or(0, str::len) / 32, 0),
    }
}

struct Reader<'a, 'y> {
    events: &'a mut dyn Iterator<Item = Result<(Event<'y>, Span), ScanError>>,
    first_line: usize,
    line: usize,
    allowance: usize,
    /// The lines ahead that start with a tab.
    tabbed: VecDeque<usize>,
    open_brackets: usize,
    anchors: HashMap<usize, Value>,
    path: String,
    remarks: Vec<Remark>,
}

impl<'y> Reader<'_, 'y> {
    /// The next event that starts or ends a value.
    fn next(&mut self) -> Result<Event<'y>, String> {
        loop {
            match self.events.next() {
                None => return Ok(Event::StreamEnd),
                Some(Err(error)) => return Err(self.describe(&error)),
                Some(Ok((event, span))) => {
                    self.line = self.first_line + span.start.line().saturating_sub(1);
                    if event.is_node() || matches!(event, Event::SequenceEnd | Event::MappingEnd) {
                        self.refuse_tabs(&event, span)?;
                        return Ok(event);
                    }
                }
            }
        }
    }

    /// Nothing may follow a document's value.
    fn end(&mut self) -> Result<(), String> {
        match self.events.next() {
            Some(Err(error)) => Err(self.describe(&error)),
            _ => Ok(()),
        }
    }

    fn describe(&mut self, error: &ScanError) -> String {
        self.line = self.first_line + error.marker().line().saturating_sub(1);
        if self.open_brackets == 0 && self.tabbed.contains(&self.line) { TAB.to_owned() } else { error.info() }
    }

    /// Go takes a tab at the start of a line only in brackets or quotes, even if the line is otherwise empty.
    fn refuse_tabs(&mut self, event: &Event, span: Span) -> Result<(), String> {
        let is_quoted = matches!(event, Event::Scalar(_, ScalarStyle::SingleQuoted | ScalarStyle::DoubleQuoted, ..));
        let last_line = self.first_line + span.end.line().saturating_sub(1);
        while let Some(line) = self.tabbed.pop_front_if(|line| *line <= last_line) {
            let is_in_quotes = is_quoted && line > self.line;
            if self.open_brackets == 0 && !is_in_quotes {
                self.line = line;
                return Err(TAB.to_owned());
            }
        }
        match event {
            Event::SequenceStart(StructureStyle::Flow, ..) | Event::MappingStart(StructureStyle::Flow, ..) => {
                self.open_brackets += 1;
            }
            Event::SequenceEnd | Event::MappingEnd => self.open_brackets = self.open_brackets.saturating_sub(1),
            _ => {}
        }
        Ok(())
    }

    fn remark(&mut self, oddity: Oddity) {
        if self.remarks.len() < 1000 {
            self.remarks.push(Remark { path: crate::text::clip(&self.path, 1024).to_owned(), line: self.line, oddity });
        }
    }

    /// Pays for a copy of a value that is to stand at this depth.
    fn allow(&mut self, (size, below): (usize, usize), depth: usize) -> Result<(), String> {
        self.allowance = self.allowance.checked_sub(size).ok_or("aliases make the document too large")?;
        if depth + below > MAX_DEPTH { Err(format!("it nests more than {MAX_DEPTH} deep")) } else { Ok(()) }
    }

    fn node(&mut self, event: Event<'y>, depth: usize) -> Result<Value, String> {
        self.allow((0, 0), depth)?;
        let anchor = event.anchor_id();
        let tag = event.tag().map(|tag: &Tag| {
            let name = tag.suffix_in_namespace("tag:yaml.org,2002:");
            KNOWN_TAGS.into_iter().find(|known| name.as_deref() == Some(known))
        });
        if tag == Some(None) {
            self.remark(Oddity::UnknownTag);
        }
        let value = match event {
            Event::Alias(id) => {
                self.allow(measure(self.anchors.get(&id).ok_or("an alias is inside its own anchor")?), depth)?;
                return Ok(self.anchors[&id].clone());
            }
            // The parser spells a missing value so.
            Event::Scalar(text, ScalarStyle::Plain, _, Some(_)) if text == "~" => scalar("", tag, true)?,
            Event::Scalar(text, style, ..) => scalar(&text, tag, style == ScalarStyle::Plain)?,
            Event::SequenceStart(..) => self.sequence(depth + 1)?,
            Event::MappingStart(..) => self.mapping(depth + 1)?,
            _ => Value::Null,
        };
        if let Some(id) = anchor {
            self.allow(measure(&value), depth)?;
            self.anchors.insert(id, value.clone());
        }
        Ok(value)
    }

    fn sequence(&mut self, depth: usize) -> Result<Value, String> {
        let (mut items, length) = (Vec::new(), self.path.len());
        loop {
            let event = self.next()?;
            if !event.is_node() {
                return Ok(items.into());
            }
            self.path += &format!("[{}]", items.len());
            items.push(self.node(event, depth)?);
            self.path.truncate(length);
        }
    }

    fn mapping(&mut self, depth: usize) -> Result<Value, String> {
        let (mut fields, mut own, length) = (Map::new(), HashSet::new(), self.path.len());
        loop {
            let event = self.next()?;
            if !event.is_node() {
                return Ok(fields.into());
            }
            if event.scalar() == Some(("<<", ScalarStyle::Plain)) {
                let event = self.next()?;
                merge(&mut fields, self.node(event, depth)?)?;
                continue;
            }
            let key = match self.node(event, depth)? {
                Value::String(text) => text,
                key @ (Value::Bool(_) | Value::Number(_)) => key.to_string(),
                _ => return Err("a key must be text. If this is a template, put it in quotes".to_owned()),
            };
            self.path += &format!(".{key}");
            if !own.insert(key.clone()) {
                self.remark(Oddity::RepeatedKey);
            }
            let event = self.next()?;
            fields.insert(key, self.node(event, depth)?);
            self.path.truncate(length);
        }
    }
}

/// A merge overrides the keys before it. Of several maps, the first counts.
fn merge(fields: &mut Map<String, Value>, merged: Value) -> Result<(), String> {
    let maps = if let Value::Array(maps) = merged { maps } else { vec![merged] };
    for map in maps.into_iter().rev() {
        let Value::Object(map) = map else { return Err("<< takes a map, or a list of maps".to_owned()) };
        fields.extend(map);
    }
    Ok(())
}

/// `tag` is `Some(None)` if it is not known.
fn scalar(text: &str, tag: Option<Option<&str>>, is_plain: bool) -> Result<Value, String> {
    let resolved = || resolve(text).ok_or_else(|| format!("JSON has no number {text}"));
    match tag {
        None if is_plain => resolved(),
        Some(Some("binary")) => {
            let bytes = BASE64_STANDARD.decode(text.replace(['\r', '\n'], "")).map_err(|_| "!!binary takes base64")?;
            Ok(String::from_utf8_lossy(&bytes).into())
        }
        Some(Some(tag @ ("int" | "float" | "bool" | "null"))) => match (tag, resolved()?) {
            ("int", Value::Number(number)) if integer(&text.replace('_', "")).is_some() => Ok(number.into()),
            ("float", value @ Value::Number(_)) | ("bool", value @ Value::Bool(_)) | ("null", value @ Value::Null) => {
                Ok(value)
            }
            _ => Err(format!("the value is no !!{tag}")),
        },
        _ => Ok(text.into()),
    }
}
