//! Patterns in which `*` matches any run of characters.

use std::collections::{BTreeSet, HashMap};

pub fn matches(pattern: &str, text: &str) -> bool {
    let Some((first, after)) = pattern.split_once('*') else { return pattern == text };
    let (middle, last) = after.rsplit_once('*').unwrap_or(("", after));
    let inner = text.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    inner.and_then(|inner| middle.split('*').try_fold(inner, |rest, part| Some(rest.split_once(part)?.1))).is_some()
}

/// Finds the owners of matching patterns without trying each pattern. One is filed under its literal start, or under
/// its literal end if that is longer.
#[derive(Debug, Default)]
pub struct Index {
    starts: Affixes,
    ends: Affixes,
}

#[derive(Debug, Default)]
struct Affixes {
    patterns: HashMap<String, Vec<(String, usize)>>,
    lengths: BTreeSet<usize>,
}

impl Index {
    pub fn add(&mut self, pattern: &str, owner: usize) {
        let (start, end) =
            (pattern.split('*').next().unwrap_or_default(), pattern.rsplit('*').next().unwrap_or_default());
        let (affixes, affix) = if end.len() > start.len() { (&mut self.ends, end) } else { (&mut self.starts, start) };
        affixes.lengths.insert(affix.len());
        affixes.patterns.entry(affix.to_owned()).or_default().push((pattern.to_owned(), owner));
    }

    /// Each owner comes once, in order.
    pub fn owners(&self, text: &str) -> Vec<usize> {
        let starts = self
            .starts
            .lengths
            .range(..=text.len())
            .filter_map(|length| self.starts.patterns.get(text.get(..*length)?));
        let ends = self
            .ends
            .lengths
            .range(..=text.len())
            .filter_map(|length| self.ends.patterns.get(text.get(text.len() - length..)?));
        let mut owners: Vec<usize> = starts
            .chain(ends)
            .flatten()
            .filter(|(pattern, _)| matches(pattern, text))
            .map(|(_, owner)| *owner)
            .collect();
        owners.sort_unstable();
        owners.dedup();
        owners
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_index_finds_what_matches() {
        let patterns = ["*", "a.b", "a.*", "*.c", "a*b*c", "a.b*a.b", "é*", "a"];
        let mut index = Index::default();
        patterns.iter().enumerate().for_each(|(owner, pattern)| index.add(pattern, owner));
        assert_eq!(index.owners("a.b"), [0, 1, 2]);
        assert_eq!(index.owners("a.b.c"), [0, 2, 3, 4]);
        assert_eq!(index.owners("a.ba.b"), [0, 2, 5]);
        assert_eq!(index.owners("éé"), [0, 6]);
    }
}
