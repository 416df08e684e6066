//! Strings and patterns. Positions count characters.

use std::sync::Arc;

use cel::Value::{self, Int, List, String as Text};

use super::value::{Fault, Function, Outcome, list, only_text};
use crate::filter::meter::{self, BYTES_PER_STEP, pay};
use crate::go::pattern::Pattern;

pub const ALL: &[Function] = &[
    ("matches", matches),
    (".matches", matches),
    (".find", |args| match args {
        [Text(text), Text(source)] => Ok(found(text, source, 1)?.pop().unwrap_or_default().into()),
        _ => Err(Fault::Types),
    }),
    (".findAll", |args| match args {
        [Text(text), Text(source), rest @ ..] => list(found(text, source, limit(rest)?)?),
        _ => Err(Fault::Types),
    }),
    (".replace", replace),
    (".join", join),
    (".split", split),
    (".indexOf", |args| index_of(args, false)),
    (".lastIndexOf", |args| index_of(args, true)),
    (".reverse", |args| Ok(String::from_iter(only_text(args)?.chars().rev()).into())),
];

/// An optional count, where a negative one means no limit.
fn limit(rest: &[Value]) -> Result<usize, Fault> {
    match rest {
        [] => Ok(usize::MAX),
        [Int(count)] => Ok(usize::try_from(*count).unwrap_or(usize::MAX)),
        _ => Err(Fault::Types),
    }
}

fn pattern(source: &str) -> Result<Arc<Pattern>, Fault> {
    meter::pattern(source)?.ok_or(Fault::Bad("the pattern is not valid"))
}

fn matches(args: &[Value]) -> Outcome {
    let [Text(text), Text(source)] = args else { return Err(Fault::Types) };
    let pattern = pattern(source)?;
    pay(pattern.steps(text))?;
    Ok(pattern.is_match(text).into())
}

fn found<'t>(text: &'t str, source: &str, limit: usize) -> Result<Vec<&'t str>, Fault> {
    let all = pattern(source)?.matches(text, limit, pay)?;
    Ok(all.iter().filter_map(|groups| text.get(groups[0].clone()?)).collect())
}

fn replace(args: &[Value]) -> Outcome {
    let [Text(subject), Text(old), Text(new), rest @ ..] = args else { return Err(Fault::Types) };
    let count = subject.matches(old.as_str()).take(limit(rest)?).count();
    pay(count.saturating_mul(new.len() + 8) / BYTES_PER_STEP)?;
    Ok(subject.replacen(old.as_str(), new, count).into())
}

fn join(args: &[Value]) -> Outcome {
    let (items, separator) = match args {
        [List(items)] => (items, ""),
        [List(items), Text(separator)] => (items, separator.as_str()),
        _ => return Err(Fault::Types),
    };
    pay(items.len().saturating_mul(separator.len()) / BYTES_PER_STEP)?;
    let texts = items.iter().map(|item| only_text(std::slice::from_ref(item))).collect::<Result<Vec<_>, _>>()?;
    Ok(texts.join(separator).into())
}

fn split(args: &[Value]) -> Outcome {
    let [Text(subject), Text(separator), rest @ ..] = args else { return Err(Fault::Types) };
    let parts = crate::text::split(subject, separator, limit(rest)?).map(|part| pay(2).map(|()| part));
    list(parts.collect::<Result<Vec<_>, _>>()?)
}

fn index_of(args: &[Value], last: bool) -> Outcome {
    let [Text(subject), Text(wanted), rest @ ..] = args else { return Err(Fault::Types) };
    let mut starts = subject.char_indices().map(|(at, _)| at).chain([subject.len()]);
    let from = match rest {
        [] => Some(if last { subject.len() } else { 0 }),
        [Int(offset)] => starts.nth(usize::try_from(*offset).map_err(|_| Fault::Bad("the offset is negative"))?),
        _ => return Err(Fault::Types),
    };
    let found = match from {
        None => wanted.is_empty().then_some(subject.len()),
        Some(from) if last && from == subject.len() && !rest.is_empty() && !wanted.is_empty() => None,
        Some(from) if last => crate::text::clip(subject, from + wanted.len()).rfind(wanted.as_str()),
        Some(from) => subject[from..].find(wanted.as_str()).map(|at| from + at),
    };
    Ok(Int(found.map_or(-1, |at| subject[..at].chars().count() as i64)))
}
