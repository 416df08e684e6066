//! Comparisons, defaults and choices.

use std::cmp::Ordering;

use super::function::{Function, attribute, helper};
use crate::template::call::{Answer, Call};
use crate::template::value::{Data, Value};

pub const ALL: &[Function] = &[
    // An argument that decides `and` or `or` ends the call before it gets here.
    helper("and a …", |call| Ok(call.at(call.values.len() - 1).clone())),
    helper("or a …", |call| Ok(call.at(call.values.len() - 1).clone())),
    helper("not value", |call| Ok(Data::Bool(!call.at(0).is_true()))),
    helper("eq a b …", |call| equal(call).map(Data::Bool)),
    helper("ne a b", |call| equal(call).map(|equal| Data::Bool(!equal))),
    helper("lt a b", |call| compare(call, Ordering::is_lt)),
    helper("le a b", |call| compare(call, Ordering::is_le)),
    helper("gt a b", |call| compare(call, Ordering::is_gt)),
    helper("ge a b", |call| compare(call, Ordering::is_ge)),
    helper("default fallback [value]", |call| Ok(call.at(usize::from(call.at(1).is_true())).clone())),
    helper("empty value", |call| Ok(Data::Bool(!call.at(0).is_true()))),
    helper("coalesce [value] …", |call| {
        Ok(call.values.iter().find(is_true).map_or(Data::Nothing, |found| found.data.clone()))
    }),
    helper("all [value] …", |call| Ok(Data::Bool(call.values.iter().all(|value| is_true(&value))))),
    helper("any [value] …", |call| Ok(Data::Bool(call.values.iter().any(|value| is_true(&value))))),
    helper("ternary ifTrue ifFalse condition", |call| Ok(call.at(usize::from(!call.at(2).is_true())).clone())),
    helper("fail message", |call| Err(message(call))),
    helper("required message value", |call| match call.at(1) {
        missing if matches!(missing, Data::Nothing) || missing.size() == 0 => Err(message(call)),
        value => Ok(value.clone()),
    }),
    helper("kindOf value", |call| Ok(Data::borrowed(kind(call.at(0))))),
    helper("kindIs kind value", |call| {
        let (wanted, value) = (call.string(0)?, call.at(1));
        // JSON does not tell a whole number from a float.
        Ok(Data::Bool(
            wanted == kind(value) || (["int", "int64"].contains(&wanted.as_str()) && value.integer().is_some()),
        ))
    }),
    // The evaluator runs it.
    attribute("include name value", |_| Err("a bad call".to_owned())),
];

fn is_true(value: &&Value) -> bool {
    value.data.is_true()
}

fn kind(data: &Data) -> &'static str {
    match data {
        Data::Nothing => "invalid",
        Data::Bool(_) => "bool",
        Data::Number(_) => "float64",
        Data::Text(..) => "string",
        Data::List(..) => "slice",
        Data::Object(_) => "map",
    }
}

fn message(call: &Call) -> String {
    match call.values.first().filter(|message| !message.origin.secret && !message.origin.event) {
        Some(message) => crate::text::clip(&message.data.string(), 256).to_owned(),
        None => "the message is not shown, as an event or a secret went into it".to_owned(),
    }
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
