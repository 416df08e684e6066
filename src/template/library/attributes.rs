//! The event, the attempt, and the trigger's secrets.

use super::function::{Function, attribute, keyed};
use super::objects::field;
use crate::event;
use crate::event::json::Node;
use crate::template::call::{Answer, Call};
use crate::template::scope::Scope;
use crate::template::value::{Data, Form};

pub const GLOBALS: [&str; 2] = ["dateISO", "dateUnix"];

pub const ALL: &[Function] = &[
    attribute("event", |call| call.make(serde_json::Value::from_iter(call.scope.event.attributes()).to_string())),
    attribute("eventId", |call| Ok(Data::borrowed(&call.scope.event.id))),
    attribute("eventType", |call| Ok(Data::borrowed(&call.scope.event.type_))),
    attribute("eventSource", |call| Ok(Data::borrowed(&call.scope.event.source))),
    attribute("eventSubject", |call| Ok(call.scope.event.subject.as_deref().map_or(Data::Nothing, Data::borrowed))),
    attribute("createdAt", |call| Ok(Data::borrowed(&call.scope.event.time))),
    attribute("eventData", |call| Ok(data(call.scope))),
    attribute("resource", |call| {
        field(&data(call.scope), if call.scope.event.is_watched() { "object" } else { "resource" }, call.budget)
    }),
    attribute("globals", globals),
    attribute("changes", changes),
    attribute("clusterName", |call| Ok(Data::borrowed(call.scope.cluster_name))),
    attribute("userId", |call| Ok(Data::borrowed(call.scope.namespace))),
    attribute("deliveryId", |call| Ok(Data::borrowed(call.scope.delivery_id))),
    attribute("attempt", |call| Ok(Data::number(call.scope.attempt))),
    attribute("timestamp", |call| Ok(Data::number(call.scope.timestamp))),
    attribute("body", |call| Ok(Data::Text(call.scope.body.into(), Form::Plain))),
    Function { fixed: true, ..keyed("secret \"KEY\"", secret) },
    keyed("jwt", |call| {
        call.budget.steps(1000)?;
        (call.scope.jwt)().map(Data::owned)
    }),
];

/// The event's data. Data that is not JSON is a string of its very bytes, unless it is text in another charset.
pub fn data<'a>(scope: &Scope<'a>) -> Data<'a> {
    if !scope.event.is_json() && !scope.event.data.is_empty() && scope.event.charset().is_none() {
        return Data::Text(scope.event.data[..].into(), Form::Plain);
    }
    Data::of(tree(scope))
}

fn tree<'a>(scope: &Scope<'a>) -> &'a Node<'a> {
    scope.parsed.data.get_or_init(|| scope.event.tree())
}

fn changes<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let Call { scope, budget, .. } = call;
    if let Some(known) = scope.parsed.changes.get() {
        return Ok(Data::of(known));
    }
    let data = scope.event.is_watched().then(|| tree(scope));
    let json = match data.and_then(|data| data.field("oldObject").zip(data.field("object"))) {
        Some((old, new)) if old.raw != "null" => event::changes::between(old, new, &|bytes| budget.bytes(bytes))?,
        _ => "[]".to_owned(),
    };
    let node = scope.parsed.keep(json, budget)?;
    Ok(Data::of(scope.parsed.changes.get_or_init(|| node)))
}

fn globals<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let time = call.scope.event.time.parse::<jiff::Timestamp>().ok();
    let (iso, unix) = (time.map(|time| format!("{time:.3}")), time.map(|time| time.as_second()));
    call.make(serde_json::json!({"dateISO": iso, "dateUnix": unix}).to_string())
}

fn secret<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let mut value = call.key()?;
    while let (false, [rest @ .., b'\n' | b'\r']) = (call.place.is_body(), value) {
        value = rest;
    }
    Ok(Data::Text(value.into(), Form::Plain))
}
