//! A watched object, and the time, as `alert.when` sees them.

use cel::Value;
use cel::common::value::{CowVal, Val};
use cel::context::VariableResolver;

use super::variables::{Converted, convert};
use crate::clock::{self, Micros};
use crate::event::json::Node;

pub const NAMES: [&str; 2] = ["object", "now"];

pub struct ObjectVariables<'a> {
    object: &'a str,
    now: Micros,
    /// In the order of `NAMES`, each once it has been read.
    converted: [Converted; 2],
}

impl<'a> ObjectVariables<'a> {
    /// `object` is JSON.
    pub fn new(object: &'a str, now: Micros) -> Self {
        Self { object, now, converted: Default::default() }
    }

    fn timestamp(&self) -> Box<dyn Val> {
        let time = clock::format(self.now).parse().map(Value::Timestamp);
        time.ok().and_then(|time| time.try_into().ok()).unwrap_or_else(|| convert(&Node::NULL))
    }
}

impl VariableResolver for ObjectVariables<'_> {
    fn resolve<'b>(&'b self, variable: &str) -> Option<CowVal<'b, 'b>> {
        let value = match variable {
            "object" => self.converted[0].get_or_init(|| convert(&Node::parse(self.object).unwrap_or(Node::NULL))),
            "now" => self.converted[1].get_or_init(|| self.timestamp()),
            _ => return None,
        };
        Some(CowVal::Borrowed(value.as_ref()))
    }
}
