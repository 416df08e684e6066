//! Counting the work of one evaluation.
//!
//! Most operations take time in proportion to their operands, so weighing those is enough. The few that can take more
//! pay for themselves.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use cel::ExecutionError;
use cel::common::types::{CelBytes, CelList, CelMap, CelOptional, CelString};
use cel::common::value::Val;

use crate::go::pattern::{COMPILING_STEPS, Pattern};

pub const MAX_STEPS: usize = 500_000;
pub const BYTES_PER_STEP: usize = 32;

thread_local! {
    static STEPS: Cell<usize> = const { Cell::new(0) };
    /// Those that the expression in hand spells out.
    static PATTERNS: RefCell<Arc<[Arc<Pattern>]>> = RefCell::default();
}

/// Runs one evaluation. Past the limit it fails, even if `||` has swallowed the error on the way.
pub fn metered<T>(patterns: &Arc<[Arc<Pattern>]>, evaluate: impl FnOnce() -> Result<T, String>) -> Result<T, String> {
    STEPS.set(0);
    PATTERNS.set(patterns.clone());
    let verdict = evaluate();
    if STEPS.get() > MAX_STEPS { Err(format!("the expression takes more than {MAX_STEPS} steps")) } else { verdict }
}

pub struct Exhausted;

impl From<Exhausted> for ExecutionError {
    fn from(_: Exhausted) -> Self {
        Self::InternalError(String::new())
    }
}

pub fn pay(steps: usize) -> Result<(), Exhausted> {
    STEPS.set(STEPS.get().saturating_add(steps));
    if STEPS.get() > MAX_STEPS { Err(Exhausted) } else { Ok(()) }
}

pub fn weigh(value: &dyn Val) -> Result<(), Exhausted> {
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

/// A pattern that is computed is compiled for each use. It is `None` if it is not valid.
pub fn pattern(source: &str) -> Result<Option<Arc<Pattern>>, Exhausted> {
    if let Some(known) = PATTERNS.with_borrow(|patterns| patterns.iter().find(|known| known.source == source).cloned())
    {
        return Ok(Some(known));
    }
    pay(COMPILING_STEPS)?;
    Ok(Pattern::compile(source).ok().map(Arc::new))
}
