//! Regular expressions for `matches`, with a measure of their worst case.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use regex_syntax::hir::{Hir, HirKind};

const MAX_CACHED: usize = 256;
const MAX_SOURCE_BYTES: usize = 1024;
const MAX_COMPILED_BYTES: usize = 4 << 20;
const MAX_CACHED_BYTES: usize = 32 << 20;

pub struct Pattern {
    pub regex: regex::Regex,
    /// How many places in the pattern a match can be at. Searching takes at most this much work for each byte.
    pub positions: usize,
    /// The size limit that it compiled under.
    size: usize,
}

/// A pattern that comes from an event. It gets little room, as it is compiled for each use.
pub fn compile(source: &str) -> Result<Arc<Pattern>, String> {
    compile_within(source, MAX_COMPILED_BYTES / 16)
}

/// A pattern that is written in a filter.
pub fn cached(source: &str) -> Result<Arc<Pattern>, String> {
    static CACHE: LazyLock<Mutex<HashMap<String, Arc<Pattern>>>> = LazyLock::new(Mutex::default);
    if let Some(pattern) = CACHE.lock().get(source) {
        return Ok(pattern.clone());
    }
    let pattern = compile_within(source, MAX_CACHED_BYTES / MAX_CACHED / 2)
        .or_else(|_| compile_within(source, MAX_COMPILED_BYTES))?;
    let mut cache = CACHE.lock();
    if cache.values().map(|pattern| pattern.size).sum::<usize>() > MAX_CACHED_BYTES {
        cache.clear();
    }
    cache.insert(source.to_owned(), pattern.clone());
    Ok(pattern)
}

fn compile_within(source: &str, size: usize) -> Result<Arc<Pattern>, String> {
    if source.len() > MAX_SOURCE_BYTES {
        return Err(format!("the pattern is over {MAX_SOURCE_BYTES} bytes"));
    }
    let last_line = |error: &dyn std::fmt::Display| {
        format!("bad pattern: {}", error.to_string().lines().last().unwrap_or_default().trim_start_matches("error: "))
    };
    let tree =
        regex_syntax::ParserBuilder::new().nest_limit(32).build().parse(source).map_err(|error| last_line(&error))?;
    let regex = regex::RegexBuilder::new(source)
        .size_limit(size)
        .dfa_size_limit(size)
        .build()
        .map_err(|error| last_line(&error))?;
    Ok(Arc::new(Pattern { regex, positions: positions(&tree), size }))
}

fn positions(tree: &Hir) -> usize {
    match tree.kind() {
        HirKind::Empty | HirKind::Class(_) | HirKind::Look(_) => 1,
        HirKind::Literal(literal) => literal.0.len(),
        HirKind::Capture(group) => positions(&group.sub),
        HirKind::Repetition(repeat) => {
            positions(&repeat.sub).saturating_mul(repeat.max.unwrap_or(repeat.min).max(1) as usize)
        }
        HirKind::Concat(parts) | HirKind::Alternation(parts) => {
            parts.iter().map(positions).fold(0, usize::saturating_add)
        }
    }
}
