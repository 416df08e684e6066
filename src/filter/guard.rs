//! One walk over a parsed filter: it refuses unknown names, and makes every costly step pay before it runs.

use std::sync::Arc;

use cel::IdedExpr;
use cel::common::ast::{CallExpr, EntryExpr, Expr, LiteralValue, operators};

use super::macros::{self, MACROS};
use super::{environment, library};
use crate::go::duration;
use crate::go::pattern::{MAX_LITERALS, Pattern};
use crate::text::{clip, position, suggest};

pub const MAX_DEPTH: usize = 64;

const TYPES: &[&str] =
    &["int", "uint", "double", "string", "bytes", "bool", "list", "map", "null_type", "type", "optional_type"];
/// What the names of some functions start with.
const NAMESPACES: &[&str] = &["optional", "sets", "lists", "strings", "format", "ip"];

#[derive(Default)]
pub struct Found {
    /// Those that the filter spells out.
    pub patterns: Vec<Arc<Pattern>>,
    pub reads_now: bool,
}

pub fn guard(expression: &mut IdedExpr, source: &str, names: &[&str]) -> Result<Found, String> {
    let mut guard = Guard { source, names, bound: Vec::new(), found: Found::default() };
    guard.walk(expression, 0).map(|_| guard.found)
}

struct Guard<'a> {
    source: &'a str,
    /// The variables that it is given.
    names: &'a [&'a str],
    /// The variables of the macros around the node.
    bound: Vec<String>,
    found: Found,
}

impl Guard<'_> {
    /// Returns how many nodes the expression has.
    fn walk(&mut self, node: &mut IdedExpr, depth: usize) -> Result<usize, String> {
        if depth > MAX_DEPTH {
            return Err(format!("the expression nests more than {MAX_DEPTH} deep"));
        }
        let depth = depth + 1;
        macros::expand(node);
        let below = match &mut node.expr {
            Expr::Literal(_) => 0,
            Expr::Ident(name)
                if self.bound.contains(name)
                    || self.names.contains(&name.as_str())
                    || TYPES.contains(&name.as_str()) =>
            {
                self.found.reads_now |= name == "now";
                0
            }
            Expr::Ident(name) => return Err(self.unknown("variable", name, self.names)),
            Expr::Select(select) => self.walk(&mut select.operand, depth)? + select.field.len() / 32,
            Expr::Call(call) => self.call(call, depth)?,
            Expr::List(list) => self.weighed(list.elements.iter_mut(), depth)?,
            Expr::Map(map) => {
                let parts = map.entries.iter_mut().filter_map(|entry| match &mut entry.expr {
                    EntryExpr::MapEntry(entry) => Some([&mut entry.key, &mut entry.value]),
                    EntryExpr::StructField(_) => None,
                });
                self.weighed(parts.flatten(), depth)?
            }
            Expr::Comprehension(each) => {
                let outside = self.walk(&mut each.iter_range, depth)? + self.walk(&mut each.accu_init, depth)?;
                let known = self.bound.len();
                self.bound
                    .extend([each.iter_var.clone(), each.accu_var.clone()].into_iter().chain(each.iter_var2.clone()));
                let body = self.walk(&mut each.loop_cond, depth)? + self.walk(&mut each.loop_step, depth)?;
                let result = self.walk(&mut each.result, depth)?;
                self.bound.truncate(known);
                wrap(&mut each.iter_range, environment::LOOP, Some(macros::integer(body)));
                wrap(&mut each.accu_init, environment::WEIGH, None);
                outside + result
            }
            Expr::Struct(_) | Expr::Unspecified => {
                return Err("an expression cannot build messages: write a map, as {'a': 1}".to_owned());
            }
        };
        match &mut node.expr {
            Expr::Select(select) if select.test => {
                *node =
                    macros::call(environment::HAS, [std::mem::take(&mut *select.operand), macros::text(&select.field)]);
            }
            // These copy what they find.
            Expr::Call(call) if [operators::OPT_SELECT, operators::OPT_INDEX].contains(&call.func_name.as_str()) => {
                wrap(node, environment::WEIGH, None);
            }
            _ => {}
        }
        Ok(below + 1)
    }

    /// Walks expressions whose values are then read or copied whole.
    fn weighed<'e>(&mut self, nodes: impl Iterator<Item = &'e mut IdedExpr>, depth: usize) -> Result<usize, String> {
        let mut count = 0;
        for node in nodes {
            count += self.walk(node, depth)?;
            let small = match &node.expr {
                Expr::Literal(LiteralValue::String(text)) => text.len() <= 64,
                Expr::Literal(literal) => !matches!(literal, LiteralValue::Bytes(_)),
                _ => false,
            };
            if !small {
                wrap(node, environment::WEIGH, None);
            }
        }
        Ok(count)
    }

    fn call(&mut self, call: &mut CallExpr, depth: usize) -> Result<usize, String> {
        if let Some(Expr::Ident(space)) = call.target.as_ref().map(|target| &target.expr)
            && NAMESPACES.contains(&space.as_str())
            && !self.bound.contains(space)
        {
            call.func_name = format!("{space}.{}", call.func_name);
            call.target = None;
        }
        let name = format!("{}{}", if call.target.is_some() { "." } else { "" }, call.func_name);
        let name = name.as_str();
        let is_operator = call.target.is_none()
            && name.contains(|letter: char| !letter.is_ascii_alphanumeric() && !"_.#".contains(letter));
        let place = library::place_of(name);
        if !is_operator && name != operators::OPT_SELECT && place.is_none() && !library::is_built_in(name) {
            return Err(self.not_callable(name));
        }
        self.check_literal(name, call)?;
        // A macro's accumulator must keep its shape, which the evaluator knows and appends to in place.
        let accumulates =
            matches!(call.args.first().map(|first| &first.expr), Some(Expr::Ident(first)) if first.starts_with('@'));
        let logic = [operators::CONDITIONAL, operators::LOGICAL_AND, operators::LOGICAL_OR, operators::LOGICAL_NOT];
        let only_looks = match name {
            _ if accumulates || logic.contains(&name) => usize::MAX,
            operators::INDEX | operators::OPT_INDEX | operators::OPT_SELECT | "size" | ".size" => 1,
            _ => 0,
        };

        let mut operands = call.target.as_deref_mut().into_iter().chain(&mut call.args);
        let mut count = 0;
        for operand in operands.by_ref().take(only_looks) {
            count += self.walk(operand, depth)?;
        }
        count += self.weighed(operands, depth)?;

        let replacement = place.map(|_| environment::CALL).or(environment::replacement(name));
        if let Some(replacement) = replacement.filter(|_| !accumulates) {
            call.func_name = replacement.to_owned();
            call.args
                .splice(0..0, place.map(macros::integer).into_iter().chain(call.target.take().map(|target| *target)));
        }
        Ok(count)
    }

    /// Compiles a pattern that is spelt out, and refuses a bad one or a bad duration.
    fn check_literal(&mut self, name: &str, call: &CallExpr) -> Result<(), String> {
        let argument = call.args.get(usize::from(name == "matches")).map(|argument| &argument.expr);
        let Some(Expr::Literal(LiteralValue::String(text))) = argument else { return Ok(()) };
        let (text, patterns) = (text.inner(), &self.found.patterns);
        let place = self.locate(&call.func_name);
        match name {
            "duration" if duration::parse(text).is_none() => return Err(format!("{place}{}", duration::EXPECTED)),
            "matches" | ".matches" | ".find" | ".findAll" if patterns.iter().all(|known| known.source != text) => {
                if patterns.len() == MAX_LITERALS {
                    return Err(format!("the expression has more than {MAX_LITERALS} patterns"));
                }
                self.found.patterns.push(Arc::new(Pattern::compile(text).map_err(|cause| format!("{place}{cause}"))?));
            }
            _ => {}
        }
        Ok(())
    }

    fn not_callable(&self, written: &str) -> String {
        let (name, is_method) = (written.trim_start_matches('.'), written.starts_with('.'));
        let place = self.locate(name);
        if let Some((_, usage)) = MACROS.iter().find(|(own, _)| own.trim_start_matches('.') == name) {
            return format!("{place}{name} is a macro: write {usage}");
        }
        if library::names().any(|known| known.trim_start_matches('.') == name) {
            return match is_method {
                true => format!("{place}{name} is a function: write {name}(value)"),
                false => format!("{place}{name} is a method: write value.{name}(…)"),
            };
        }
        let known = library::names()
            .chain(MACROS.iter().map(|(name, _)| *name))
            .filter(|known| known.starts_with('.') == is_method);
        self.unknown("function", name, &Vec::from_iter(known.map(|known| known.trim_start_matches('.'))))
    }

    fn unknown(&self, what: &str, name: &str, known: &[&str]) -> String {
        format!("{}unknown {what} {:?}{}", self.locate(name), clip(name, 64), suggest(name, known.iter().copied()))
    }

    /// The position of the first use of `name` as a whole word.
    fn locate(&self, name: &str) -> String {
        let in_word = |character: char| character.is_ascii_alphanumeric() || character == '_';
        let whole =
            |at: &usize| !self.source[..*at].ends_with(in_word) && !self.source[at + name.len()..].starts_with(in_word);
        let (line, column) =
            position(self.source, self.source.match_indices(name).map(|(at, _)| at).find(whole).unwrap_or(0));
        format!("line {line}, column {column}: ")
    }
}

fn wrap(node: &mut IdedExpr, function: &str, extra: Option<IdedExpr>) {
    *node = macros::call(function, std::iter::once(std::mem::take(node)).chain(extra));
}
