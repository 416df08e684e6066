//! Cases from a file of rules. `## name` starts a list of them, one on a line, and `‹name›` stands for any of that list.

use std::collections::{BTreeSet, HashMap};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use crate::support::*;

pub struct Grammar(HashMap<&'static str, Vec<&'static str>>);

impl Grammar {
    pub fn new(file: &'static str) -> Self {
        let list = |part: &'static str| {
            let mut lines = part.lines().filter(|line| !line.is_empty());
            (lines.next().unwrap(), lines.collect())
        };
        Self(file.split("\n## ").skip(1).map(list).collect())
    }

    pub fn rules(&self, name: &str) -> &[&'static str] {
        self.0.get(name).unwrap_or_else(|| panic!("no list is called {name}"))
    }

    /// Up to `count` cases of each rule in the list `case`.
    pub fn cases(&self, count: usize) -> Vec<String> {
        let count = std::env::var("CASES").map_or(count, |count| count.parse().unwrap());
        let (mut random, mut cases) = (seeded(), Vec::new());
        for rule in self.rules("case") {
            cases.extend(BTreeSet::from_iter((0..count).map(|_| self.expand(&mut random, rule))));
        }
        cases
    }

    /// The cases that differ on purpose.
    pub fn different(&self) -> Vec<String> {
        self.rules("different").iter().map(|rule| self.expand(&mut seeded(), rule)).collect()
    }

    /// `⏎` is a line break, and `∅` is nothing.
    pub fn expand(&self, random: &mut StdRng, rule: &str) -> String {
        let Some((before, rest)) = rule.split_once('‹') else { return rule.replace('⏎', "\n").replace('∅', "") };
        let (name, after) = rest.split_once('›').unwrap();
        let chosen = self.rules(name).choose(random).unwrap();
        [before, chosen, after].map(|part| self.expand(random, part)).concat()
    }

    /// One case, in which any rule may stand for any other, so that types go wrong.
    pub fn scrambled(&self, random: &mut StdRng) -> String {
        let mut names = Vec::from_iter(self.0.keys().filter(|name| **name != "different"));
        names.sort();
        let mut parts = self.rules("case").choose(random).unwrap().split('‹');
        let mut rule = parts.next().unwrap().to_owned();
        for part in parts {
            let (own, after) = part.split_once('›').unwrap();
            let name = if rand::RngExt::random_bool(random, 0.3) { names.choose(random).unwrap() } else { &own };
            rule += &format!("‹{name}›{after}");
        }
        self.expand(random, &rule)
    }
}
