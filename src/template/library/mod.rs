//! Every name that a template can use. An error never quotes a value, since it may be a secret.
//!
//! Whatever goes into a call marks its result, so no helper has to know about secrets or about events.

mod attributes;
mod digests;
mod directive;
mod documents;
mod function;
mod letters;
mod lists;
mod logic;
mod numbers;
mod objects;
mod patterns;
mod printf;
mod strings;
mod times;

use std::collections::HashMap;
use std::sync::LazyLock;

pub use attributes::{GLOBALS, data};
use function::Function;
pub use objects::field;

use super::call::Call;
use super::value::{Data, Origin, Value};

#[rustfmt::skip]
const TABLES: [&[Function]; 12] = [
    attributes::ALL, digests::ALL, documents::ALL, letters::ALL, lists::ALL, logic::ALL, numbers::ALL, objects::ALL, patterns::ALL,
    printf::ALL, strings::ALL, times::ALL,
];

/// Other names, each with the one that it stands for. Sprig's `must…` helpers fail on bad input, as all do here.
#[rustfmt::skip]
const ALIASES: &[(&str, &str)] = &[
    ("toUpper", "upper"), ("toLower", "lower"), ("sha256sum", "sha256"), ("trimall", "trimAll"), ("tuple", "list"), ("push", "append"),
    ("biggest", "max"), ("int64", "int"), ("toRawJson", "toJson"), ("date_in_zone", "dateInZone"), ("date_modify", "dateModify"),
    ("mustAppend", "append"), ("mustPush", "append"), ("mustPrepend", "prepend"), ("mustFirst", "first"), ("mustLast", "last"),
    ("mustRest", "rest"), ("mustInitial", "initial"), ("mustReverse", "reverse"), ("mustUniq", "uniq"), ("mustWithout", "without"),
    ("mustHas", "has"), ("mustSlice", "slice"), ("mustChunk", "chunk"), ("mustCompact", "compact"), ("mustMerge", "merge"),
    ("mustMergeOverwrite", "mergeOverwrite"), ("mustDeepCopy", "deepCopy"), ("mustToJson", "toJson"), ("mustToRawJson", "toJson"),
    ("mustToPrettyJson", "toPrettyJson"), ("mustToYaml", "toYaml"), ("mustToDate", "toDate"), ("mustDateModify", "dateModify"),
    ("mustRegexMatch", "regexMatch"), ("mustRegexFind", "regexFind"), ("mustRegexFindAll", "regexFindAll"), ("mustRegexSplit", "regexSplit"),
    ("mustRegexReplaceAll", "regexReplaceAll"), ("mustRegexReplaceAllLiteral", "regexReplaceAllLiteral"),
];

static BY_NAME: LazyLock<HashMap<&str, &Function>> = LazyLock::new(|| {
    let mut by_name = HashMap::from_iter(TABLES.into_iter().flatten().map(|function| (function.name(), function)));
    for (alias, name) in ALIASES {
        by_name.insert(alias, by_name[name]);
    }
    by_name
});

pub fn names() -> impl Iterator<Item = &'static str> {
    TABLES.into_iter().flatten().map(Function::name).chain(ALIASES.iter().map(|(alias, _)| *alias))
}

pub fn find(name: &str) -> Option<&'static Function> {
    BY_NAME.get(name).copied()
}

/// Whether its result is also put into the variable that is its first argument.
pub fn changes_its_argument(name: &str) -> bool {
    find(name).is_some_and(|function| ["set", "unset", "merge", "mergeOverwrite"].contains(&function.name()))
}

/// The number of arguments has been checked.
pub fn call<'a>(name: &str, call: Call<'a, '_>) -> Result<Value<'a>, String> {
    let function = find(name).ok_or("a bad call")?;
    let own =
        Origin { event: !function.fixed, secret: function.keyed || (name == "body" && call.scope.body_is_secret) };
    let origin = call.values.iter().fold(own, |origin, value| origin.and(value.origin));
    let data = (function.run)(&call).map_err(|cause| format!("{name}: {cause}"))?;
    let made = matches!(data, Data::Text(std::borrow::Cow::Owned(_), _) | Data::Number(_));
    call.budget.bytes(if made { data.size() } else { 0 })?;
    Ok(data.from(origin))
}
