//! A template as it was parsed, which is what is checked and run.

use std::collections::HashMap;

use gotmpl::parse::ListNode;

use super::error::TemplateError;
use super::place::Place;

pub const MAX_DEPTH: usize = 100;

#[derive(Debug)]
pub struct Tree {
    pub source: String,
    pub place: Place,
    pub root: ListNode,
    pub defined: HashMap<String, ListNode>,
}

impl Tree {
    pub fn error_at(&self, offset: usize, message: String) -> TemplateError {
        TemplateError { position: Some(crate::text::position(&self.source, offset)), message }
    }
}
