//! A receiver's answer as CEL sees it.

use std::borrow::Cow;

use cel::common::types::CelInt;
use cel::common::value::{CowVal, Val};
use cel::context::VariableResolver;
use http::{HeaderMap, HeaderName};

use super::variables::{Converted, convert, map, string};
use crate::event::json::{self, Node};

pub const NAMES: [&str; 4] = ["status", "headers", "body", "json"];

pub struct AnswerVariables<'a> {
    status: u16,
    headers: &'a HeaderMap,
    body: &'a [u8],
    /// In the order of `NAMES`, each once it has been read.
    converted: [Converted; 4],
}

impl<'a> AnswerVariables<'a> {
    pub fn new(status: u16, headers: &'a HeaderMap, body: &'a [u8]) -> Self {
        Self { status, headers, body, converted: Default::default() }
    }

    fn header(&self, name: &HeaderName) -> String {
        Vec::from_iter(self.headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes())))
            .join(", ")
    }

    fn text(&self) -> Cow<'a, str> {
        String::from_utf8_lossy(self.body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(self.body))
    }

    fn value(&self, name: &str) -> Box<dyn Val> {
        match name {
            "status" => Box::new(CelInt::from(i64::from(self.status))),
            "headers" => map(self.headers.keys().map(|name| (name.as_str(), string(&self.header(name))))),
            "body" => string(&self.text()),
            // Many receivers call their JSON something else, so the media type plays no part.
            _ => {
                let text = self.text();
                convert(&json::validate(&text).ok().and_then(|()| Node::parse(&text)).unwrap_or(Node::NULL))
            }
        }
    }
}

impl VariableResolver for AnswerVariables<'_> {
    fn resolve<'b>(&'b self, variable: &str) -> Option<CowVal<'b, 'b>> {
        let at = NAMES.iter().position(|name| *name == variable)?;
        Some(CowVal::Borrowed(self.converted[at].get_or_init(|| self.value(variable)).as_ref()))
    }
}
