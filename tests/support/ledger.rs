//! A record of what was promised and what became of it, kept outside the operator.

use std::collections::{HashMap, HashSet};

/// A subject, and a number that rises within it.
pub type Key = (u64, u64);

#[derive(Default)]
pub struct Ledger {
    pub acknowledged: HashSet<Key>,
    /// Every request that arrived, in order, with its delivery id.
    pub arrivals: Vec<(Key, String)>,
    /// Those that the receiver answered with 2xx.
    pub delivered: HashSet<Key>,
    /// The names of each event's FailedDeliveries.
    pub dead: HashMap<Key, HashSet<String>>,
    /// By the object's name.
    pub alerts: HashMap<String, Alert>,
}

#[derive(Default)]
pub struct Alert {
    /// The object's last state.
    pub broken: bool,
    /// Of each message that was delivered: whether it was a Firing, and its delivery id.
    pub messages: Vec<(bool, String)>,
}

impl Alert {
    pub fn is_told(&self) -> bool {
        self.broken == self.messages.last().is_some_and(|(firing, _)| *firing)
    }

    fn alternates(&self) -> bool {
        let mut messages = self.messages.clone();
        messages.dedup();
        messages.iter().enumerate().all(|(at, (firing, _))| *firing == (at % 2 == 0))
    }
}

impl Ledger {
    /// Every broken promise.
    pub fn audit(&self) -> Vec<String> {
        let lost = self.acknowledged.iter().filter(|key| !self.delivered.contains(key) && !self.dead.contains_key(key));
        let mut findings: Vec<String> =
            lost.map(|key| format!("{key:?} was acknowledged, and neither delivered nor a FailedDelivery")).collect();
        findings.extend(
            self.dead
                .iter()
                .filter(|(_, names)| names.len() > 1)
                .map(|(key, names)| format!("{key:?} has {} FailedDeliveries", names.len())),
        );
        let (mut latest, mut ids) = (HashMap::new(), HashMap::new());
        // A post that got no answer may have been stored at any later time, so it has no place in the order.
        for (key @ (subject, number), id) in self.arrivals.iter().filter(|(key, _)| self.acknowledged.contains(key)) {
            let highest = latest.entry(subject).or_insert(number);
            findings.extend((number < *highest).then(|| format!("{key:?} arrived after number {highest}")));
            *highest = number.max(highest);
            findings
                .extend((*ids.entry(key).or_insert(id) != id).then(|| format!("{key:?} came with two delivery ids")));
        }
        for (name, alert) in &self.alerts {
            findings.extend((!alert.alternates()).then(|| format!("Firing and Resolved of {name} do not alternate")));
            findings.extend((!alert.is_told()).then(|| format!("the last message of {name} is not its state")));
        }
        findings
    }
}
