//! Strings. Lengths and positions count characters.

use super::function::{Function, helper};
use crate::go::quote::quote;
use crate::template::call::{Answer, Call};
use crate::template::place::Place;
use crate::template::value::{self, Data, Form};

pub const ALL: &[Function] = &[
    helper("raw text", |call| Ok(Data::Text(call.text(0)?.into(), Form::Raw))),
    helper("toString value", |call| call.text(0).map(Data::owned)),
    helper("trim text", |call| Ok(Data::owned(call.string(0)?.trim()))),
    helper("trimAll characters text", |call| {
        let characters = std::collections::HashSet::<char>::from_iter(call.string(0)?.chars());
        Ok(Data::owned(call.string(1)?.trim_matches(|character| characters.contains(&character))))
    }),
    helper("trimPrefix prefix text", |call| {
        two(call, |prefix, text| Data::owned(text.strip_prefix(prefix).unwrap_or(text)))
    }),
    helper("trimSuffix suffix text", |call| {
        two(call, |suffix, text| Data::owned(text.strip_suffix(suffix).unwrap_or(text)))
    }),
    helper("contains part text", |call| two(call, |part, text| Data::Bool(text.contains(part)))),
    helper("hasPrefix prefix text", |call| two(call, |prefix, text| Data::Bool(text.starts_with(prefix)))),
    helper("hasSuffix suffix text", |call| two(call, |suffix, text| Data::Bool(text.ends_with(suffix)))),
    helper("nospace text", |call| Ok(Data::owned(call.string(0)?.replace(char::is_whitespace, "")))),
    helper("trunc length text", trunc),
    helper("substr from to text", |call| {
        let (from, to) =
            (usize::try_from(call.integer(0)?).unwrap_or(0), usize::try_from(call.integer(1)?).unwrap_or(usize::MAX));
        Ok(Data::owned(String::from_iter(call.string(2)?.chars().take(to).skip(from))))
    }),
    helper("abbrev length text", |call| Ok(Data::owned(abbreviated(&call.string(1)?, 0, call.integer(0)?)))),
    helper("abbrevboth from length text", |call| {
        Ok(Data::owned(abbreviated(&call.string(2)?, call.integer(0)?, call.integer(1)?)))
    }),
    helper("replace old new text", replace),
    helper("repeat count text", |call| {
        let (count, text) = (call.count(0)?, call.text(1)?);
        call.budget.bytes(count.saturating_mul(text.len()))?;
        Ok(Data::owned(text.repeat(count)))
    }),
    helper("cat [value] …", |call| Ok(Data::owned(present(call, <[u8]>::to_vec)?.join(&b' ')))),
    helper("quote [value] …", quoted),
    helper("squote [value] …", |call| {
        Ok(Data::owned(present(call, |text| [b"'", text, b"'"].concat())?.join(&b' ')))
    }),
    helper("indent width text", |call| indented(call, "")),
    helper("nindent width text", |call| indented(call, "\n")),
    helper("plural one many count", |call| Ok(call.at(usize::from(call.integer(2)? != 1)).clone())),
    helper("wrap width text", |call| wrapped(call, &call.string(1)?, "\n", LongWords::Stay)),
    helper("wrapWith width break text", |call| wrapped(call, &call.string(2)?, &call.string(1)?, LongWords::AreCut)),
    helper("escapeMarkdown text", |call| {
        let escaped =
            |character: char| r"\_*[]()~`>#+-=|{}.!".contains(character).then_some('\\').into_iter().chain([character]);
        Ok(Data::owned(String::from_iter(call.string(0)?.chars().flat_map(escaped))))
    }),
    helper("base path", |call| {
        let path = call.string(0)?;
        Ok(Data::owned(path.rsplit('/').find(|part| !part.is_empty()).unwrap_or(if path.is_empty() {
            "."
        } else {
            "/"
        })))
    }),
    helper("dir path", |call| {
        let path = call.string(0)?;
        Ok(Data::owned(cleaned(&path[..path.rfind('/').map_or(0, |slash| slash + 1)])))
    }),
    helper("ext path", |call| {
        let path = call.string(0)?;
        Ok(Data::owned(path.rfind('.').map(|dot| &path[dot..]).filter(|end| !end.contains('/')).unwrap_or_default()))
    }),
    helper("clean path", |call| Ok(Data::owned(cleaned(&call.string(0)?)))),
    helper("isAbs path", |call| Ok(Data::Bool(call.string(0)?.starts_with('/')))),
];

fn two<'a>(call: &Call<'a, '_>, run: fn(&str, &str) -> Data<'a>) -> Answer<'a> {
    Ok(run(&call.string(0)?, &call.string(1)?))
}

/// What `write` makes of each argument that is not missing.
fn present(call: &Call, write: impl Fn(&[u8]) -> Vec<u8>) -> Result<Vec<Vec<u8>>, String> {
    let given = (0..call.values.len()).filter(|at| !matches!(call.at(*at), Data::Nothing));
    given.map(|at| Ok(write(&call.text(at)?))).collect()
}

/// In JSON it gives a JSON string, which is then not quoted again.
fn quoted<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let is_json = matches!(call.place, Place::Json { .. });
    let mut parts = present(call, |text| if is_json { value::quote(text) } else { quote(text, false).into() })?;
    Ok(match parts.len() {
        0 => Data::Nothing,
        1 if is_json => Data::Text(parts.remove(0).into(), Form::Json),
        _ => Data::owned(parts.join(&b' ')),
    })
}

/// JSON stays JSON.
fn indented<'a>(call: &Call<'a, '_>, start: &str) -> Answer<'a> {
    let (width, text) = (call.count(0)?, call.string(1)?);
    call.budget.bytes(width.saturating_mul(1 + text.matches('\n').count()))?;
    let margin = " ".repeat(width);
    let form = Some(call.at(1).form()).filter(|form| *form == Form::Json).unwrap_or(Form::Plain);
    Ok(Data::Text(format!("{start}{margin}{}", text.replace('\n', &format!("\n{margin}"))).into_bytes().into(), form))
}

/// At most `length` characters around the one at `from`, with dots for what is left out.
fn abbreviated(text: &str, from: i64, length: i64) -> String {
    let count = text.chars().count() as i64;
    if length < 4 || (from > 0 && length < 7) || count <= length {
        return text.to_owned();
    }
    let part = |from: i64, length: i64| String::from_iter(text.chars().skip(from as usize).take(length as usize));
    match from.min(count - (length - 3)) {
        ..=4 => format!("{}...", part(0, length - 3)),
        from if from + length - 3 < count => format!("...{}...", part(from, length - 6)),
        from => format!("...{}", part(from, length - 3)),
    }
}

#[derive(PartialEq)]
enum LongWords {
    Stay,
    AreCut,
}

fn wrapped<'a>(call: &Call<'a, '_>, text: &str, line_break: &str, long_words: LongWords) -> Answer<'a> {
    let (width, line_break) = (call.integer(0)?.max(1) as usize, if line_break.is_empty() { "\n" } else { line_break });
    let (mut rest, mut out) = (text, String::new());
    while let Some((end, next)) = rest.char_indices().nth(width) {
        call.budget.bytes(end + line_break.len())?;
        let (line, after) = match rest[..end + next.len_utf8()].rfind(' ') {
            _ if rest.starts_with(' ') => {
                rest = &rest[1..];
                continue;
            }
            Some(space) => (&rest[..space], &rest[space + 1..]),
            None if long_words == LongWords::AreCut => rest.split_at(end),
            None if let Some(cut) = rest.split_once(' ') => cut,
            None => break,
        };
        out.extend([line, line_break]);
        rest = after;
    }
    Ok(Data::owned(out + rest))
}

fn cleaned(path: &str) -> String {
    let (root, mut parts) = (if path.starts_with('/') { "/" } else { "" }, Vec::new());
    for part in path.split('/').filter(|part| !["", "."].contains(part)) {
        if part != ".." || (parts.pop_if(|last| *last != "..").is_none() && root.is_empty()) {
            parts.push(part);
        }
    }
    Some(format!("{root}{}", parts.join("/"))).filter(|path| !path.is_empty()).unwrap_or(".".to_owned())
}

/// The first characters, or for a negative length the last.
fn trunc<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let (length, text) = (call.integer(0)?, call.string(1)?);
    let keep = usize::try_from(length.unsigned_abs()).unwrap_or(usize::MAX);
    let skip = if length < 0 { text.chars().count().saturating_sub(keep) } else { 0 };
    Ok(Data::owned(text.chars().skip(skip).take(keep).collect::<String>()))
}

fn replace<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let (old, new, text) = (call.string(0)?, call.string(1)?, call.string(2)?);
    call.budget.bytes(text.matches(&old).count().saturating_mul(new.len() + 8))?;
    Ok(Data::owned(text.replace(&old, &new)))
}
