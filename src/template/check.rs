//! Finds, before any event comes, what would be wrong with a template for every event.

use std::collections::BTreeSet;

use gotmpl::parse::{BranchNode, Expr, ListNode, Node, PipeNode};

use super::error::TemplateError;
use super::library::{self, GLOBALS};
use super::tree::{MAX_DEPTH, Tree};
use crate::go::pattern::{MAX_LITERALS, Pattern};
use crate::text::{clip, suggest};
use std::sync::Arc;

/// What a template needs beyond the event.
#[derive(Debug, Default)]
pub struct Uses {
    pub secret_keys: BTreeSet<String>,
    /// Those of `secret_keys` that key an HMAC.
    pub hmac_keys: BTreeSet<String>,
    /// Those whose values are read with no `trim` or `replace` around them.
    pub untrimmed_keys: BTreeSet<String>,
}

/// Also returns the patterns that it spells out.
pub fn check(template: &Tree) -> Result<(Uses, Vec<Arc<Pattern>>), TemplateError> {
    let mut checker = Checker {
        template,
        uses: Uses::default(),
        patterns: Vec::new(),
        variables: Vec::new(),
        depth: 0,
        loops: 0,
        is_trimmed: false,
    };
    for list in std::iter::once(&template.root).chain(template.defined.values()) {
        checker.list(list)?;
    }
    Ok((checker.uses, checker.patterns))
}

struct Checker<'a> {
    template: &'a Tree,
    uses: Uses,
    patterns: Vec<Arc<Pattern>>,
    variables: Vec<&'a str>,
    depth: usize,
    /// How many `range`s are around the node.
    loops: usize,
    is_trimmed: bool,
}

type Checked = Result<(), TemplateError>;

impl<'a> Checker<'a> {
    fn fail(&self, offset: usize, message: String) -> Checked {
        Err(self.template.error_at(offset, message))
    }

    /// Checks something one level down, and forgets the variables that it declares.
    fn nested(&mut self, offset: usize, check: impl FnOnce(&mut Self) -> Checked) -> Checked {
        if self.depth >= MAX_DEPTH {
            return self
                .fail(offset, format!("the template nests more than {MAX_DEPTH} deep, counting each `else if`"));
        }
        let declared = self.variables.len();
        self.depth += 1;
        check(self)?;
        self.depth -= 1;
        self.variables.truncate(declared);
        Ok(())
    }

    fn list(&mut self, list: &'a ListNode) -> Checked {
        self.nested(list.pos.offset, |checker| list.nodes.iter().try_for_each(|node| checker.node(node)))
    }

    fn node(&mut self, node: &'a Node) -> Checked {
        match node {
            Node::List(list) => self.list(list),
            Node::Action(action) => self.pipe(&action.pipe),
            Node::If(branch) | Node::With(branch) => self.branch(branch, 0),
            Node::Range(branch) => self.branch(branch, 1),
            Node::Template(call) => {
                self.defined(call.pos.offset, &call.name)?;
                call.pipe.iter().try_for_each(|pipe| self.pipe(pipe))
            }
            Node::Break(pos) | Node::Continue(pos) if self.loops == 0 => {
                self.fail(pos.offset, "break and continue work only inside range".to_owned())
            }
            Node::Text(_) | Node::Define(_) | Node::Break(_) | Node::Continue(_) => Ok(()),
        }
    }

    fn defined(&self, offset: usize, name: &str) -> Checked {
        if self.template.defined.contains_key(name) {
            return Ok(());
        }
        let hint = suggest(name, self.template.defined.keys().map(String::as_str));
        self.fail(offset, format!("no template {:?} is defined{hint}", clip(name, 64)))
    }

    fn pattern(&mut self, offset: usize, source: &str) -> Checked {
        if self.patterns.iter().any(|known| known.source == source) {
            return Ok(());
        }
        if self.patterns.len() == MAX_LITERALS {
            return self.fail(offset, format!("the template has more than {MAX_LITERALS} patterns"));
        }
        self.patterns.push(Arc::new(Pattern::compile(source).map_err(|cause| self.template.error_at(offset, cause))?));
        Ok(())
    }

    fn branch(&mut self, branch: &'a BranchNode, loops: usize) -> Checked {
        let declared = self.variables.len();
        self.pipe(&branch.pipe)?;
        self.loops += loops;
        self.list(&branch.body)?;
        self.loops -= loops;
        branch.else_body.iter().try_for_each(|list| self.list(list))?;
        self.variables.truncate(declared);
        Ok(())
    }

    fn pipe(&mut self, pipe: &'a PipeNode) -> Checked {
        if pipe.commands.is_empty() {
            return self.fail(pipe.pos.offset, "the action is empty".to_owned());
        }
        // In Helm, `$_ := set . "a" 1` changes the data itself. Here it would do nothing.
        if let ([only], [Expr::Identifier(pos, name), changed, ..]) = (&pipe.decl[..], &pipe.commands[0].args[..])
            && only == "$_"
            && library::changes_its_argument(name)
            && !matches!(changed, Expr::Variable(_, variable, path) if variable != "$" && path.is_empty())
        {
            return self
                .fail(pos.offset, format!("{name} can change only a variable: write $d := . first, and use $d"));
        }
        let trims = |expr: &Expr| matches!(expr, Expr::Identifier(_, name) if name.starts_with("trim") || ["replace", "nospace"].contains(&name.as_str()));
        let was_trimmed = self.is_trimmed;
        self.is_trimmed |= pipe.commands.iter().filter_map(|command| command.args.first()).any(trims);
        for (index, command) in pipe.commands.iter().enumerate() {
            let piped = index > 0;
            match command.args.as_slice() {
                [] => self.fail(command.pos.offset, "a command is missing".to_owned())?,
                [Expr::Identifier(pos, name), arguments @ ..] => self.call(pos.offset, name, arguments, piped)?,
                [only] if !piped => self.expr(only)?,
                [first, ..] => self.fail(first.pos().offset, "only a function can take arguments".to_owned())?,
            }
        }
        self.is_trimmed = was_trimmed;
        for name in &pipe.decl {
            if pipe.is_assign {
                self.variable(pipe.pos.offset, name)?;
            } else {
                self.variables.push(name);
            }
        }
        Ok(())
    }

    fn expr(&mut self, expr: &'a Expr) -> Checked {
        match expr {
            Expr::Identifier(pos, name) => self.call(pos.offset, name, &[], false),
            Expr::Variable(pos, name, _) => self.variable(pos.offset, name),
            Expr::Pipe(pos, pipe) => self.nested(pos.offset, |checker| checker.pipe(pipe)),
            Expr::Chain(pos, base, fields) => match (&**base, fields.first()) {
                (Expr::Identifier(_, name), Some(field)) if name == "globals" && !GLOBALS.contains(&field.as_str()) => {
                    self.fail(
                        pos.offset,
                        format!("unknown name \"globals.{}\"{}", clip(field, 64), suggest(field, GLOBALS)),
                    )
                }
                _ => self.expr(base),
            },
            _ => Ok(()),
        }
    }

    fn variable(&self, offset: usize, name: &str) -> Checked {
        if name == "$" || self.variables.contains(&name) {
            return Ok(());
        }
        self.fail(
            offset,
            format!("unknown variable {:?}{}", clip(name, 64), suggest(name, self.variables.iter().copied())),
        )
    }

    fn call(&mut self, offset: usize, name: &str, arguments: &'a [Expr], piped: bool) -> Checked {
        let Some(function) = library::find(name) else {
            let hint = Some(suggest(name, library::names())).filter(|hint| !hint.is_empty()).unwrap_or(".".to_owned());
            let name = clip(name, 64);
            return self.fail(offset, format!("unknown name {name:?}{hint} A field of the data is written .{name}"));
        };
        let given = arguments.len() + usize::from(piped);
        if !function.arity().contains(&given) {
            return self.fail(
                offset,
                format!(
                    "{name} cannot take {}: write `{}`",
                    crate::text::count(given as i64, "argument"),
                    function.usage
                ),
            );
        }
        match (function.name(), arguments.first()) {
            ("include", Some(Expr::String(_, defined))) => self.defined(offset, defined)?,
            (own, Some(Expr::String(_, source))) if own.starts_with("regex") && own != "regexQuoteMeta" => {
                self.pattern(offset, source)?
            }
            _ => {}
        }
        let is_hmac = name.starts_with("hmac_");
        if self.template.place.is_body() && (name == "body" || (is_hmac && given == 1)) {
            return self
                .fail(offset, format!("{name} needs the final body, so it works only in the URL and in headers"));
        }
        if is_hmac || name == "secret" {
            let Some(Expr::String(_, key)) = arguments.first() else {
                return self.fail(offset, format!("the key must be a quoted string: write `{}`", function.usage));
            };
            self.uses.secret_keys.insert(key.to_string());
            if is_hmac {
                self.uses.hmac_keys.insert(key.to_string());
            } else if !self.is_trimmed {
                self.uses.untrimmed_keys.insert(key.to_string());
            }
        }
        arguments.iter().try_for_each(|argument| self.expr(argument))
    }
}
