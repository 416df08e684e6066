//! The start of a template that is the same for every event. For a URL, that must include the host.

use gotmpl::parse::{Expr, Node, PipeNode};

use super::library;
use super::place::Output;

const MOST_WAYS: usize = 64;

pub struct Start {
    pub output: Output,
    pub then: Then,
}

/// What comes after the start.
#[derive(Clone, Copy, PartialEq)]
pub enum Then {
    /// It depends on the event or on a variable.
    Value,
    If,
    /// A `range`, a `with` or another template.
    Block,
    End,
}

pub struct Fixed {
    pub nodes: Vec<Node>,
    pub then: Then,
}

fn pipe_is_fixed(pipe: &PipeNode) -> bool {
    pipe.commands.iter().flat_map(|command| &command.args).all(|expr| match expr {
        Expr::String(..) | Expr::Number(..) | Expr::Bool(..) => true,
        Expr::Identifier(_, name) => library::find(name).is_some_and(|function| function.fixed),
        Expr::Pipe(_, inner) => pipe_is_fixed(inner),
        _ => false,
    })
}

/// Also returns the nodes from the first that is not fixed.
fn split(nodes: &[Node]) -> (Fixed, &[Node]) {
    let mut fixed = Vec::new();
    for (at, node) in nodes.iter().enumerate() {
        let then = match node {
            Node::Action(action) if !action.pipe.decl.is_empty() => continue,
            Node::Action(action) if !pipe_is_fixed(&action.pipe) => Then::Value,
            Node::Text(_) | Node::Action(_) => {
                fixed.push(node.clone());
                continue;
            }
            Node::If(_) => Then::If,
            _ => Then::Block,
        };
        return (Fixed { nodes: fixed, then }, &nodes[at..]);
    }
    (Fixed { nodes: fixed, then: Then::End }, &[])
}

pub fn fixed(nodes: &[Node]) -> Fixed {
    split(nodes).0
}

/// One for each branch of the first `if`. An `if` that starts a branch counts as further branches.
pub fn each(nodes: &[Node]) -> Result<Vec<Fixed>, String> {
    let (start, [Node::If(choice), after @ ..]) = split(nodes) else { return Ok(vec![fixed(nodes)]) };
    let (mut choices, mut ways) = (vec![choice], Vec::new());
    while let Some(choice) = choices.pop() {
        for branch in [Some(&choice.body), choice.else_body.as_ref()] {
            match branch.map_or(&[][..], |list| &list.nodes) {
                [Node::If(inner)] => choices.push(inner),
                own => ways.push(fixed(&[&start.nodes, own, after].concat())),
            }
        }
        if ways.len() > MOST_WAYS {
            return Err(format!("it chooses among more than {MOST_WAYS} URLs"));
        }
    }
    Ok(ways)
}
