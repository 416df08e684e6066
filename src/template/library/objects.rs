//! Objects, which Sprig calls dictionaries. One that is made here has its keys in order.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};

use super::function::{Function, helper};
use crate::event::json::{Kind, Node};
use crate::template::call::{Answer, Call};
use crate::template::scope::Budget;
use crate::template::value::{Data, members};

pub const ALL: &[Function] = &[
    helper("index value [key] …", index),
    helper("dict [key] [value] …", |call| {
        let entry = |at| {
            Ok((call.string(at)?, if at + 1 < call.values.len() { call.json(at + 1)? } else { "\"\"".to_owned() }))
        };
        make(call, (0..call.values.len()).step_by(2).map(entry).collect::<Result<Vec<_>, String>>()?)
    }),
    helper("get object key", |call| Ok(lookup(call, 0, 1)?.map_or(Data::borrowed(""), Data::of))),
    helper("hasKey object key", |call| Ok(Data::Bool(lookup(call, 0, 1)?.is_some()))),
    helper("dig key … fallback object", dig),
    helper("pluck key [object] …", |call| {
        call.make_list(call.all(1, |call, at| lookup(call, at, 0))?.into_iter().flatten().map(|value| value.raw))
    }),
    helper("keys [object] …", |call| call.make_strings(call.all(0, entries)?.iter().flat_map(BTreeMap::keys))),
    helper("values object", |call| call.make_list(entries(call, 0)?.into_values())),
    helper("set object key value", |call| {
        make(call, entries(call, 0)?.into_iter().chain([(&*call.string(1)?, &*call.json(2)?)]))
    }),
    helper("unset object key", |call| chosen(call, false)),
    helper("omit object [key] …", |call| chosen(call, false)),
    helper("pick object [key] …", |call| chosen(call, true)),
    helper("merge object [other] …", |call| merge(call, Winner::First)),
    helper("mergeOverwrite object [other] …", |call| merge(call, Winner::Last)),
    helper("deepCopy value", |call| Ok(call.at(0).clone())),
    helper("split separator text", |call| numbered(call, 1, usize::MAX)),
    helper("splitn separator count text", |call| {
        numbered(call, 2, usize::try_from(call.integer(1)?).unwrap_or(usize::MAX))
    }),
];

pub fn field<'a>(data: &Data<'a>, name: &str, budget: &Budget) -> Answer<'a> {
    let Data::Object(node) = data else { return budget.steps(1).map(|()| Data::Nothing) };
    budget.bytes(members(node).len() * (2 + name.len() / 8))?;
    let found = node.field(name).map_or(Data::Nothing, Data::of);
    if let Data::Number(spelling) = &found {
        budget.bytes(spelling.len())?;
    }
    Ok(found)
}

fn index<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let mut data = call.at(0).clone();
    for at in 1..call.values.len() {
        let key = call.string(at)?;
        data = match data {
            Data::List(items, _) => {
                key.parse().ok().and_then(|at: usize| items.get(at)).map_or(Data::Nothing, Data::of)
            }
            other => field(&other, &key, call.budget)?,
        };
    }
    Ok(data)
}

fn member<'a>(data: &Data<'a>, key: &str, budget: &Budget) -> Result<Option<&'a Node<'a>>, String> {
    match data {
        Data::Object(node) => budget.bytes(members(node).len() * (2 + key.len() / 8)).map(|()| node.field(key)),
        Data::Nothing => Ok(None),
        other => Err(format!("{} has no keys", other.kind())),
    }
}

fn lookup<'a>(call: &Call<'a, '_>, object: usize, key: usize) -> Result<Option<&'a Node<'a>>, String> {
    member(call.at(object), &call.string(key)?, call.budget)
}

fn dig<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let fallback = call.values.len() - 2;
    let mut data = call.at(fallback + 1).clone();
    for at in 0..fallback {
        let Some(found) = member(&data, &call.string(at)?, call.budget)? else { return Ok(call.at(fallback).clone()) };
        data = Data::of(found);
    }
    Ok(data)
}

/// Each key with its value's JSON.
fn entries<'a>(call: &Call<'a, '_>, index: usize) -> Result<BTreeMap<&'a str, &'a str>, String> {
    Ok(call.fields(index)?.iter().map(|(key, value)| (&**key, value.raw)).collect())
}

fn to_json<K: AsRef<str> + Ord>(
    call: &Call,
    entries: impl IntoIterator<Item = (K, impl AsRef<str>)>,
) -> Result<String, String> {
    let entry =
        |(key, value): (K, _)| format!("{}:{}", serde_json::Value::from(key.as_ref()), AsRef::<str>::as_ref(&value));
    call.joined('{', BTreeMap::from_iter(entries).into_iter().map(entry), '}')
}

/// Of equal keys the last counts.
fn make<'a>(
    call: &Call<'a, '_>,
    entries: impl IntoIterator<Item = (impl AsRef<str> + Ord, impl AsRef<str>)>,
) -> Answer<'a> {
    call.make(to_json(call, entries)?)
}

fn chosen<'a>(call: &Call<'a, '_>, keeps_named: bool) -> Answer<'a> {
    let named = HashSet::<String>::from_iter(call.all(1, Call::string)?);
    make(call, entries(call, 0)?.into_iter().filter(|(key, _)| named.contains(*key) == keeps_named))
}

/// The parts of a text, as `_0`, `_1` and so on.
fn numbered<'a>(call: &Call<'a, '_>, text: usize, limit: usize) -> Answer<'a> {
    let (text, separator) = (call.string(text)?, call.string(0)?);
    call.budget.steps(crate::text::split(&text, &separator, limit).count())?;
    let parts = crate::text::split(&text, &separator, limit).enumerate();
    make(call, parts.map(|(at, part)| (format!("_{at}"), serde_json::Value::from(part).to_string())))
}

#[derive(Clone, Copy, PartialEq)]
enum Winner {
    /// Unless its value is empty.
    First,
    Last,
}

type Fields<'a> = &'a [(Cow<'a, str>, Node<'a>)];

fn merge<'a>(call: &Call<'a, '_>, winner: Winner) -> Answer<'a> {
    let mut result = call.make(to_json(call, entries(call, 0)?)?)?;
    for other in call.all(1, Call::fields)? {
        let Data::Object(so_far) = result else { break };
        result = call.make(merged(call, members(so_far), other, winner)?)?;
    }
    Ok(result)
}

fn merged(call: &Call, first: Fields, last: Fields, winner: Winner) -> Result<String, String> {
    let own = BTreeMap::from_iter(first.iter().map(|(key, value)| (&**key, value)));
    let mut result = BTreeMap::from_iter(own.iter().map(|(key, value)| (*key, Cow::Borrowed(value.raw))));
    for (key, value) in last {
        let json = match (own.get(&**key), &value.kind) {
            (Some(Node { kind: Kind::Object(own), .. }), Kind::Object(other)) => {
                merged(call, own, other, winner)?.into()
            }
            (_, Kind::Null) if winner == Winner::First => continue,
            (Some(own), _) if winner == Winner::First && Data::of(own).is_true() => continue,
            _ => value.raw.into(),
        };
        result.insert(key, json);
    }
    to_json(call, result)
}
