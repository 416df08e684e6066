//! Lists, sets, and what the macros build on.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::sync::Arc;

use cel::Value::{self, Int, List};
use cel::objects::{Map, OptionalValue};

use super::value::{Fault, Function, Outcome, inside, list, only, only_list, optional};
use crate::filter::key;
use crate::filter::meter::{BYTES_PER_STEP, pay};

pub const ALL: &[Function] = &[
    (".indexOf", |args| with_item(args, |items, wanted| place(items.iter().position(|item| item == wanted)))),
    (".lastIndexOf", |args| with_item(args, |items, wanted| place(items.iter().rposition(|item| item == wanted)))),
    (".includes", |args| match args {
        [List(items), wanted] => Ok(items.contains(wanted).into()),
        [one, other] => Ok((one == other).into()),
        _ => Err(Fault::Types),
    }),
    (".first", |args| Ok(only_list(args)?.first().cloned().unwrap_or(Value::Null))),
    (".last", |args| Ok(only_list(args)?.last().cloned().unwrap_or(Value::Null))),
    ("#first", |args| optional(only_list(args)?.first().cloned())),
    ("#last", |args| optional(only_list(args)?.last().cloned())),
    (".reverse", |args| list(only_list(args)?.iter().rev())),
    (".isSorted", |args| Ok(comparable(only_list(args)?)?.is_sorted_by(|one, other| order(one, other).is_le()).into())),
    (".min", |args| comparable(only_list(args)?)?.iter().min_by(|one, other| order(one, other)).cloned().ok_or(EMPTY)),
    (".max", |args| {
        comparable(only_list(args)?)?.iter().rev().max_by(|one, other| order(one, other)).cloned().ok_or(EMPTY)
    }),
    (".sum", sum),
    (".sort", |args| sorted(only_list(args)?, only_list(args)?)),
    ("#sortBy", |args| {
        let part = |at: usize| {
            only_list(args)?.iter().map(|pair| Ok(items(pair)?[at].clone())).collect::<Result<Vec<_>, Fault>>()
        };
        sorted(&part(0)?, &part(1)?)
    }),
    (".slice", |args| match args {
        [List(items), Int(from), Int(to)] => {
            let range = usize::try_from(*from).ok().zip(usize::try_from(*to).ok());
            list(range.and_then(|(from, to)| items.get(from..to)).ok_or(Fault::Bad("the bounds are out of range"))?)
        }
        _ => Err(Fault::Types),
    }),
    (".flatten", |args| match args {
        [List(items)] => list(flattened(items, 1)),
        [List(items), Int(depth @ 0..)] => list(flattened(items, *depth)),
        [List(_), Int(_)] => Err(Fault::Bad("the depth is negative")),
        _ => Err(Fault::Types),
    }),
    (".distinct", |args| {
        let (mut seen, mut firsts) = (Set::default(), Vec::new());
        for item in only_list(args)? {
            if seen.insert(item)? {
                firsts.push(item);
            }
        }
        list(firsts)
    }),
    ("lists.range", |args| match args {
        [Int(count)] => {
            pay(usize::try_from(*count).map_err(|_| Fault::Bad("the count is negative"))?)?;
            list(0..*count)
        }
        _ => Err(Fault::Types),
    }),
    ("sets.contains", |args| with_lists(args, |one, other| Ok(shared(one, other)? == other.len()))),
    ("sets.intersects", |args| with_lists(args, |one, other| Ok(shared(one, other)? > 0))),
    ("sets.equivalent", |args| {
        with_lists(args, |one, other| Ok(shared(one, other)? + shared(other, one)? == one.len() + other.len()))
    }),
    ("optional.unwrap", unwrapped),
    (".unwrapOpt", unwrapped),
    ("#pairs", |args| match only(args)? {
        List(items) => list(items.iter().zip(0..).map(|(item, at)| vec![Int(at), item.clone()])),
        Value::Map(map) => list(map.map.iter().map(|(key, value)| vec![key.into(), value.clone()])),
        _ => Err(Fault::Types),
    }),
    ("#merge", |args| {
        let mut merged = HashMap::new();
        for part in only_list(args)? {
            let Value::Map(part) = part else { return Err(Fault::Types) };
            if part.map.iter().any(|(key, value)| merged.insert(key.clone(), value.clone()).is_some()) {
                return Err(Fault::Bad("a key comes twice"));
            }
        }
        Ok(Value::Map(Map { map: Arc::new(merged) }))
    }),
];

const EMPTY: Fault = Fault::Bad("the list is empty");

fn items(value: &Value) -> Result<&[Value], Fault> {
    only_list(std::slice::from_ref(value))
}

fn with_item(args: &[Value], run: fn(&[Value], &Value) -> Value) -> Outcome {
    if let [List(items), item] = args { Ok(run(items, item)) } else { Err(Fault::Types) }
}

fn with_lists(args: &[Value], run: fn(&[Value], &[Value]) -> Result<bool, Fault>) -> Outcome {
    if let [List(one), List(other)] = args { run(one, other).map(Value::Bool) } else { Err(Fault::Types) }
}

fn place(found: Option<usize>) -> Value {
    Int(found.map_or(-1, |at| at as i64))
}

fn number(value: &Value) -> Option<f64> {
    match value {
        Int(number) => Some(*number as f64),
        Value::UInt(number) => Some(*number as f64),
        Value::Float(number) => Some(*number),
        _ => None,
    }
}

fn try_order(one: &Value, other: &Value) -> Option<Ordering> {
    match (one, other) {
        (Value::Bytes(one), Value::Bytes(other)) => Some(one.cmp(other)),
        (Value::Null, _) => None,
        _ => one.partial_cmp(other),
    }
}

fn order(one: &Value, other: &Value) -> Ordering {
    try_order(one, other).unwrap_or(Ordering::Equal)
}

fn comparable(items: &[Value]) -> Result<&[Value], Fault> {
    match items.iter().all(|item| try_order(&items[0], item).is_some()) {
        true => Ok(items),
        false => Err(Fault::Bad("the items have no order")),
    }
}

fn sorted(items: &[Value], keys: &[Value]) -> Outcome {
    let weight = |key: &Value| if let Value::String(text) = key { 1 + text.len() / BYTES_PER_STEP } else { 1 };
    pay(keys.iter().map(weight).sum::<usize>() * (keys.len() + 1).ilog2() as usize / 4)?;
    let mut pairs = Vec::from_iter(comparable(keys)?.iter().zip(items));
    pairs.sort_by(|(one, _), (other, _)| order(one, other));
    list(pairs.into_iter().map(|(_, item)| item))
}

fn sum(args: &[Value]) -> Outcome {
    let Some((first, rest)) = only_list(args)?.split_first() else { return Ok(Int(0)) };
    if number(first).is_none() && !matches!(first, Value::Duration(_)) {
        return Err(Fault::Bad("the items are neither numbers nor durations"));
    }
    rest.iter().try_fold(first.clone(), |sum, item| match number(&sum).zip(number(item)) {
        Some((sum_so_far, more)) if std::mem::discriminant(&sum) != std::mem::discriminant(item) => {
            Ok(Value::Float(sum_so_far + more))
        }
        _ => (sum + item.clone()).map_err(|_| Fault::Bad("the items cannot be added")),
    })
}

fn flattened(items: &[Value], depth: i64) -> Vec<&Value> {
    let mut flat = Vec::new();
    for item in items {
        match item {
            List(inner) if depth > 0 => flat.extend(flattened(inner, depth - 1)),
            _ => flat.push(item),
        }
    }
    flat
}

fn unwrapped(args: &[Value]) -> Outcome {
    let optionals = only_list(args)?.iter().map(inside::<OptionalValue>).collect::<Result<Vec<_>, _>>()?;
    list(optionals.into_iter().filter_map(OptionalValue::value))
}

/// Values by their spelling, so that few are compared.
#[derive(Default)]
struct Set<'a>(HashMap<String, Vec<&'a Value>>);

impl<'a> Set<'a> {
    fn alike(&mut self, value: &Value) -> Result<&mut Vec<&'a Value>, Fault> {
        let spelling = key::spell(value).ok().flatten().unwrap_or_default();
        let weight = 1 + spelling.len() / 4;
        let alike = self.0.entry(spelling).or_default();
        pay(weight / 8 + weight * alike.len().saturating_sub(1))?;
        Ok(alike)
    }

    /// Returns whether it is new.
    fn insert(&mut self, value: &'a Value) -> Result<bool, Fault> {
        let alike = self.alike(value)?;
        let is_new = !alike.contains(&value);
        alike.extend(is_new.then_some(value));
        Ok(is_new)
    }
}

/// How many of the items of `other` are in `one`.
fn shared(one: &[Value], other: &[Value]) -> Result<usize, Fault> {
    let (mut set, mut count) = (Set::default(), 0);
    for item in one {
        set.insert(item)?;
    }
    for item in other {
        count += usize::from(set.alike(item)?.contains(&item));
    }
    Ok(count)
}
