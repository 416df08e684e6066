//! Go templates, evaluated over an event and escaped for the place where each value lands.
//!
//! Rendering has two steps. [`eval`] runs the template and yields its text and its values as separate pieces. A
//! [`Place`] then joins them, and knows at each value whether it is in a JSON string, a URL's query, and so on.

mod call;
mod check;
mod error;
mod eval;
mod library;
mod place;
mod scope;
mod start;
mod syntax;
mod tree;
mod value;

use gotmpl::parse::Node;

pub use check::Uses;
pub use error::TemplateError;
pub use place::{Output, Place};
pub use scope::{Budget, Parsed, Scope, Secrets};

pub use library::names;
pub use start::{Start, Then};

use tree::Tree;

pub const MAX_SOURCE_CHARS: usize = 100_000;
pub const MAX_ACTIONS: usize = 2000;

/// A parsed template whose names are all known.
#[derive(Debug)]
pub struct Template {
    tree: Tree,
    uses: Uses,
}

impl Template {
    pub fn parse(source: &str, place: Place) -> Result<Self, TemplateError> {
        let source = place.trim(source);
        if source.chars().count() > MAX_SOURCE_CHARS {
            return Err(format!("the template is over {MAX_SOURCE_CHARS} characters").into());
        }
        // The parser recurses once for each `else if`.
        if source.matches("{{").count() > MAX_ACTIONS {
            return Err(format!("the template has more than {MAX_ACTIONS} actions").into());
        }
        crate::stack::parse(|| {
            let (root, defines) = syntax::parse(source)?;
            let defined = defines.into_iter().map(|define| (define.name.to_string(), define.body)).collect();
            let tree = Tree { source: source.to_owned(), patterns: Vec::new(), place, root, defined };
            let (uses, patterns) = check::check(&tree)?;
            Ok(Self { uses, tree: Tree { patterns, ..tree } })
        })?
    }

    pub fn uses(&self) -> &Uses {
        &self.uses
    }

    pub fn place(&self) -> &Place {
        &self.tree.place
    }

    pub fn render(&self, scope: &Scope, budget: &Budget) -> Result<Output, TemplateError> {
        self.render_nodes(&self.tree.root.nodes, scope, budget)
    }

    /// Renders as much of the template's start as no event can change.
    pub fn render_fixed_start(&self, scope: &Scope) -> Result<Start, TemplateError> {
        self.render_start(start::fixed(&self.tree.root.nodes), scope)
    }

    /// The same for each way through the `if`s that come next, of which there must not be too many.
    pub fn render_each_start(&self, scope: &Scope) -> Result<Vec<Start>, TemplateError> {
        start::each(&self.tree.root.nodes)?.into_iter().map(|fixed| self.render_start(fixed, scope)).collect()
    }

    fn render_start(&self, fixed: start::Fixed, scope: &Scope) -> Result<Start, TemplateError> {
        Ok(Start { output: self.render_nodes(&fixed.nodes, scope, &Budget::default())?, then: fixed.then })
    }

    fn render_nodes(&self, nodes: &[Node], scope: &Scope, budget: &Budget) -> Result<Output, TemplateError> {
        let pieces = eval::run(&self.tree, nodes, scope, budget)?;
        Ok(self.tree.place.join(&pieces)?)
    }
}
