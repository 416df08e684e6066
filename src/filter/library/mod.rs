//! The functions of Kubernetes' CEL libraries, and those of CEL itself that the `cel` crate has otherwise.
//!
//! Their arguments have been weighed. One that can take longer than in proportion to those pays for itself.

mod format;
mod lists;
mod measures;
mod names;
mod network;
mod strings;
mod times;
mod value;

use std::sync::LazyLock;

use cel::Value;

pub use value::Fault;
use value::{Function, Outcome};

/// Those that the crate has, and that are used as they are. A method's name starts with a dot.
#[rustfmt::skip]
const BUILT_IN: &[&str] = &[
    "size", "int", "uint", "double", "bytes", "bool", "type", "dyn", "timestamp", "optional.of", "optional.none",
    "optional.ofNonZeroValue", "strings.quote", ".size", ".contains", ".startsWith", ".endsWith", ".charAt", ".lowerAscii",
    ".upperAscii", ".trim", ".substring", ".orValue", ".hasValue", ".value", ".or",
];

/// In the order of their names. A name can be there more than once, for different types. One that starts with `#` is for macros.
static ALL: LazyLock<Vec<&Function>> = LazyLock::new(|| {
    let tables = [format::ALL, lists::ALL, measures::ALL, names::ALL, network::ALL, strings::ALL, times::ALL];
    let mut all = Vec::from_iter(tables.into_iter().flatten());
    all.sort_by_key(|(name, _)| *name);
    all
});

/// Every name that an expression can call.
pub fn names() -> impl Iterator<Item = &'static str> {
    ALL.iter().map(|(name, _)| *name).filter(|name| !name.starts_with('#')).chain(BUILT_IN.iter().copied())
}

pub fn is_built_in(name: &str) -> bool {
    BUILT_IN.contains(&name)
}

pub fn place_of(name: &str) -> Option<usize> {
    ALL.iter().position(|(own, _)| *own == name)
}

pub fn name_at(place: usize) -> &'static str {
    ALL[place].0.trim_start_matches('.')
}

/// A method's target is its first argument.
pub fn call(place: usize, args: &[Value]) -> Outcome {
    let overloads = ALL[place..].iter().take_while(|(name, _)| *name == ALL[place].0);
    overloads
        .map(|(_, run)| run(args))
        .find(|outcome| !matches!(outcome, Err(Fault::Types)))
        .unwrap_or(Err(Fault::Types))
}
