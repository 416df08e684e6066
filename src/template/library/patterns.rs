//! Regular expressions.

use std::sync::Arc;

use super::function::{Function, helper};
use crate::go::pattern::{COMPILING_STEPS, Groups, Pattern};
use crate::template::call::{Answer, Call};
use crate::template::value::Data;

pub const ALL: &[Function] = &[
    helper("regexMatch pattern text", |call| {
        let (pattern, text) = (pattern(call)?, call.string(1)?);
        call.budget.steps(pattern.steps(&text))?;
        Ok(Data::Bool(pattern.is_match(&text)))
    }),
    helper("regexFind pattern text", |call| {
        let search = Search::of(call, 1)?;
        Ok(Data::owned(search.found.first().map_or("", |groups| search.group(groups, 0))))
    }),
    helper("regexFindAll pattern text count", |call| {
        let search = Search::of(call, limit(call)?)?;
        call.make_strings(search.found.iter().map(|groups| search.group(groups, 0)))
    }),
    helper("regexReplaceAll pattern text replacement", |call| replace(call, true)),
    helper("regexReplaceAllLiteral pattern text replacement", |call| replace(call, false)),
    helper("regexSplit pattern text count", split),
    helper("regexQuoteMeta text", |call| {
        let escaped =
            |character: char| r"\.+*?()|[]{}^$".contains(character).then_some('\\').into_iter().chain([character]);
        Ok(Data::owned(String::from_iter(call.string(0)?.chars().flat_map(escaped))))
    }),
];

/// One that is computed is compiled for each use.
fn pattern(call: &Call) -> Result<Arc<Pattern>, String> {
    let source = call.string(0)?;
    if let Some(known) = call.patterns.iter().find(|known| known.source == source) {
        return Ok(known.clone());
    }
    call.budget.steps(COMPILING_STEPS)?;
    Pattern::compile(&source).map(Arc::new).map_err(|_| "the pattern is not valid".to_owned())
}

/// A negative count means no limit.
fn limit(call: &Call) -> Result<usize, String> {
    Ok(usize::try_from(call.integer(2)?).unwrap_or(usize::MAX))
}

struct Search {
    pattern: Arc<Pattern>,
    text: String,
    found: Vec<Groups>,
}

impl Search {
    fn of(call: &Call, limit: usize) -> Result<Self, String> {
        let (pattern, text) = (pattern(call)?, call.string(1)?);
        let found = pattern.matches(&text, limit, |steps| call.budget.steps(steps))?;
        Ok(Self { pattern, text, found })
    }

    fn group(&self, groups: &Groups, number: usize) -> &str {
        groups.get(number).cloned().flatten().map_or("", |range| &self.text[range])
    }

    /// What `$1`, `${name}` or `$$` at the start of `replacement` stands for, and the rest of it.
    fn reference<'r>(&'r self, groups: &Groups, replacement: &'r str) -> (&'r str, &'r str) {
        let in_braces = replacement.strip_prefix('{');
        let inside = in_braces.unwrap_or(replacement);
        let (name, rest) = inside
            .split_at(inside.find(|letter: char| !letter.is_alphanumeric() && letter != '_').unwrap_or(inside.len()));
        let rest = if in_braces.is_some() { rest.strip_prefix('}') } else { Some(rest) };
        let Some(rest) = rest.filter(|_| !name.is_empty()) else {
            return ("$", replacement.strip_prefix('$').unwrap_or(replacement));
        };
        let number = name
            .parse()
            .ok()
            .filter(|number: &usize| number.to_string() == name)
            .or_else(|| self.pattern.group_named(name));
        (number.map_or("", |number| self.group(groups, number)), rest)
    }
}

fn replace<'a>(call: &Call<'a, '_>, has_references: bool) -> Answer<'a> {
    let (search, replacement) = (Search::of(call, usize::MAX)?, call.string(2)?);
    let (mut out, mut done) = (String::new(), 0);
    for groups in &search.found {
        let whole = groups[0].clone().unwrap_or(done..done);
        call.budget.bytes(replacement.len())?;
        out += &search.text[done..whole.start];
        let mut rest = replacement.as_str();
        while let Some((literal, after)) = rest.split_once('$').filter(|_| has_references) {
            let text;
            (text, rest) = search.reference(groups, after);
            call.budget.bytes(text.len())?;
            out.extend([literal, text]);
        }
        out += rest;
        done = whole.end;
    }
    Ok(Data::owned(out + &search.text[done..]))
}

/// An empty match at either end makes no part.
fn split<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let limit = limit(call)?;
    let Search { pattern, text, found } = Search::of(call, limit)?;
    let (mut parts, mut done, mut last_start) = (Vec::new(), 0, 0);
    for whole in found.iter().filter_map(|groups| groups[0].clone()) {
        if parts.len() + 1 >= limit {
            break;
        }
        parts.extend((whole.end > 0).then(|| &text[done..whole.start]));
        (done, last_start) = (whole.end, whole.start);
    }
    if limit > 0 && (last_start < text.len() || (text.is_empty() && !pattern.source.is_empty())) {
        parts.push(&text[done..]);
    }
    call.make_strings(parts)
}
