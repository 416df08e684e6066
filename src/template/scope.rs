//! What one rendering can see, and how much work it may do.

use std::cell::{Cell, OnceCell};
use std::collections::HashMap;

use typed_arena::Arena;

use crate::event::Event;
use crate::event::json::Node;

pub const MAX_STEPS: usize = 500_000;
/// Handling this many bytes counts as one step.
const BYTES_PER_STEP: usize = 64;

/// Secret values, by the key that the templates write.
pub type Secrets = HashMap<String, bytes::Bytes>;

pub struct Scope<'a> {
    pub event: &'a Event,
    pub parsed: &'a Parsed<'a>,
    pub cluster_name: &'a str,
    pub namespace: &'a str,
    pub delivery_id: &'a str,
    pub attempt: i64,
    pub timestamp: i64,
    pub secrets: &'a Secrets,
    /// Empty while the body itself is rendered.
    pub body: &'a [u8],
    /// Whether a secret went into the body.
    pub body_is_secret: bool,
    pub jwt: &'a dyn Fn() -> Result<String, String>,
}

/// Each of these is made when a template first asks for it.
#[derive(Default)]
pub struct Parsed<'a> {
    pub(super) data: OnceCell<Node<'a>>,
    pub(super) changes: OnceCell<&'a Node<'a>>,
    pub(super) now: OnceCell<jiff::Timestamp>,
    /// The lists and objects that helpers have made, which last as long as the event's own.
    texts: OnceCell<Arena<String>>,
    nodes: OnceCell<Arena<Node<'a>>>,
}

impl<'a> Parsed<'a> {
    /// Keeps a value that is given as valid JSON.
    pub(super) fn keep(&'a self, json: String, budget: &Budget) -> Result<&'a Node<'a>, String> {
        budget.bytes(json.len())?;
        budget.steps(json.bytes().filter(|byte| b",[{".contains(byte)).count())?;
        let node = Node::parse(self.texts.get_or_init(Arena::new).alloc(json)).ok_or("the value nests too deep")?;
        Ok(self.nodes.get_or_init(Arena::new).alloc(node))
    }
}

/// The steps used so far. All templates of one request share a budget.
#[derive(Default)]
pub struct Budget(Cell<usize>);

impl Budget {
    pub fn steps(&self, steps: usize) -> Result<(), String> {
        self.0.set(self.0.get().saturating_add(steps));
        if self.0.get() > MAX_STEPS {
            return Err(format!("rendering takes more than {MAX_STEPS} steps"));
        }
        Ok(())
    }

    pub fn bytes(&self, bytes: usize) -> Result<(), String> {
        self.steps(1 + bytes / BYTES_PER_STEP)
    }
}
