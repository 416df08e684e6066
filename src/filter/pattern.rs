//! Regular expressions for `matches`, with a measure of their worst case.

use regex_syntax::hir::{Hir, HirKind};

const MAX_SOURCE_BYTES: usize = 1024;
const MAX_COMPILED_BYTES: usize = 256 << 10;

#[derive(Debug)]
pub struct Pattern {
    pub regex: regex::Regex,
    /// How many places in the pattern a match can be at. Searching takes at most this much work for each byte.
    pub positions: usize,
}

pub fn compile(source: &str) -> Result<Pattern, String> {
    if source.len() > MAX_SOURCE_BYTES {
        return Err(format!("the pattern is over {MAX_SOURCE_BYTES} bytes"));
    }
    let source = with_ascii_classes(source);
    let last_line = |error: &dyn std::fmt::Display| {
        format!("bad pattern: {}", error.to_string().lines().last().unwrap_or_default().trim_start_matches("error: "))
    };
    let tree =
        regex_syntax::ParserBuilder::new().nest_limit(32).build().parse(&source).map_err(|error| last_line(&error))?;
    let regex =
        regex::RegexBuilder::new(&source).size_limit(MAX_COMPILED_BYTES).dfa_size_limit(MAX_COMPILED_BYTES).build();
    Ok(Pattern { regex: regex.map_err(|error| last_line(&error))?, positions: positions(&tree) })
}

/// CEL's patterns are RE2's, where `\w` and its kin are ASCII. Rust's are Unicode, and a hundred times the size.
fn with_ascii_classes(source: &str) -> String {
    let (mut out, mut characters) = (String::new(), source.chars());
    while let Some(character) = characters.next() {
        let Some(escaped) = (character == '\\').then(|| characters.next()).flatten() else {
            out.push(character);
            continue;
        };
        let negation = if escaped.is_ascii_uppercase() { "^" } else { "" };
        out += &match escaped.to_ascii_lowercase() {
            'w' => format!("[[:{negation}word:]]"),
            'd' => format!("[[:{negation}digit:]]"),
            's' => format!("[[:{negation}space:]]"),
            'b' => format!("(?-u:\\{escaped})"),
            _ => format!("\\{escaped}"),
        };
    }
    out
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
