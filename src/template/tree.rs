//! A template as it was parsed, which is what is checked and run.

use crate::go::pattern::Pattern;
use std::collections::HashMap;
use std::sync::Arc;

use gotmpl::parse::ListNode;

use super::error::TemplateError;
use super::place::Place;

pub const MAX_DEPTH: usize = 100;

#[derive(Debug)]
pub struct Tree {
    pub source: String,
    /// Those that it spells out.
    pub patterns: Vec<Arc<Pattern>>,
    pub place: Place,
    pub root: ListNode,
    pub defined: HashMap<String, ListNode>,
}

impl Tree {
    pub fn error_at(&self, offset: usize, message: String) -> TemplateError {
        TemplateError { position: Some(crate::text::position(&self.source, offset)), message }
    }
}
