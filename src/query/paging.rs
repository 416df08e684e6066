//! What narrows a page, and when it is full.

use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::answers::Page;
use super::size::size_in_cluster;
use crate::api::{self, AttemptResult, DeliveryQuerySpec};
use crate::clock::{self, Micros};
use crate::store::StoreError;
use crate::trigger::pattern;

const DEFAULT_LIMIT: usize = 50;
pub const MAX_LIMIT: usize = 200;
/// A narrowed page looks through so many, and for so long, and then tells the caller where to go on.
const MAX_SCANNED: usize = 5000;
const MAX_TIME: Duration = Duration::from_millis(100);
/// How many are read from the store at a time. Others get their turn in between.
pub const READ_AT_ONCE: usize = 64;

#[derive(Debug, thiserror::Error)]
pub enum QueryError {
    #[error("{0}")]
    Malformed(String),
    #[error("{0}")]
    NotFound(String),
    /// The cause can name hosts and users, and is only in the operator's log.
    #[error("the store cannot be read now")]
    Store(#[from] StoreError),
}

pub fn bad_continue() -> QueryError {
    QueryError::Malformed("continue must be the value that the last page gave".to_owned())
}

/// What an item is judged by.
pub struct Facts<'a> {
    pub event_id: &'a str,
    pub delivery_id: &'a str,
    pub event_type: &'a str,
    pub result: AttemptResult,
    pub time: Micros,
}

pub struct Pager<'a, T> {
    spec: &'a DeliveryQuerySpec,
    span: RangeInclusive<Micros>,
    limit: usize,
    bytes_left: usize,
    began: Instant,
    scanned: usize,
    items: Vec<T>,
}

impl<'a, T: Serialize> Pager<'a, T> {
    pub fn new(spec: &'a DeliveryQuerySpec, max_bytes: usize) -> Result<Self, QueryError> {
        Ok(Self {
            spec,
            span: api::span(spec.since.as_deref(), spec.until.as_deref(), clock::now())
                .map_err(QueryError::Malformed)?,
            limit: spec.limit.map_or(DEFAULT_LIMIT, |limit| limit.clamp(1, MAX_LIMIT as i32) as usize),
            bytes_left: max_bytes,
            began: Instant::now(),
            scanned: 0,
            items: Vec::new(),
        })
    }

    /// Whether it has looked for long enough. A page always gets further than the last.
    pub fn is_tired(&self) -> bool {
        self.scanned >= MAX_SCANNED || (self.scanned > READ_AT_ONCE * 4 && self.began.elapsed() > MAX_TIME)
    }

    pub fn wants(&mut self, facts: &Facts) -> bool {
        let DeliveryQuerySpec { id, event_type, result, .. } = self.spec;
        self.scanned += 1;
        id.as_deref().is_none_or(|id| id == facts.event_id || id == facts.delivery_id)
            && event_type.as_ref().is_none_or(|wanted| pattern::matches(wanted, facts.event_type))
            && result.is_none_or(|result| result == facts.result)
            && self.span.contains(&facts.time)
    }

    /// Returns false if the item has to go on the next page.
    pub fn add(&mut self, item: T) -> bool {
        let size = size_in_cluster(&item) + 1;
        let fits = self.items.is_empty() || (self.items.len() < self.limit && size <= self.bytes_left);
        if fits {
            self.bytes_left = self.bytes_left.saturating_sub(size);
            self.items.push(item);
        }
        fits
    }

    pub fn finish(self, next: Option<String>) -> Page<T> {
        Page { items: self.items, next }
    }
}
