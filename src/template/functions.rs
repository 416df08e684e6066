//! Every name that a template can use, in one table.

use std::cmp::Ordering;
use std::ops::RangeInclusive;

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256, Sha512};

use super::call::{Answer, Call};
use super::place::escape;
use super::value::{Data, Form, Origin, Value};
use super::{Scope, date, helpers, printf};
use crate::event;
use crate::event::json::Node;

pub const GLOBALS: [&str; 2] = ["dateISO", "dateUnix"];

pub struct Function {
    pub name: &'static str,
    pub usage: &'static str,
    pub arity: RangeInclusive<usize>,
    /// Whether the result depends only on the arguments and the trigger's Secrets.
    pub fixed: bool,
    /// Whether the result is derived from a key.
    keyed: bool,
    run: Run,
}

type Run = for<'a, 's> fn(&Call<'a, 's>) -> Answer<'a>;

const ANY: usize = usize::MAX;

const fn helper(name: &'static str, usage: &'static str, arity: RangeInclusive<usize>, run: Run) -> Function {
    Function { name, usage, arity, fixed: true, keyed: false, run }
}

const fn attribute(name: &'static str, run: Run) -> Function {
    Function { fixed: false, ..helper(name, name, 0..=0, run) }
}

const fn keyed(name: &'static str, usage: &'static str, arity: RangeInclusive<usize>, run: Run) -> Function {
    Function { fixed: false, keyed: true, ..helper(name, usage, arity, run) }
}

pub static FUNCTIONS: &[Function] = &[
    attribute("eventId", |call| Ok(Data::borrowed(&call.scope.event.id))),
    attribute("eventType", |call| Ok(Data::borrowed(&call.scope.event.type_))),
    attribute("eventSource", |call| Ok(Data::borrowed(&call.scope.event.source))),
    attribute("eventSubject", |call| Ok(call.scope.event.subject.as_deref().map_or(Data::Nothing, Data::borrowed))),
    attribute("createdAt", |call| Ok(Data::borrowed(&call.scope.event.time))),
    attribute("eventData", |call| Ok(data(call.scope))),
    attribute("resource", |call| {
        helpers::field(
            &data(call.scope),
            if call.scope.event.is_watched() { "object" } else { "resource" },
            call.budget,
        )
    }),
    attribute("changes", changes),
    attribute("clusterName", |call| Ok(Data::borrowed(call.scope.cluster_name))),
    attribute("userId", |call| Ok(Data::borrowed(call.scope.namespace))),
    attribute("deliveryId", |call| Ok(Data::borrowed(call.scope.delivery_id))),
    attribute("attempt", |call| Ok(Data::number(call.scope.attempt))),
    attribute("timestamp", |call| Ok(Data::number(call.scope.timestamp))),
    attribute("body", |call| Ok(Data::Text(call.scope.body.into(), Form::Plain))),
    Function { fixed: true, ..keyed("secret", "secret \"KEY\"", 1..=1, secret) },
    keyed("hmac_sha256", "hmac_sha256 \"KEY\" [text]", 1..=2, hmac::<Hmac<Sha256>>),
    keyed("hmac_sha512", "hmac_sha512 \"KEY\" [text]", 1..=2, hmac::<Hmac<Sha512>>),
    keyed("jwt", "jwt", 0..=0, |call| {
        call.budget.steps(1000)?;
        (call.scope.jwt)().map(Data::owned)
    }),
    helper("sha256", "sha256 text", 1..=1, |call| Ok(Data::owned(hex::encode(Sha256::digest(call.text(0)?))))),
    helper("toJson", "toJson value", 1..=1, |call| {
        call.budget.bytes(call.at(0).size())?;
        Ok(Data::Text(call.at(0).json().into_owned().into(), Form::Json))
    }),
    helper("raw", "raw text", 1..=1, |call| Ok(Data::Text(call.text(0)?.into(), Form::Raw))),
    helper("default", "default fallback value", 2..=2, |call| Ok(call.at(usize::from(call.at(1).is_true())).clone())),
    helper("upper", "upper text", 1..=1, |call| Ok(Data::owned(call.string(0)?.to_uppercase()))),
    helper("lower", "lower text", 1..=1, |call| Ok(Data::owned(call.string(0)?.to_lowercase()))),
    helper("trim", "trim text", 1..=1, |call| Ok(Data::owned(call.string(0)?.trim()))),
    helper("trunc", "trunc length text", 2..=2, helpers::trunc),
    helper("replace", "replace old new text", 3..=3, helpers::replace),
    helper("join", "join separator list", 2..=2, helpers::join),
    helper("b64enc", "b64enc text", 1..=1, |call| Ok(Data::owned(BASE64_STANDARD.encode(call.text(0)?)))),
    helper("b64dec", "b64dec text", 1..=1, helpers::b64dec),
    helper("date", "date layout time", 2..=2, date::format),
    // An argument that decides `and` or `or` ends the call before it gets here.
    helper("and", "and a b …", 1..=ANY, |call| Ok(call.at(call.values.len() - 1).clone())),
    helper("or", "or a b …", 1..=ANY, |call| Ok(call.at(call.values.len() - 1).clone())),
    helper("not", "not value", 1..=1, |call| Ok(Data::Bool(!call.at(0).is_true()))),
    helper("eq", "eq a b …", 2..=ANY, |call| equal(call).map(Data::Bool)),
    helper("ne", "ne a b", 2..=2, |call| equal(call).map(|equal| Data::Bool(!equal))),
    helper("lt", "lt a b", 2..=2, |call| compare(call, Ordering::is_lt)),
    helper("le", "le a b", 2..=2, |call| compare(call, Ordering::is_le)),
    helper("gt", "gt a b", 2..=2, |call| compare(call, Ordering::is_gt)),
    helper("ge", "ge a b", 2..=2, |call| compare(call, Ordering::is_ge)),
    helper("len", "len value", 1..=1, helpers::len),
    helper("index", "index value key …", 1..=ANY, helpers::index),
    helper("slice", "slice value [from [to]]", 1..=3, helpers::slice),
    helper("print", "print value …", 0..=ANY, |call| printf::print(call, false).map(Data::owned)),
    helper("println", "println value …", 0..=ANY, |call| printf::print(call, true).map(Data::owned)),
    helper("printf", "printf format value …", 1..=ANY, printf::printf),
    helper("html", "html text", 1..=ANY, |call| {
        Ok(Data::Text(escape::markup(&printf::print(call, false)?).into(), Form::Markup))
    }),
    helper("js", "js text", 1..=ANY, |call| Ok(Data::owned(escape::script(&printf::print(call, false)?)))),
    helper("urlquery", "urlquery text", 1..=ANY, |call| {
        Ok(Data::Text(escape::percent(&printf::print(call, false)?).into(), Form::Percent))
    }),
];

pub fn find(name: &str) -> Option<&'static Function> {
    FUNCTIONS.iter().find(|function| function.name == name)
}

pub fn call<'a>(name: &str, call: Call<'a, '_>) -> Result<Value<'a>, String> {
    let function = find(name).filter(|function| function.arity.contains(&call.values.len())).ok_or("a bad call")?;
    let own =
        Origin { event: !function.fixed, secret: function.keyed || (name == "body" && call.scope.body_is_secret) };
    let origin = call.values.iter().fold(own, |origin, value| origin.and(value.origin));
    let data = (function.run)(&call).map_err(|cause| format!("{name}: {cause}"))?;
    let made = matches!(data, Data::Text(std::borrow::Cow::Owned(_), _) | Data::Number(_));
    call.budget.bytes(if made { data.size() } else { 0 })?;
    Ok(data.from(origin))
}

/// The event's data. Data that is not JSON is a string of its very bytes.
pub fn data<'a>(scope: &Scope<'a>) -> Data<'a> {
    if !scope.event.is_json() && !scope.event.data.is_empty() {
        return Data::Text(scope.event.data[..].into(), Form::Plain);
    }
    Data::of(tree(scope))
}

fn tree<'a>(scope: &Scope<'a>) -> &'a Node<'a> {
    scope.parsed.data.get_or_init(|| scope.event.tree())
}

fn changes<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let (parsed, data) = (call.scope.parsed, Some(call.scope).filter(|scope| scope.event.is_watched()).map(tree));
    let text = parsed.changes_text.get_or_init(|| {
        match data.and_then(|data| data.field("oldObject").zip(data.field("object"))) {
            Some((old, new)) if old.raw != "null" => {
                event::changes::between(old, new, &|bytes| call.budget.bytes(bytes))
            }
            _ => Ok("[]".to_owned()),
        }
    });
    let text = text.as_ref().map_err(String::clone)?;
    Ok(Data::of(parsed.changes.get_or_init(|| Node::parse(text).unwrap_or(Node::NULL))))
}

pub fn global<'a>(name: &str, scope: &Scope<'a>) -> Value<'a> {
    let data = match (name, scope.event.time.parse::<jiff::Timestamp>()) {
        ("dateISO", Ok(time)) => Data::owned(format!("{time:.3}")),
        ("dateUnix", Ok(time)) => Data::number(time.as_second()),
        _ => Data::Nothing,
    };
    data.from(Origin::EVENT)
}

fn secret<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let mut value = call.key()?;
    while let (false, [rest @ .., b'\n' | b'\r']) = (call.place.is_body(), value) {
        value = rest;
    }
    Ok(Data::Text(value.into(), Form::Plain))
}

fn hmac<'a, M: Mac + KeyInit>(call: &Call<'a, '_>) -> Answer<'a> {
    let key = call.key()?;
    let mut mac = <M as KeyInit>::new_from_slice(key).map_err(|error| error.to_string())?;
    if call.values.len() > 1 {
        call.budget.bytes(key.len() + 1024)?;
        mac.update(&call.text(1)?);
    } else {
        call.budget.bytes(key.len() + 1024 + call.scope.body.len())?;
        mac.update(call.scope.body);
    }
    Ok(Data::owned(hex::encode(mac.finalize().into_bytes())))
}

fn equal(call: &Call) -> Result<bool, String> {
    let first = call.at(0);
    call.budget.bytes(call.values[1..].iter().map(|other| other.data.size() + first.size()).sum())?;
    Ok(call.values[1..].iter().any(|other| first.equals(&other.data)))
}

/// A comparison with a missing field is false.
fn compare<'a>(call: &Call<'a, '_>, holds: fn(Ordering) -> bool) -> Answer<'a> {
    let (left, right) = (call.at(0), call.at(1));
    call.budget.bytes(left.size() + right.size())?;
    match left.order(right) {
        Some(order) => Ok(Data::Bool(holds(order))),
        None if matches!(left, Data::Nothing) || matches!(right, Data::Nothing) => Ok(Data::Bool(false)),
        None => Err(format!("cannot compare {} with {}", left.kind(), right.kind())),
    }
}
