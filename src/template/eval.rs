//! Runs a template's control structures and pipelines.

use std::borrow::Cow;

use gotmpl::parse::{BranchNode, Expr, Node, Number, PipeNode, SmolStr};

use super::call::Call;
use super::tree::{MAX_DEPTH, Tree};
use super::value::{Data, Origin, Piece, Value, members};
use super::{Budget, Scope, TemplateError, library};

pub fn run<'t, 'a>(
    template: &'t Tree,
    nodes: &'t [Node],
    scope: &Scope<'a>,
    budget: &Budget,
) -> Result<Vec<Piece<'t, 'a>>, TemplateError> {
    let mut machine =
        Machine { template, scope, budget, pieces: Vec::new(), variables: Vec::new(), depth: 0, offset: 0 };
    match machine.nodes(nodes, None) {
        Ok(_) => Ok(machine.pieces),
        Err(message) => Err(template.error_at(machine.offset, message)),
    }
}

#[derive(PartialEq)]
enum Flow {
    Next,
    Break,
    Continue,
}

/// The value of `.`. `None` is the event's data, which is then parsed only if it is used.
type Dot<'v, 'a> = Option<&'v Value<'a>>;

struct Machine<'t, 'a, 's> {
    template: &'t Tree,
    scope: &'s Scope<'a>,
    budget: &'s Budget,
    pieces: Vec<Piece<'t, 'a>>,
    variables: Vec<(&'t str, Value<'a>)>,
    depth: usize,
    /// Where the work is, for errors.
    offset: usize,
}

impl<'t, 'a> Machine<'t, 'a, '_> {
    fn nodes(&mut self, nodes: &'t [Node], dot: Dot<'_, 'a>) -> Result<Flow, String> {
        if self.depth > MAX_DEPTH {
            return Err(format!("templates call each other more than {MAX_DEPTH} deep"));
        }
        self.depth += 1;
        let declared = self.variables.len();
        let mut flow = Flow::Next;
        for node in nodes {
            flow = self.node(node, dot)?;
            if flow != Flow::Next {
                break;
            }
        }
        self.variables.truncate(declared);
        self.depth -= 1;
        Ok(flow)
    }

    fn node(&mut self, node: &'t Node, dot: Dot<'_, 'a>) -> Result<Flow, String> {
        self.budget.steps(1)?;
        match node {
            Node::Text(text) => {
                self.budget.bytes(text.text.len())?;
                self.pieces.push(Piece::Text(&text.text));
            }
            Node::Action(action) => {
                let value = self.pipe(&action.pipe, dot)?;
                if action.pipe.decl.is_empty() {
                    self.budget.bytes(value.data.size())?;
                    self.pieces.push(Piece::Value(value));
                }
            }
            Node::List(list) => return self.nodes(&list.nodes, dot),
            Node::If(branch) | Node::With(branch) | Node::Range(branch) => {
                let declared = self.variables.len();
                let flow = match node {
                    Node::Range(_) => self.range(branch, dot),
                    _ => self.choose(branch, dot, matches!(node, Node::With(_))),
                };
                self.variables.truncate(declared);
                return flow;
            }
            Node::Template(call) => {
                let argument = match &call.pipe {
                    Some(pipe) => self.pipe(pipe, dot)?,
                    None => Data::Nothing.from(Origin::default()),
                };
                self.run_defined(&call.name, &argument)?;
            }
            Node::Break(_) => return Ok(Flow::Break),
            Node::Continue(_) => return Ok(Flow::Continue),
            Node::Define(_) => {}
        }
        Ok(Flow::Next)
    }

    fn run_defined(&mut self, name: &str, argument: &Value<'a>) -> Result<(), String> {
        self.budget.bytes(name.len())?;
        let body = self.template.defined.get(name).ok_or("the template is not defined")?;
        let own = vec![("$", self.copy(argument)?)];
        let outer = std::mem::replace(&mut self.variables, own);
        self.nodes(&body.nodes, Some(argument))?;
        self.variables = outer;
        Ok(())
    }

    /// What a defined template prints, with nothing escaped, as one string.
    fn include(&mut self, name: &Value<'a>, argument: &Value<'a>) -> Result<Value<'a>, String> {
        let outer = std::mem::take(&mut self.pieces);
        self.run_defined(&name.data.string(), argument)?;
        // An event may have chosen its branches.
        let (mut text, mut origin) = (Vec::new(), Origin::EVENT);
        for piece in std::mem::replace(&mut self.pieces, outer) {
            match piece {
                Piece::Text(own) => text.extend(own.as_bytes()),
                Piece::Value(value) => {
                    text.extend(&*value.data.text());
                    origin = origin.and(value.origin);
                }
            }
        }
        Ok(Data::owned(text).from(origin))
    }

    fn choose(&mut self, branch: &'t BranchNode, dot: Dot<'_, 'a>, moves_dot: bool) -> Result<Flow, String> {
        let value = self.pipe(&branch.pipe, dot)?;
        if value.data.is_true() {
            return self.nodes(&branch.body.nodes, if moves_dot { Some(&value) } else { dot });
        }
        self.otherwise(branch, dot)
    }

    fn otherwise(&mut self, branch: &'t BranchNode, dot: Dot<'_, 'a>) -> Result<Flow, String> {
        branch.else_body.as_ref().map_or(Ok(Flow::Next), |list| self.nodes(&list.nodes, dot))
    }

    fn range(&mut self, branch: &'t BranchNode, dot: Dot<'_, 'a>) -> Result<Flow, String> {
        let Value { data, origin } = self.commands(&branch.pipe, dot)?;
        let entries: Box<dyn Iterator<Item = (Data<'a>, Data<'a>)>> = match data {
            Data::Nothing => Box::new(std::iter::empty()),
            Data::List(items, _) => {
                Box::new(items.iter().enumerate().map(|(at, item)| (Data::number(at), Data::of(item))))
            }
            Data::Object(node) => {
                let mut fields: Vec<_> = members(node).iter().collect();
                self.budget.steps(fields.len() * 2)?;
                self.budget.bytes(fields.iter().map(|(key, _)| key.len()).sum())?;
                fields.sort_by_key(|(key, _)| key);
                Box::new(fields.into_iter().map(|(key, value)| (Data::borrowed(key), Data::of(value))))
            }
            other => {
                let count = other.integer().ok_or_else(|| format!("cannot range over {}", other.kind()))?;
                Box::new((0..count).map(|at| (Data::number(at), Data::number(at))))
            }
        };
        let declared = self.variables.len();
        let mut empty = true;
        for (key, item) in entries {
            self.budget.steps(1)?;
            empty = false;
            let item = item.from(origin);
            self.variables.truncate(declared);
            for (name, value) in branch.pipe.decl.iter().rev().zip([item.clone(), key.from(origin)]) {
                self.bind(name, value, branch.pipe.is_assign)?;
            }
            if self.nodes(&branch.body.nodes, Some(&item))? == Flow::Break {
                break;
            }
        }
        if empty { self.otherwise(branch, dot) } else { Ok(Flow::Next) }
    }

    /// The index of the innermost variable of this name.
    fn find(&self, name: &str) -> Result<Option<usize>, String> {
        self.budget.bytes(self.variables.len() * (4 + name.len() / 8))?;
        Ok(self.variables.iter().rposition(|(known, _)| *known == name))
    }

    fn bind(&mut self, name: &'t str, value: Value<'a>, assigns: bool) -> Result<(), String> {
        match if assigns { self.find(name)? } else { None } {
            Some(index) => self.variables[index].1 = value,
            None => self.variables.push((name, value)),
        }
        Ok(())
    }

    fn copy(&self, value: &Value<'a>) -> Result<Value<'a>, String> {
        if matches!(value.data, Data::Text(Cow::Owned(_), _) | Data::Number(_)) {
            self.budget.bytes(value.data.size())?;
        }
        Ok(value.clone())
    }

    fn pipe(&mut self, pipe: &'t PipeNode, dot: Dot<'_, 'a>) -> Result<Value<'a>, String> {
        let value = self.commands(pipe, dot)?;
        for name in &pipe.decl {
            self.bind(name, self.copy(&value)?, pipe.is_assign)?;
        }
        Ok(value)
    }

    fn commands(&mut self, pipe: &'t PipeNode, dot: Dot<'_, 'a>) -> Result<Value<'a>, String> {
        let mut piped = None;
        for command in &pipe.commands {
            self.offset = command.pos.offset;
            piped = Some(match command.args.as_slice() {
                [Expr::Identifier(_, name), arguments @ ..] => self.call(name, arguments, piped, dot)?,
                [first, ..] => self.expr(first, dot)?,
                [] => break,
            });
        }
        piped.ok_or_else(|| "the action is empty".to_owned())
    }

    fn call(
        &mut self,
        name: &str,
        arguments: &'t [Expr],
        piped: Option<Value<'a>>,
        dot: Dot<'_, 'a>,
    ) -> Result<Value<'a>, String> {
        let offset = self.offset;
        let decided_by = match name {
            "and" => Some(false),
            "or" => Some(true),
            _ => None,
        };
        let mut values = Vec::with_capacity(arguments.len() + 1);
        for argument in arguments {
            let value = self.expr(argument, dot)?;
            if decided_by.is_some_and(|truth| truth == value.data.is_true()) {
                return Ok(value);
            }
            values.push(value);
        }
        values.extend(piped);
        self.offset = offset;
        if let ("include", [defined, argument]) = (name, &values[..]) {
            return self.include(defined, argument);
        }
        let (Self { scope, budget, .. }, Tree { place, patterns, .. }) = (&*self, self.template);
        let value = library::call(name, Call { values, scope, budget, place, patterns })?;
        if let Some(Expr::Variable(_, variable, path)) = arguments.first()
            && path.is_empty()
            && library::changes_its_argument(name)
        {
            self.bind(variable, value.clone(), true)?;
        }
        Ok(value)
    }

    fn expr(&mut self, expr: &'t Expr, dot: Dot<'_, 'a>) -> Result<Value<'a>, String> {
        self.budget.steps(1)?;
        let literal = |data: Data<'a>| Ok(data.from(Origin::default()));
        match expr {
            Expr::Dot(_) => self.dot(dot),
            Expr::Field(_, path) => self.descend(self.dot(dot)?, path),
            Expr::Variable(_, name, path) => {
                let value = match self.find(name)? {
                    Some(index) => self.copy(&self.variables[index].1)?,
                    None if name == "$" => self.dot(None)?,
                    None => Data::Nothing.from(Origin::default()),
                };
                self.descend(value, path)
            }
            Expr::Chain(_, base, path) => {
                let value = self.expr(base, dot)?;
                self.descend(value, path)
            }
            Expr::Identifier(_, name) => self.call(name, &[], None, dot),
            Expr::Pipe(_, pipe) => {
                // It counts towards the depth, as `include` can be inside.
                self.depth += 1;
                let value = self.pipe(pipe, dot);
                self.depth -= 1;
                value
            }
            Expr::String(_, text) => {
                self.budget.bytes(text.len())?;
                literal(Data::owned(text.as_bytes()))
            }
            Expr::Number(_, Number::Int(number)) => literal(Data::number(number)),
            Expr::Number(_, Number::Uint(number)) => literal(Data::number(number)),
            Expr::Number(_, Number::Float(number)) if number.is_finite() => literal(Data::number(number)),
            Expr::Number(..) => Err("the number is too large".to_owned()),
            Expr::Bool(_, flag) => literal(Data::Bool(*flag)),
            Expr::Nil(_) => literal(Data::Nothing),
        }
    }

    fn dot(&self, dot: Dot<'_, 'a>) -> Result<Value<'a>, String> {
        dot.map_or_else(|| Ok(library::data(self.scope).from(Origin::EVENT)), |value| self.copy(value))
    }

    fn descend(&self, mut value: Value<'a>, path: &[SmolStr]) -> Result<Value<'a>, String> {
        for name in path {
            value.data = library::field(&value.data, name, self.budget)?;
        }
        Ok(value)
    }
}
