//! An optional expression over events.

use super::problem::keep;
use super::{Problem, Reason};
use crate::filter::Filter;

#[derive(Debug)]
pub enum FilterState {
    Absent,
    Compiled(Filter),
    /// Events are kept until it is mended.
    Broken,
}

impl FilterState {
    pub(super) fn compile(field: &str, source: Option<&str>, problems: &mut Vec<Problem>) -> Self {
        let Some(source) = source.filter(|source| !source.trim().is_empty()) else { return Self::Absent };
        let compiled = Filter::compile(source).map_err(|cause| Problem::new(Reason::InvalidFilter, field, cause));
        keep(compiled, problems).map_or(Self::Broken, Self::Compiled)
    }
}
