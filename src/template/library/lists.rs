//! Lists.

use std::collections::{BTreeMap, HashSet};

use super::function::{Function, helper};
use crate::event::json::{Kind, Node};
use crate::template::call::{Answer, Call};
use crate::template::value::{Data, members};
use crate::text;

pub const ALL: &[Function] = &[
    helper("len value", len),
    helper("slice value [from] [to]", slice),
    helper("list [value] …", |call| call.make_list(call.all(0, Call::json)?)),
    helper("first list", |call| Ok(call.items(0)?.first().map_or(Data::Nothing, Data::of))),
    helper("last list", |call| Ok(call.items(0)?.last().map_or(Data::Nothing, Data::of))),
    helper("rest list", |call| Ok(Data::List(call.list(0)?.split_first().map_or(&[], |(_, rest)| rest), None))),
    helper("initial list", |call| Ok(Data::List(call.list(0)?.split_last().map_or(&[], |(_, rest)| rest), None))),
    helper("append list value", |call| call.make_list(raw(call.list(0)?).chain([call.json(1)?.as_str()]))),
    helper("prepend list value", |call| call.make_list([call.json(1)?.as_str()].into_iter().chain(raw(call.list(0)?)))),
    helper("concat [list] …", |call| call.make_list(call.all(0, Call::list)?.into_iter().flat_map(raw))),
    helper("reverse list", |call| call.make_list(raw(call.list(0)?).rev())),
    helper("compact list", |call| {
        call.make_list(call.list(0)?.iter().filter(|item| Data::of(item).is_true()).map(|item| item.raw))
    }),
    helper("uniq list", |call| {
        let mut seen = HashSet::new();
        call.make_list(spelled(call, 0)?.filter(|(_, spelling)| seen.insert(spelling.clone())).map(|(raw, _)| raw))
    }),
    helper("without list [value] …", |call| {
        let unwanted = HashSet::<String>::from_iter(call.all(1, spelling_of)?);
        call.make_list(spelled(call, 0)?.filter(|(_, spelling)| !unwanted.contains(spelling)).map(|(raw, _)| raw))
    }),
    helper("has value list", |call| {
        let wanted = spelling_of(call, 0)?;
        Ok(Data::Bool(spelled(call, 1)?.any(|(_, spelling)| spelling == wanted)))
    }),
    helper("deepEqual a b", |call| Ok(Data::Bool(spelling_of(call, 0)? == spelling_of(call, 1)?))),
    helper("chunk size list", |call| {
        let size = Some(call.count(0)?).filter(|size| *size > 0).ok_or("the size must be over 0")?;
        call.make_list(call.list(1)?.chunks(size).map(|chunk| Data::List(chunk, None).string()))
    }),
    helper("toStrings list", |call| call.make_strings(strings(call, 0)?)),
    helper("sortAlpha list", |call| {
        let mut texts = strings(call, 0)?;
        call.budget.steps(2 * texts.len())?;
        texts.sort();
        call.make_strings(texts)
    }),
    helper("join separator list", |call| {
        let (separator, texts) = (call.string(0)?, strings(call, 1)?);
        call.budget.bytes(texts.len().saturating_mul(separator.len() + 16))?;
        Ok(Data::owned(texts.join(&separator)))
    }),
    helper("splitList separator text", |call| {
        call.make_strings(text::split(&call.string(1)?, &call.string(0)?, usize::MAX))
    }),
    helper("until count", |call| call.make_list(counting(0, call.integer(0)?, call.integer(0)?.signum()))),
    helper("untilStep from to step", |call| {
        call.make_list(counting(call.integer(0)?, call.integer(1)?, call.integer(2)?))
    }),
    helper("seq [first] [step] [last]", |call| {
        let (first, step, last) = match call.all(0, Call::integer)?[..] {
            [last] => (1, None, last),
            [first, last] => (first, None, last),
            [first, step, last] => (first, Some(step), last),
            _ => return Ok(Data::borrowed("")),
        };
        let direction = if last < first { -1 } else { 1 };
        let numbers =
            call.joined(' ', counting(first, last.saturating_add(direction), step.unwrap_or(direction)), ' ')?;
        Ok(Data::owned(numbers.trim().replace(',', " ")))
    }),
];

fn raw<'a>(items: &'a [Node<'a>]) -> impl DoubleEndedIterator<Item = &'a str> {
    items.iter().map(|item| item.raw)
}

/// The items that are not null, as they print. Anything but a list is one item.
fn strings(call: &Call, index: usize) -> Result<Vec<String>, String> {
    if call.items(index).is_err() {
        return Ok(vec![call.string(index)?]);
    }
    Ok(call
        .list(index)?
        .iter()
        .filter(|item| !matches!(item.kind, Kind::Null))
        .map(|item| Data::of(item).string())
        .collect())
}

fn counting(from: i64, to: i64, step: i64) -> impl Iterator<Item = String> {
    let numbers = std::iter::successors(Some(from), move |number| number.checked_add(step));
    numbers.take_while(move |number| step != 0 && to.cmp(number) == step.cmp(&0)).map(|number| number.to_string())
}

/// Equal values are spelt alike, whatever the order of their keys or the form of their numbers.
fn spell(data: &Data, out: &mut String) {
    match data {
        Data::List(items, _) => {
            out.push('[');
            items.iter().for_each(|item| spell(&Data::of(item), out));
        }
        Data::Object(node) => {
            out.push('{');
            for (key, value) in BTreeMap::from_iter(members(node).iter().map(|(key, value)| (key, value))) {
                spell(&Data::borrowed(key), out);
                spell(&Data::of(value), out);
            }
        }
        Data::Text(text, _) => *out += &format!("{}:{}", text.len(), data.string()),
        _ => {
            *out += &data
                .integer()
                .map(|whole| whole.to_string())
                .or(data.float().map(|number| format!("{number:e}")))
                .unwrap_or_else(|| data.string())
        }
    }
    out.push(';');
}

fn spelling(data: &Data) -> String {
    let mut out = String::new();
    spell(data, &mut out);
    out
}

/// Spelling takes longer than copying.
const SPELLING_COST: usize = 8;

fn spelling_of(call: &Call, index: usize) -> Result<String, String> {
    call.budget.bytes(SPELLING_COST * call.at(index).size())?;
    Ok(spelling(call.at(index)))
}

/// Each item's JSON and its spelling.
fn spelled<'a>(call: &Call<'a, '_>, index: usize) -> Result<impl Iterator<Item = (&'a str, String)> + use<'a>, String> {
    call.budget.bytes(SPELLING_COST * call.at(index).size())?;
    Ok(call.list(index)?.iter().map(|item| (item.raw, spelling(&Data::of(item)))))
}

fn len<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    Ok(Data::number(match call.at(0) {
        Data::Nothing => 0,
        Data::Text(text, _) => text.len(),
        Data::List(items, _) => items.len(),
        Data::Object(node) => members(node).len(),
        other => return Err(format!("{} has no length", other.kind())),
    }))
}

/// Bounds past the end mean the end, and strings are cut between characters.
fn slice<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let bound = |at: usize, absent: usize| match call.values.get(at) {
        Some(_) => usize::try_from(call.integer(at)?).map_err(|_| "a bound cannot be negative".to_owned()),
        None => Ok(absent),
    };
    let (from, to) = (bound(1, 0)?, bound(2, usize::MAX)?);
    match call.at(0) {
        Data::Nothing => Ok(Data::Nothing),
        Data::List(items, _) => Ok(Data::List(items.get(from..to.min(items.len())).unwrap_or_default(), None)),
        _ => Ok(Data::owned(call.string(0)?.chars().take(to).skip(from).collect::<String>())),
    }
}
