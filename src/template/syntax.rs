//! Parsing, with the checks that Go's parser makes and gotmpl's does not.

use gotmpl::parse::{DefineNode, ListNode, Node, Parser};

use super::TemplateError;
use crate::text::{clip, position};

pub fn parse(source: &str) -> Result<(ListNode, Vec<DefineNode>), TemplateError> {
    let parsed = parse_leniently(source)?;
    // gotmpl closes what is open when the text ends, and stops silently at an `end` or `else` too many. Where a mark
    // after the text lands tells which happened.
    let (root, defines) = parse_leniently(&[source, " {{0}}"].concat())?;
    let is_mark = |node: &Node| matches!(node, Node::Action(action) if action.pos.offset >= source.len());
    let at = |offset, message: &str| {
        Err(TemplateError { position: Some(position(source, offset)), message: message.to_owned() })
    };
    if root.nodes.last().is_some_and(is_mark) {
        return Ok(parsed);
    }
    if let Some(define) = defines.iter().find(|define| ends_with(&define.body, &is_mark)) {
        return at(define.pos.offset, "this has no {{end}}");
    }
    match root.nodes.last() {
        Some(Node::If(open) | Node::Range(open) | Node::With(open)) if ends_with(&root, &is_mark) => {
            at(open.pos.offset, "this has no {{end}}")
        }
        last => at(last.map_or(0, offset), "an {{end}} or {{else}} after this belongs to no if, range or with"),
    }
}

fn ends_with(list: &ListNode, is_mark: &impl Fn(&Node) -> bool) -> bool {
    match list.nodes.last() {
        Some(Node::If(branch) | Node::Range(branch) | Node::With(branch)) => {
            ends_with(branch.else_body.as_ref().unwrap_or(&branch.body), is_mark)
        }
        last => last.is_some_and(is_mark),
    }
}

fn offset(node: &Node) -> usize {
    match node {
        Node::Text(text) => text.pos.offset,
        Node::Action(action) => action.pos.offset,
        Node::If(branch) | Node::Range(branch) | Node::With(branch) => branch.pos.offset,
        Node::Template(call) => call.pos.offset,
        _ => 0,
    }
}

fn parse_leniently(source: &str) -> Result<(ListNode, Vec<DefineNode>), TemplateError> {
    use gotmpl::TemplateError::{Lex, Parse};
    Parser::new(source, "{{", "}}").and_then(Parser::parse).map_err(|error| match error {
        Parse { line, col, message, .. } | Lex { line, col, message, .. } => {
            TemplateError { position: Some((line, col)), message: clip(&message, 200).to_owned() }
        }
        other => other.to_string().into(),
    })
}
