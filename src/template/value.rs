//! The values that a template computes with.

use std::borrow::Cow;
use std::cmp::Ordering;

use crate::event::json::{Kind, Node};

#[derive(Clone, Debug)]
pub struct Value<'a> {
    pub data: Data<'a>,
    pub origin: Origin,
}

/// What a template printed: its own text, or the value of an action.
#[derive(Debug)]
pub enum Piece<'t, 'a> {
    Text(&'t str),
    Value(Value<'a>),
}

/// What went into a value. It is passed on through every function.
#[derive(Clone, Copy, Debug, Default)]
pub struct Origin {
    /// An event can influence it, so it is never trusted with a URL's structure.
    pub event: bool,
    /// It is a secret or derived from one, so it is masked in the attempt log.
    pub secret: bool,
}

impl Origin {
    pub const EVENT: Self = Self { event: true, secret: false };

    pub fn and(self, other: Self) -> Self {
        Self { event: self.event || other.event, secret: self.secret || other.secret }
    }
}

#[derive(Clone, Debug)]
pub enum Data<'a> {
    /// A missing field, or `null`.
    Nothing,
    Bool(bool),
    /// A number, as it is spelt.
    Number(Cow<'a, str>),
    Text(Cow<'a, [u8]>, Form),
    /// An array, with its JSON text unless it is a slice of one.
    List(&'a [Node<'a>], Option<&'a str>),
    Object(&'a Node<'a>),
}

/// The escaping that a text has had already, and that its place must not repeat.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    Plain,
    Json,
    Percent,
    Markup,
    Raw,
}

impl<'a> Data<'a> {
    pub fn of(node: &'a Node<'a>) -> Self {
        match &node.kind {
            Kind::Null => Self::Nothing,
            Kind::Bool(flag) => Self::Bool(*flag),
            Kind::Number => Self::Number(node.raw.into()),
            Kind::String(text) => Self::borrowed(text),
            Kind::Array(items) => Self::List(items, Some(node.raw)),
            Kind::Object(_) => Self::Object(node),
        }
    }

    pub fn borrowed(text: &'a str) -> Self {
        Self::Text(text.as_bytes().into(), Form::Plain)
    }

    pub fn owned(text: impl Into<Vec<u8>>) -> Self {
        Self::Text(Cow::Owned(text.into()), Form::Plain)
    }

    pub fn number(number: impl ToString) -> Self {
        Self::Number(number.to_string().into())
    }

    pub fn from(self, origin: Origin) -> Value<'a> {
        Value { data: self, origin }
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Self::Nothing => "nothing",
            Self::Bool(_) => "a boolean",
            Self::Number(_) => "a number",
            Self::Text(..) => "a string",
            Self::List(..) => "an array",
            Self::Object(_) => "an object",
        }
    }

    pub fn form(&self) -> Form {
        if let Self::Text(_, form) = self { *form } else { Form::Plain }
    }

    /// About the length of [`Self::text`], without making it.
    pub fn size(&self) -> usize {
        match self {
            Self::Nothing | Self::Bool(_) => 5,
            Self::Number(spelling) => spelling.len(),
            Self::Text(text, _) => text.len(),
            Self::List(_, Some(raw)) => raw.len(),
            Self::List(items, None) => items.iter().map(|item| item.raw.len() + 16).sum(),
            Self::Object(node) => node.raw.len(),
        }
    }

    pub fn is_true(&self) -> bool {
        match self {
            Self::Nothing => false,
            Self::Bool(flag) => *flag,
            Self::Number(_) => self.float() != Some(0.0),
            Self::Text(text, _) => !text.is_empty(),
            Self::List(items, _) => !items.is_empty(),
            Self::Object(node) => !members(node).is_empty(),
        }
    }

    /// How the value prints: strings bare, nothing as no text, and the rest as JSON.
    pub fn text(&self) -> Cow<'_, [u8]> {
        match self {
            Self::Nothing => Cow::Borrowed(b""),
            Self::Bool(flag) => Cow::Borrowed(if *flag { b"true" } else { b"false" }),
            Self::Number(spelling) => spelling.as_bytes().into(),
            Self::Text(text, _) => Cow::Borrowed(text),
            Self::List(_, Some(raw)) => raw.as_bytes().into(),
            Self::List(items, None) => {
                format!("[{}]", items.iter().map(|item| item.raw).collect::<Vec<_>>().join(",")).into_bytes().into()
            }
            Self::Object(node) => node.raw.as_bytes().into(),
        }
    }

    pub fn string(&self) -> String {
        String::from_utf8_lossy(&self.text()).into_owned()
    }

    pub fn json(&self) -> Cow<'_, [u8]> {
        match self {
            Self::Nothing => Cow::Borrowed(b"null"),
            Self::Text(text, form) if *form != Form::Json => quote(text).into(),
            _ => self.text(),
        }
    }

    pub fn integer(&self) -> Option<i128> {
        let Self::Number(spelling) = self else { return None };
        let whole =
            || self.float().filter(|float| float.fract() == 0.0 && float.abs() < 9e15).map(|float| float as i128);
        spelling.parse().ok().or_else(whole)
    }

    pub fn float(&self) -> Option<f64> {
        if let Self::Number(spelling) = self { spelling.parse().ok() } else { None }
    }

    /// Numbers compare with numbers, and strings with strings. Other pairs have no order.
    pub fn order(&self, other: &Data) -> Option<Ordering> {
        match (self, other) {
            (Self::Text(left, _), Data::Text(right, _)) => Some(left.cmp(right)),
            _ => match (self.integer(), other.integer()) {
                (Some(left), Some(right)) => Some(left.cmp(&right)),
                _ => self.float()?.partial_cmp(&other.float()?),
            },
        }
    }

    pub fn equals(&self, other: &Data) -> bool {
        match self.order(other) {
            Some(order) => order.is_eq(),
            None => self.kind() == other.kind() && self.text() == other.text(),
        }
    }
}

pub fn members<'a>(node: &'a Node<'a>) -> &'a [(Cow<'a, str>, Node<'a>)] {
    if let Kind::Object(fields) = &node.kind { fields } else { &[] }
}

/// A JSON string, quotes included.
pub fn quote(text: &[u8]) -> Vec<u8> {
    serde_json::to_vec(&String::from_utf8_lossy(text)).expect("a string can be written to memory")
}
