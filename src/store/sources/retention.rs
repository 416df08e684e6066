//! Which of an object's states a feed must keep. Nothing here does any I/O.

use std::collections::BTreeSet;

use crate::store::model::Position;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Version {
    pub id: i64,
    pub deleted: bool,
}

/// The places in a feed at which followers stand still.
pub struct Pins(BTreeSet<i64>);

impl Pins {
    pub fn of(positions: impl IntoIterator<Item = Position>) -> Self {
        let mut pins = BTreeSet::new();
        for position in positions {
            match position {
                Position::Joining { seen, joined } => pins.extend([seen, joined]),
                Position::Behind { seen } => pins.extend([seen]),
                Position::Unstarted | Position::InStep => {}
            }
        }
        Self(pins)
    }

    /// Of one object's versions in order, the ids of those that nobody needs. The last is needed, and so is each that
    /// was the last at a pin. A deletion means something only after a state that is kept.
    pub fn needless(&self, versions: &[Version]) -> Vec<i64> {
        let (mut needless, mut kept_any) = (Vec::new(), false);
        for (at, version) in versions.iter().enumerate() {
            let is_needed = versions.get(at + 1).is_none_or(|next| self.0.range(version.id..next.id).next().is_some());
            if is_needed && (kept_any || !version.deleted) {
                kept_any = true;
            } else {
                needless.push(version.id);
            }
        }
        needless
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A negative id is a deletion.
    fn needless(positions: &[Position], ids: &[i64]) -> Vec<i64> {
        let versions = Vec::from_iter(ids.iter().map(|id| Version { id: id.abs(), deleted: *id < 0 }));
        Pins::of(positions.iter().copied()).needless(&versions)
    }

    #[test]
    fn followers_that_are_in_step_need_only_the_last_state_of_what_exists() {
        assert_eq!(needless(&[Position::InStep], &[2, 5, 9]), [2, 5]);
        assert_eq!(needless(&[Position::InStep, Position::Unstarted], &[2, -5]), [2, 5]);
    }

    #[test]
    fn one_that_is_behind_keeps_what_it_saw_last_and_learns_of_its_deletion() {
        let behind = |seen| Position::Behind { seen };
        assert_eq!(needless(&[behind(3)], &[2, 5, 9]), [5]);
        assert_eq!(needless(&[behind(5), behind(2)], &[2, 5, 7, 9]), [7]);
        assert_eq!(needless(&[behind(3)], &[2, 5, -9]), [5]);
        assert_eq!(needless(&[behind(1)], &[2, -9]), [2, 9]);
        assert_eq!(needless(&[behind(6)], &[2, -5, 9]), [2, 5]);
        assert_eq!(needless(&[Position::Joining { seen: 0, joined: 6 }], &[2, 5, 9]), [2]);
    }
}
