//! One walk over a parsed filter: it refuses unknown names, and makes every costly step pay before it runs.

use cel::IdedExpr;
use cel::common::ast::{CallExpr, EntryExpr, Expr, LiteralValue, operators};

use super::{meter, pattern};
use crate::text::{clip, position, suggest};

pub const MAX_DEPTH: usize = 64;

#[rustfmt::skip]
const FUNCTIONS: &[&str] = &[
    "size", "matches", "int", "uint", "double", "string", "bytes", "bool", "type", "dyn", "timestamp", "duration",
];
#[rustfmt::skip]
const METHODS: &[&str] = &[
    "size", "matches", "contains", "startsWith", "endsWith", "charAt", "indexOf", "lastIndexOf", "join", "split",
    "lowerAscii", "upperAscii", "trim", "replace", "substring", "reverse", "orValue", "hasValue", "value", "or",
    "getFullYear", "getMonth", "getDate", "getDayOfMonth", "getDayOfWeek", "getDayOfYear", "getHours", "getMinutes",
    "getSeconds", "getMilliseconds",
];
const MACROS: &[&str] = &["has", "all", "exists", "exists_one", "map", "filter"];
const TYPES: &[&str] = &["int", "uint", "double", "string", "bytes", "bool", "list", "map", "null_type", "type"];

const MAX_PATTERNS: usize = 32;

#[derive(Default)]
pub struct Found {
    /// Those that the filter spells out.
    pub patterns: Vec<pattern::Pattern>,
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
                let mut body = 0;
                for part in [&mut each.loop_cond, &mut each.loop_step, &mut each.result] {
                    body += self.walk(part, depth)?;
                }
                self.bound.truncate(known);
                let steps = Expr::Literal(LiteralValue::Int((body as i64).into()));
                wrap(&mut each.iter_range, meter::LOOP, Some(IdedExpr { id: 0, expr: steps }));
                outside
            }
            Expr::Struct(_) | Expr::Unspecified => {
                return Err("an expression cannot build messages: write a map, as {'a': 1}".to_owned());
            }
        };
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
                wrap(node, meter::WEIGH, None);
            }
        }
        Ok(count)
    }

    fn call(&mut self, call: &mut CallExpr, depth: usize) -> Result<usize, String> {
        let name = call.func_name.clone();
        let name = name.as_str();
        let is_operator = !name.starts_with(|first: char| first.is_ascii_alphabetic())
            && name.contains(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let known = if call.target.is_some() { METHODS } else { FUNCTIONS };
        if !is_operator && !known.contains(&name) {
            return Err(match (METHODS.contains(&name), FUNCTIONS.contains(&name)) {
                (true, _) => format!("{}{name} is a method: write value.{name}(…)", self.locate(name)),
                (_, true) => format!("{}{name} is a function: write {name}(value)", self.locate(name)),
                _ => self.unknown("function", name, &[known, MACROS].concat()),
            });
        }
        // A macro's accumulator must keep its shape, which the evaluator knows and appends to in place.
        let accumulates =
            matches!(call.args.first().map(|first| &first.expr), Some(Expr::Ident(first)) if first.starts_with('@'));
        let logic = [operators::CONDITIONAL, operators::LOGICAL_AND, operators::LOGICAL_OR, operators::LOGICAL_NOT];
        let only_looks = match name {
            _ if accumulates || logic.contains(&name) => usize::MAX,
            operators::INDEX | "size" => 1,
            _ => 0,
        };
        let literal_pattern = match call.args.last().map(|last| &last.expr) {
            Some(Expr::Literal(LiteralValue::String(text))) if name == "matches" => Some(text.inner().to_owned()),
            _ => None,
        };

        let mut operands = call.target.as_deref_mut().into_iter().chain(&mut call.args);
        let mut count = 0;
        for operand in operands.by_ref().take(only_looks) {
            count += self.walk(operand, depth)?;
        }
        count += self.weighed(operands, depth)?;

        if let (Some(text), Some(argument)) = (&literal_pattern, call.args.last_mut()) {
            if self.found.patterns.len() == MAX_PATTERNS {
                return Err(format!("the expression has more than {MAX_PATTERNS} patterns"));
            }
            argument.expr = Expr::Literal(LiteralValue::Int((self.found.patterns.len() as i64).into()));
            self.found
                .patterns
                .push(pattern::compile(text).map_err(|cause| format!("{}{cause}", self.locate("matches")))?);
        }
        let replacement =
            if literal_pattern.is_some() { Some(meter::MATCHES_LITERAL) } else { meter::replacement(name) };
        if let Some(replacement) = replacement.filter(|_| !accumulates) {
            call.func_name = replacement.to_owned();
            call.args.splice(0..0, call.target.take().map(|target| *target));
        }
        Ok(count)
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
    let args = std::iter::once(std::mem::take(node)).chain(extra).collect();
    node.expr = Expr::Call(CallExpr { func_name: function.to_owned(), target: None, args });
}
