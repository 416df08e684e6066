//! A smaller alphabet for one pattern.
//!
//! The `regex` crate spells out the UTF-8 of a class each time that it is repeated, so `\pL{99}` takes megabytes. But a
//! pattern tells few kinds of characters apart. With one letter for each kind, every class is small.

use std::collections::{BTreeSet, HashMap};

use regex_syntax::hir::{Capture, Class, ClassUnicode, ClassUnicodeRange, Hir, HirKind, Repetition};

/// ASCII stays as it is, and the letters for the rest follow it.
const FIRST: u32 = 0x80;
const MOST_KINDS: usize = 1024;

#[derive(Debug)]
pub struct Alphabet {
    /// The first character of each run that the pattern does not tell apart, with its letter.
    runs: Vec<(char, char)>,
}

fn collect(tree: &Hir, classes: &mut Vec<ClassUnicode>) {
    let mut add = |class: ClassUnicode| {
        if !class.is_ascii() && !classes.contains(&class) {
            classes.push(class);
        }
    };
    match tree.kind() {
        HirKind::Class(Class::Unicode(class)) => add(class.clone()),
        HirKind::Literal(literal) => {
            for character in String::from_utf8_lossy(&literal.0).chars() {
                add(ClassUnicode::new([ClassUnicodeRange::new(character, character)]));
            }
        }
        other => other.subs().iter().for_each(|sub| collect(sub, classes)),
    }
}

fn has(class: &ClassUnicode, character: char) -> bool {
    let ranges = class.ranges();
    ranges.get(ranges.partition_point(|range| range.end() < character)).is_some_and(|range| range.start() <= character)
}

impl Alphabet {
    pub fn of(tree: &Hir) -> Option<Self> {
        let mut classes = Vec::new();
        collect(tree, &mut classes);
        let ends = classes
            .iter()
            .flat_map(ClassUnicode::ranges)
            .flat_map(|range| [range.start().into(), u32::from(range.end()) + 1]);
        // No character is between the surrogates' start and their end.
        let starts: BTreeSet<char> =
            ends.chain([FIRST, 0xE000]).filter(|code| *code >= FIRST).filter_map(char::from_u32).collect();
        let (mut kinds, mut runs) = (HashMap::<Vec<bool>, usize>::new(), Vec::new());
        for start in starts {
            let next = kinds.len();
            let kind = *kinds.entry(classes.iter().map(|class| has(class, start)).collect()).or_insert(next);
            runs.push((start, char::from_u32(FIRST + kind as u32).filter(|_| kind < MOST_KINDS)?));
        }
        Some(Self { runs })
    }

    pub fn letter(&self, character: char) -> char {
        self.runs
            .partition_point(|(start, _)| *start <= character)
            .checked_sub(1)
            .map_or(character, |at| self.runs[at].1)
    }

    /// The same pattern over these letters.
    pub fn pattern(&self, tree: &Hir) -> Hir {
        let all = |parts: &[Hir]| parts.iter().map(|part| self.pattern(part)).collect();
        match tree.kind() {
            HirKind::Class(Class::Unicode(class)) => {
                let mut small = ClassUnicode::new([ClassUnicodeRange::new('\0', '\x7F')]);
                small.intersect(class);
                let letters = self.runs.iter().filter(|(start, _)| has(class, *start));
                small.union(&ClassUnicode::new(letters.map(|(_, letter)| ClassUnicodeRange::new(*letter, *letter))));
                Hir::class(Class::Unicode(small))
            }
            HirKind::Literal(literal) => {
                let letters = String::from_iter(
                    String::from_utf8_lossy(&literal.0).chars().map(|character| self.letter(character)),
                );
                Hir::literal(letters.into_bytes())
            }
            HirKind::Repetition(Repetition { min, max, greedy, sub }) => {
                Hir::repetition(Repetition { min: *min, max: *max, greedy: *greedy, sub: Box::new(self.pattern(sub)) })
            }
            HirKind::Capture(Capture { index, name, sub }) => {
                Hir::capture(Capture { index: *index, name: name.clone(), sub: Box::new(self.pattern(sub)) })
            }
            HirKind::Concat(parts) => Hir::concat(all(parts)),
            HirKind::Alternation(parts) => Hir::alternation(all(parts)),
            HirKind::Empty | HirKind::Look(_) | HirKind::Class(Class::Bytes(_)) => tree.clone(),
        }
    }
}
