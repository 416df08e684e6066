//! Comparing sightings with what a feed has saved. Nothing here does any I/O.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::store::{Latest, ObjectState, Sighting, Transition};

pub struct Selection<'a> {
    /// How many of the first sightings are dealt with.
    pub looked_at: usize,
    /// Those of them that may be changes.
    pub changed: Vec<&'a Sighting>,
    /// What their saved states take.
    pub old_bytes: usize,
}

/// Goes through sightings until those that differ from `latest` have passed `max_bytes`, old and new states together.
pub fn select<'a>(sightings: &'a [Sighting], latest: &HashMap<String, Latest>, max_bytes: usize) -> Selection<'a> {
    let mut selection = Selection { looked_at: 0, changed: Vec::new(), old_bytes: 0 };
    let (mut touched, mut bytes) = (HashSet::new(), 0);
    for sighting in sightings {
        if bytes > max_bytes {
            break;
        }
        selection.looked_at += 1;
        let saved = latest.get(&sighting.name);
        let is_same = match (saved, sighting.living()) {
            (Some(saved), Some(state)) => saved.version == state.version || saved.digest == state.digest,
            (saved, state) => saved.is_none() && state.is_none(),
        };
        if !is_same || touched.contains(&sighting.name) {
            let old_bytes = saved.map_or(0, |saved| saved.size.max(0) as usize);
            touched.insert(&sighting.name);
            selection.changed.push(sighting);
            selection.old_bytes += old_bytes;
            bytes += old_bytes + sighting.bytes();
        }
    }
    selection
}

/// Pairs each sighting with the state before it. Also returns the last sighting of each name, in order.
pub fn chain(
    sightings: &[&Sighting],
    saved: impl Fn(&str) -> Option<Arc<ObjectState>>,
) -> (Vec<Transition>, Vec<Sighting>) {
    let mut last = HashMap::<&str, usize>::new();
    let mut transitions = Vec::with_capacity(sightings.len());
    for (at, sighting) in sightings.iter().enumerate() {
        let old = match last.insert(&sighting.name, at) {
            Some(before) => sightings[before].living().cloned(),
            None => saved(&sighting.name),
        };
        transitions.push(Transition { old, new: (*sighting).clone() });
    }
    let is_last = |(at, sighting): &(usize, &&Sighting)| last[sighting.name.as_str()] == *at;
    (transitions, sightings.iter().enumerate().filter(is_last).map(|(_, sighting)| (*sighting).clone()).collect())
}
