//! An event as CEL sees it. It is converted once, however many filters read it.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::OnceLock;

use cel::common::types::{CelBool, CelDouble, CelInt, CelList, CelMap, CelMapKey, CelNull, CelString, CelUInt};
use cel::common::value::{CowVal, Val};
use cel::context::VariableResolver;

use crate::event::Event;
use crate::event::json::{self, Kind, Node};

pub const NAMES: [&str; 5] = ["data", "event", "object", "oldObject", "operation"];

/// An object with more fields than this is converted whole, so that finding a field never takes long.
const MAX_LAZY_FIELDS: usize = 64;

pub(super) type Converted = OnceLock<Box<dyn Val>>;

pub struct Variables<'a> {
    event: &'a Event,
    /// The data's fields, each converted when it is first read. Most filters read a few, and converting is their main cost.
    fields: OnceLock<Vec<(Cow<'a, str>, &'a str, Converted)>>,
    data: Converted,
    attributes: Converted,
}

impl<'a> Variables<'a> {
    pub fn new(event: &'a Event) -> Self {
        Self { event, fields: OnceLock::new(), data: OnceLock::new(), attributes: OnceLock::new() }
    }

    fn field(&self, name: &str) -> Option<&(dyn Val + 'static)> {
        let fields = self.fields.get_or_init(|| {
            let found =
                std::str::from_utf8(&self.event.data).ok().filter(|_| self.event.is_json()).and_then(json::fields);
            let few = found.filter(|fields| fields.len() <= MAX_LAZY_FIELDS).unwrap_or_default();
            few.into_iter().map(|(key, text)| (key, text, OnceLock::new())).collect()
        });
        let (_, text, converted) = fields.iter().rev().find(|(key, ..)| key == name)?;
        Some(converted.get_or_init(|| convert(&Node::parse(text).unwrap_or(Node::NULL))).as_ref())
    }

    fn attributes(&self) -> Box<dyn Val> {
        map(self.event.attributes().map(|(name, value)| (name, string(value))))
    }
}

impl VariableResolver for Variables<'_> {
    fn resolve<'b>(&'b self, variable: &str) -> Option<CowVal<'b, 'b>> {
        let value: &dyn Val = match variable {
            "data" => self.data.get_or_init(|| convert(&self.event.tree())).as_ref(),
            "event" => self.attributes.get_or_init(|| self.attributes()).as_ref(),
            "object" | "oldObject" | "operation" => {
                self.event.is_watched().then(|| self.field(variable)).flatten().unwrap_or(&CelNull)
            }
            // For `data.a.b`, CEL asks for that whole name, then for `data.a`, and only then for `data`.
            _ => self.field(variable.strip_prefix("data.").filter(|name| !name.contains('.'))?)?,
        };
        Some(CowVal::Borrowed(value))
    }
}

/// Whole numbers become `int` wherever they fit, so that `data.n + 1` works.
pub(super) fn convert(node: &Node) -> Box<dyn Val> {
    match &node.kind {
        Kind::Null => Box::new(CelNull),
        Kind::Bool(flag) => Box::new(CelBool::from(*flag)),
        Kind::String(text) => string(text),
        Kind::Array(items) => Box::new(CelList::from(items.iter().map(convert).collect::<Vec<_>>())),
        Kind::Object(fields) => map(fields.iter().map(|(key, value)| (key.as_ref(), convert(value)))),
        Kind::Number => match (node.raw.parse::<i64>(), node.raw.parse::<u64>()) {
            (Ok(number), _) => Box::new(CelInt::from(number)),
            (_, Ok(number)) => Box::new(CelUInt::from(number)),
            _ => Box::new(CelDouble::from(node.raw.parse().unwrap_or(f64::NAN))),
        },
    }
}

pub(super) fn string(text: &str) -> Box<dyn Val> {
    Box::new(CelString::from(text.to_owned()))
}

pub(super) fn map<'k>(fields: impl Iterator<Item = (&'k str, Box<dyn Val>)>) -> Box<dyn Val> {
    let fields: HashMap<_, _> = fields.map(|(key, value)| (CelMapKey::from(key.to_owned()), value)).collect();
    Box::new(CelMap::from(fields))
}
