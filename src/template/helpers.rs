//! The helpers for strings, arrays and objects. An error never quotes a value, since it may be a secret.

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};

use super::Budget;
use super::call::{Answer, Call};
use super::value::{Data, members};

pub fn field<'a>(data: &Data<'a>, name: &str, budget: &Budget) -> Answer<'a> {
    let Data::Object(node) = data else { return budget.steps(1).map(|()| Data::Nothing) };
    budget.bytes(members(node).len() * (2 + name.len() / 8))?;
    let found = node.field(name).map_or(Data::Nothing, Data::of);
    if let Data::Number(spelling) = &found {
        budget.bytes(spelling.len())?;
    }
    Ok(found)
}

pub fn index<'a>(call: &Call<'a, '_>) -> Answer<'a> {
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

pub fn len<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    Ok(Data::number(match call.at(0) {
        Data::Nothing => 0,
        Data::Text(text, _) => text.len(),
        Data::List(items, _) => items.len(),
        Data::Object(node) => members(node).len(),
        other => return Err(format!("{} has no length", other.kind())),
    }))
}

/// Bounds past the end mean the end, and strings are cut between characters.
pub fn slice<'a>(call: &Call<'a, '_>) -> Answer<'a> {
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

/// The first characters, or for a negative length the last.
pub fn trunc<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let (length, text) = (call.integer(0)?, call.string(1)?);
    let keep = usize::try_from(length.unsigned_abs()).unwrap_or(usize::MAX);
    let skip = if length < 0 { text.chars().count().saturating_sub(keep) } else { 0 };
    Ok(Data::owned(text.chars().skip(skip).take(keep).collect::<String>()))
}

pub fn replace<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let (old, new, text) = (call.string(0)?, call.string(1)?, call.string(2)?);
    call.budget.bytes(text.matches(&old).count().saturating_mul(new.len() + 8))?;
    Ok(Data::owned(text.replace(&old, &new)))
}

pub fn join<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let separator = call.text(0)?;
    let Data::List(items, _) = call.at(1) else { return call.text(1).map(Data::owned) };
    call.budget.bytes(call.at(1).size().saturating_add(items.len().saturating_mul(separator.len() + 32)))?;
    let texts: Vec<_> = items.iter().map(|item| Data::of(item).text().into_owned()).collect();
    Ok(Data::owned(texts.join(&separator[..])))
}

pub fn b64dec<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let text = call.string(0)?;
    let bytes = BASE64_STANDARD_NO_PAD.decode(text.trim().trim_end_matches('='));
    bytes.map(Data::owned).map_err(|_| "the text is not base64".to_owned())
}
