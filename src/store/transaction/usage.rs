//! What each namespace keeps.
//!
//! Summing for every post would cost as many rows as the namespace has triggers. So a sum is kept for a second, and
//! follows this process's own changes meanwhile.

use std::collections::HashMap;
use std::ops::AddAssign;
use std::time::{Duration, Instant};

use crate::store::Result;
use crate::store::db::{Driver, params, record};
use crate::store::model::Queue;

const TRUST_FOR: Duration = Duration::from_secs(1);

record! {
    /// In bytes.
    #[derive(Clone, Copy, Debug, Default, PartialEq)]
    pub struct Usage {
        /// Waiting events and unresolved dead letters. Only these can make a namespace full.
        pub kept: i64,
        /// The log and resolved dead letters, which give way.
        pub spare: i64,
    }
}

impl Usage {
    pub fn of(queue: &Queue) -> Self {
        Self { kept: queue.bytes, spare: queue.log_bytes + queue.resolved_bytes }
    }

    pub fn since(self, before: Self) -> Self {
        Self { kept: self.kept - before.kept, spare: self.spare - before.spare }
    }

    pub fn total(self) -> i64 {
        self.kept + self.spare
    }
}

impl AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        self.kept += other.kept;
        self.spare += other.spare;
    }
}

/// Queues belong to its UID. Payloads belong to its name, which an adoption does not change.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Namespace {
    pub name: String,
    pub uid: String,
}

impl Namespace {
    pub fn of(queue: &Queue) -> Self {
        Self { name: queue.namespace.clone(), uid: queue.namespace_uid.clone() }
    }
}

pub fn sum(db: &mut dyn Driver, namespaces: &[Namespace]) -> Result<Vec<Usage>> {
    let sql = "SELECT CAST(coalesce(sum(kept), 0) AS BIGINT) AS kept, CAST(coalesce(sum(spare), 0) AS BIGINT) AS spare FROM (
                   SELECT bytes AS kept, log_bytes + resolved_bytes AS spare FROM queues WHERE namespace_uid = $2 AND namespace = $1
                   UNION ALL SELECT kept, spare FROM accounts WHERE namespace = $1
               ) AS parts";
    let calls = namespaces.iter().map(|namespace| params![&namespace.name, &namespace.uid]).collect();
    Ok(db.select_each(sql, calls)?.concat())
}

/// Of all namespaces together.
pub fn total(db: &mut dyn Driver) -> Result<i64> {
    let sql = "SELECT CAST((SELECT coalesce(sum(bytes + log_bytes + resolved_bytes), 0) FROM queues)
                         + (SELECT coalesce(sum(kept + spare), 0) FROM accounts) AS BIGINT)";
    db.number(sql, params![])
}

#[derive(Default)]
pub struct Estimates(HashMap<Namespace, Estimate>);

struct Estimate {
    summed_at: Instant,
    usage: Usage,
}

impl Estimates {
    pub fn get(&self, namespace: &Namespace) -> Option<Usage> {
        self.0.get(namespace).map(|estimate| estimate.usage)
    }

    pub fn refresh(&mut self, db: &mut dyn Driver, namespaces: Vec<Namespace>) -> Result<()> {
        let sums = sum(db, &namespaces)?;
        for (namespace, usage) in namespaces.into_iter().zip(sums) {
            self.0.insert(namespace, Estimate { summed_at: Instant::now(), usage });
        }
        Ok(())
    }

    pub fn add(&mut self, namespace: &Namespace, change: Usage) {
        if let Some(estimate) = self.0.get_mut(namespace) {
            estimate.usage += change;
        }
    }

    pub fn forget_old(&mut self) {
        self.0.retain(|_, estimate| estimate.summed_at.elapsed() < TRUST_FOR);
    }
}
