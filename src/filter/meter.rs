//! The functions through which a filter's work is counted. Their names start with `@`, which no filter can write.
//!
//! Most operations take time in proportion to their operands, so weighing those is enough. The few that can take more
//! are replaced, as is arithmetic, which here mixes integers and doubles.

use std::cell::{Cell, RefCell};
use std::sync::{Arc, LazyLock};

use cel::common::ast::operators;
use cel::common::functions::Function;
use cel::common::types::{
    CelBool, CelBytes, CelDouble, CelInt, CelList, CelMap, CelOptional, CelString, CelUInt, DYN_TYPE,
};
use cel::common::value::{CowVal, Val};
use cel::{Env, ExecutionError};

use super::pattern::{self, Pattern};

pub const MAX_STEPS: usize = 500_000;
const BYTES_PER_STEP: usize = 32;

pub const WEIGH: &str = "@weigh";
pub const LOOP: &str = "@loop";
pub const MATCHES_LITERAL: &str = "@matchesLiteral";

/// What a filter calls, its replacement, and the replacement's numbers of arguments.
const REPLACED: &[(&str, &str, &[usize], Function)] = &[
    ("", WEIGH, &[1], weigh_first),
    ("", LOOP, &[2], pay_for_loop),
    ("", MATCHES_LITERAL, &[2], matches_literal),
    ("matches", "@matches", &[2], matches),
    ("replace", "@replace", &[3, 4], replace),
    ("join", "@join", &[1, 2], join),
    ("split", "@split", &[2, 3], split),
    ("indexOf", "@indexOf", &[2, 3], |args| index_of(&args, false)),
    ("lastIndexOf", "@lastIndexOf", &[2, 3], |args| index_of(&args, true)),
    (operators::ADD, "@add", &[2], |args| arithmetic(&args, '+')),
    (operators::SUBSTRACT, "@subtract", &[2], |args| arithmetic(&args, '-')),
    (operators::MULTIPLY, "@multiply", &[2], |args| arithmetic(&args, '*')),
    (operators::DIVIDE, "@divide", &[2], |args| arithmetic(&args, '/')),
];

thread_local! {
    static STEPS: Cell<usize> = const { Cell::new(0) };
    /// Those of the filter in hand.
    static PATTERNS: RefCell<Arc<[Pattern]>> = RefCell::default();
}

pub fn environment() -> Arc<Env> {
    static ENVIRONMENT: LazyLock<Arc<Env>> = LazyLock::new(|| {
        let mut environment = Env::stdlib();
        environment.add_extension(cel::extensions::strings).expect("the string functions are added once");
        for (_, name, arities, function) in REPLACED {
            for arity in *arities {
                let types = std::iter::repeat_with(|| DYN_TYPE).take(*arity).collect();
                environment.add_overload(name, &format!("{name}/{arity}"), types, *function).expect("each name is new");
            }
        }
        Arc::new(environment)
    });
    ENVIRONMENT.clone()
}

pub fn replacement(function: &str) -> Option<&'static str> {
    REPLACED.iter().find(|(replaced, ..)| *replaced == function).map(|(_, name, ..)| *name)
}

/// Runs one evaluation. Past the limit it fails, even if `||` has swallowed the error on the way.
pub fn metered<T>(patterns: &Arc<[Pattern]>, evaluate: impl FnOnce() -> Result<T, String>) -> Result<T, String> {
    STEPS.set(0);
    PATTERNS.set(patterns.clone());
    let verdict = evaluate();
    if STEPS.get() > MAX_STEPS { Err(format!("the expression takes more than {MAX_STEPS} steps")) } else { verdict }
}

type Answer<'b, 'v> = Result<CowVal<'b, 'v>, ExecutionError>;

fn pay(steps: usize) -> Result<(), ExecutionError> {
    STEPS.set(STEPS.get().saturating_add(steps));
    if STEPS.get() > MAX_STEPS { Err(ExecutionError::InternalError(String::new())) } else { Ok(()) }
}

fn weigh(value: &dyn Val) -> Result<(), ExecutionError> {
    pay(1)?;
    if let Some(text) = value.downcast_ref::<CelString>() {
        pay(text.len() / BYTES_PER_STEP)
    } else if let Some(list) = value.downcast_ref::<CelList>() {
        list.iter().try_for_each(|item| weigh(item.as_ref()))
    } else if let Some(map) = value.downcast_ref::<CelMap>() {
        map.inner().iter().try_for_each(|(key, item)| weigh(key.inner()).and_then(|()| weigh(item.as_ref())))
    } else if let Some(inner) = value.downcast_ref::<CelOptional>().and_then(|optional| optional.inner()) {
        weigh(inner)
    } else {
        pay(value.downcast_ref::<CelBytes>().map_or(0, |bytes| bytes.len() / BYTES_PER_STEP))
    }
}

fn weigh_first<'b, 'v>(mut args: Vec<CowVal<'b, 'v>>) -> Answer<'b, 'v> {
    weigh(args[0].as_ref())?;
    Ok(args.swap_remove(0))
}

/// Pays in advance for running a macro's body, of the given size, on every item.
fn pay_for_loop<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Answer<'b, 'v> {
    let items = args[0].as_sizer().map_or(0, |sizer| *sizer.size().inner());
    pay(usize::try_from(items.saturating_mul(integer(&args, 1, "")?.unwrap_or(1))).unwrap_or(usize::MAX))?;
    weigh_first(args)
}

fn misuse(function: &str, args: &[CowVal]) -> ExecutionError {
    ExecutionError::no_such_overload(function, args.iter().map(|arg| arg.get_type().name().to_owned()).collect())
}

fn text<'t>(args: &'t [CowVal], at: usize, function: &str) -> Result<&'t str, ExecutionError> {
    args[at].downcast_ref::<CelString>().map(CelString::inner).ok_or_else(|| misuse(function, args))
}

fn integer(args: &[CowVal], at: usize, function: &str) -> Result<Option<i64>, ExecutionError> {
    let read =
        |arg: &CowVal| arg.downcast_ref::<CelInt>().map(|number| *number.inner()).ok_or_else(|| misuse(function, args));
    args.get(at).map(read).transpose()
}

/// An optional count, where a negative one means no limit.
fn limit(args: &[CowVal], at: usize, function: &str) -> Result<usize, ExecutionError> {
    Ok(integer(args, at, function)?.and_then(|count| usize::try_from(count).ok()).unwrap_or(usize::MAX))
}

fn search<'b, 'v>(args: &[CowVal], pattern: &Pattern) -> Answer<'b, 'v> {
    let subject = text(args, 0, "matches")?;
    pay(subject.len().saturating_mul(pattern.positions) / 16)?;
    Ok(CowVal::owned(CelBool::from(pattern.regex.is_match(subject))))
}

fn matches_literal<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Answer<'b, 'v> {
    let index = limit(&args, 1, "matches")?;
    PATTERNS.with_borrow(|patterns| search(&args, patterns.get(index).ok_or_else(|| misuse("matches", &args))?))
}

/// A pattern that is computed is compiled for each use.
fn matches<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Answer<'b, 'v> {
    pay(MAX_STEPS / 20)?;
    search(
        &args,
        &pattern::compile(text(&args, 1, "matches")?)
            .map_err(|cause| ExecutionError::function_error("matches", cause))?,
    )
}

fn replace<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Answer<'b, 'v> {
    let (subject, old, new) = (text(&args, 0, "replace")?, text(&args, 1, "replace")?, text(&args, 2, "replace")?);
    let count = subject.matches(old).take(limit(&args, 3, "replace")?).count();
    pay(count.saturating_mul(new.len() + 8) / BYTES_PER_STEP)?;
    Ok(CowVal::owned(CelString::from(subject.replacen(old, new, count))))
}

fn join<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Answer<'b, 'v> {
    let separator = if args.len() > 1 { text(&args, 1, "join")? } else { "" };
    let items = args[0].downcast_ref::<CelList>().ok_or_else(|| misuse("join", &args))?;
    pay(items.len().saturating_mul(separator.len()) / BYTES_PER_STEP)?;
    let texts: Option<Vec<&str>> =
        items.iter().map(|item| item.downcast_ref::<CelString>().map(CelString::inner)).collect();
    Ok(CowVal::owned(CelString::from(texts.ok_or_else(|| misuse("join", &args))?.join(separator))))
}

fn split<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Answer<'b, 'v> {
    let (mut subject, separator) = (text(&args, 0, "split")?, text(&args, 1, "split")?);
    let limit = limit(&args, 2, "split")?;
    let mut parts: Vec<Box<dyn Val>> = Vec::new();
    while parts.len() < limit && !(subject.is_empty() && separator.is_empty()) {
        pay(2)?;
        let cut = match separator {
            _ if parts.len() + 1 == limit => None,
            "" => Some(subject.split_at(subject.ceil_char_boundary(1))),
            _ => subject.split_once(separator),
        };
        parts.push(Box::new(CelString::from(cut.map_or(subject, |(part, _)| part).to_owned())));
        let Some((_, rest)) = cut else { break };
        subject = rest;
    }
    Ok(CowVal::owned(CelList::from(parts)))
}

/// Positions count characters.
fn index_of<'b, 'v>(args: &[CowVal], last: bool) -> Answer<'b, 'v> {
    let function = if last { "lastIndexOf" } else { "indexOf" };
    let (subject, wanted) = (text(args, 0, function)?, text(args, 1, function)?);
    let starts = || subject.char_indices().map(|(at, _)| at).chain([subject.len()]);
    let from = match integer(args, 2, function)? {
        Some(offset) => usize::try_from(offset).ok().and_then(|offset| starts().nth(offset)),
        None => Some(if last { subject.len() } else { 0 }),
    };
    let from = from.ok_or_else(|| ExecutionError::function_error(function, "the offset is out of range"))?;
    let found = if last {
        crate::text::clip(subject, from + wanted.len()).rfind(wanted)
    } else {
        subject[from..].find(wanted).map(|at| from + at)
    };
    Ok(CowVal::owned(CelInt::from(found.map_or(-1, |at| subject[..at].chars().count() as i64))))
}

fn as_double(value: &dyn Val) -> Option<f64> {
    let int = || value.downcast_ref::<CelInt>().map(|number| *number.inner() as f64);
    let uint = || value.downcast_ref::<CelUInt>().map(|number| *number.inner() as f64);
    value.downcast_ref::<CelDouble>().map(|number| *number.inner()).or_else(int).or_else(uint)
}

fn arithmetic<'b, 'v>(args: &[CowVal<'b, 'v>], operator: char) -> Answer<'b, 'v> {
    let (left, right) = (args[0].as_ref(), args[1].as_ref());
    if let (Some(a), Some(b), true) = (as_double(left), as_double(right), left.get_type() != right.get_type()) {
        let result = match operator {
            '+' => a + b,
            '-' => a - b,
            '*' => a * b,
            _ => a / b,
        };
        return Ok(CowVal::owned(CelDouble::from(result)));
    }
    let result = match operator {
        '+' => left.as_adder().map(|left| left.add(right)),
        '-' => left.as_subtractor().map(|left| left.sub(right)),
        '*' => left.as_multiplier().map(|left| left.mul(right)),
        _ => left.as_divider().map(|left| left.div(right)),
    };
    Ok(CowVal::Owned(result.ok_or_else(|| misuse(&operator.to_string(), args))??.into_owned()))
}
