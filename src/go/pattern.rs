//! RE2's regular expressions, with a measure of their worst case.

use std::borrow::Cow;
use std::ops::Range;

use regex_syntax::hir::{Hir, HirKind};

use super::alphabet::Alphabet;

const MAX_SOURCE_BYTES: usize = 1024;
const MAX_COMPILED_BYTES: usize = 512 << 10;
/// Those that an expression or a template spells out.
pub const MAX_LITERALS: usize = 32;
/// The steps that it costs to compile one that is computed.
pub const COMPILING_STEPS: usize = 25_000;

#[derive(Debug)]
pub struct Pattern {
    pub source: String,
    regex: regex::Regex,
    /// If the pattern is compiled over a smaller one.
    alphabet: Option<Alphabet>,
    /// How many places in the pattern a match can be at. Searching takes at most this much work for each byte.
    positions: usize,
}

/// Where a match and each of its groups are.
pub type Groups = Vec<Option<Range<usize>>>;

impl Pattern {
    pub fn compile(source: &str) -> Result<Self, String> {
        if source.len() > MAX_SOURCE_BYTES {
            return Err(format!("the pattern is over {MAX_SOURCE_BYTES} bytes"));
        }
        let last_line = |error: &dyn std::fmt::Display| {
            format!(
                "bad pattern: {}",
                error.to_string().lines().last().unwrap_or_default().trim_start_matches("error: ")
            )
        };
        let translated = super::re2::translate(source).map_err(|error| last_line(&error))?;
        let tree = regex_syntax::ParserBuilder::new().nest_limit(32).build().parse(&translated);
        let tree = tree.map_err(|error| last_line(&error))?;
        let build = |text: &str| {
            regex::RegexBuilder::new(text).size_limit(MAX_COMPILED_BYTES).dfa_size_limit(MAX_COMPILED_BYTES / 2).build()
        };
        let (regex, alphabet) = match build(&translated) {
            Err(regex::Error::CompiledTooBig(_)) if let Some(alphabet) = Alphabet::of(&tree) => {
                (build(&alphabet.pattern(&tree).to_string()), Some(alphabet))
            }
            other => (other, None),
        };
        Ok(Self {
            source: source.to_owned(),
            regex: regex.map_err(|error| last_line(&error))?,
            alphabet,
            positions: positions(&tree),
        })
    }

    /// What one search of this text costs.
    pub fn steps(&self, text: &str) -> usize {
        text.len().saturating_mul(self.positions) / 16
    }

    fn haystack<'t>(&self, text: &'t str) -> Cow<'t, str> {
        match &self.alphabet {
            Some(alphabet) if !text.is_ascii() => text.chars().map(|character| alphabet.letter(character)).collect(),
            _ => text.into(),
        }
    }

    pub fn is_match(&self, text: &str) -> bool {
        self.regex.is_match(&self.haystack(text))
    }

    /// The first matches. `pay` is told the steps of each further search, which may read the rest of the text again.
    pub fn matches<E>(&self, text: &str, limit: usize, pay: impl Fn(usize) -> Result<(), E>) -> Result<Vec<Groups>, E> {
        pay(self.steps(text))?;
        let haystack = self.haystack(text);
        let mut offsets: Vec<(usize, usize)> = Vec::new();
        if let Cow::Owned(letters) = &haystack {
            pay(text.len() / 4)?;
            offsets.extend(letters.char_indices().zip(text.char_indices()).map(|((from, _), (to, _))| (from, to)));
        }
        let in_text = |at: usize| match offsets.binary_search_by_key(&at, |(from, _)| *from) {
            Ok(index) => offsets[index].1,
            Err(_) if offsets.is_empty() => at,
            Err(_) => text.len(),
        };
        let mut found = Vec::new();
        for groups in self.regex.captures_iter(&haystack).take(limit) {
            pay(2 * groups.len() + self.steps(&haystack[groups.get_match().end()..]) / 16)?;
            found.push(
                groups.iter().map(|group| group.map(|group| in_text(group.start())..in_text(group.end()))).collect(),
            );
        }
        Ok(found)
    }

    pub fn group_named(&self, name: &str) -> Option<usize> {
        self.regex.capture_names().position(|own| own == Some(name))
    }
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
