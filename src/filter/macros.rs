//! The macros that the `cel` crate lacks, and the places where it evaluates otherwise than Kubernetes. Each is rewritten
//! into what the crate has. Made-up names have a character that no expression can write.

use cel::IdedExpr;
use cel::common::ast::{
    CallExpr, ComprehensionExpr, EntryExpr, Expr, IdedEntryExpr, ListExpr, LiteralValue, MapEntryExpr, MapExpr,
    operators,
};

/// Each with how it is written.
pub const MACROS: &[(&str, &str)] = &[
    ("has", "has(value.field)"),
    (".all", "list.all(item, condition)"),
    (".exists", "list.exists(item, condition)"),
    (".exists_one", "list.exists_one(item, condition)"),
    (".existsOne", "list.existsOne(item, condition)"),
    (".map", "list.map(item, value)"),
    (".filter", "list.filter(item, condition)"),
    (".sortBy", "list.sortBy(item, key)"),
    (".transformList", "list.transformList(index, item, value)"),
    (".transformMap", "map.transformMap(key, item, value)"),
    (".transformMapEntry", "map.transformMapEntry(key, item, {key: value})"),
    (".optMap", "optional.optMap(item, value)"),
    (".optFlatMap", "optional.optFlatMap(item, optional)"),
];

/// The crate appends in place to an accumulator of this name.
const RESULT: &str = "@result";
const PAIR: &str = "#pair";
const HELD: &str = "#held";

fn node(expr: Expr) -> IdedExpr {
    IdedExpr { id: 0, expr }
}

pub fn integer(number: usize) -> IdedExpr {
    node(Expr::Literal(LiteralValue::Int((number as i64).into())))
}

pub fn text(text: &str) -> IdedExpr {
    node(Expr::Literal(LiteralValue::String(text.to_owned().into())))
}

pub fn call(function: &str, args: impl IntoIterator<Item = IdedExpr>) -> IdedExpr {
    node(Expr::Call(CallExpr { func_name: function.to_owned(), target: None, args: args.into_iter().collect() }))
}

fn method(target: IdedExpr, name: &str) -> IdedExpr {
    node(Expr::Call(CallExpr { func_name: name.to_owned(), target: Some(Box::new(target)), args: Vec::new() }))
}

fn name(name: &str) -> IdedExpr {
    node(Expr::Ident(name.to_owned()))
}

fn flag(flag: bool) -> IdedExpr {
    node(Expr::Literal(LiteralValue::Boolean(flag.into())))
}

fn list(items: impl IntoIterator<Item = IdedExpr>) -> IdedExpr {
    node(Expr::List(ListExpr::new(items.into_iter().collect())))
}

fn fold(range: IdedExpr, item: &str, start: IdedExpr, goes_on: IdedExpr, step: IdedExpr) -> ComprehensionExpr {
    ComprehensionExpr {
        iter_range: range,
        iter_var: item.to_owned(),
        iter_var2: None,
        accu_var: RESULT.to_owned(),
        accu_init: start,
        loop_cond: goes_on,
        loop_step: step,
        result: name(RESULT),
    }
}

fn comprehension(each: ComprehensionExpr) -> IdedExpr {
    node(Expr::Comprehension(Box::new(each)))
}

/// `body`, with a name for `value`.
fn bind(variable: &str, value: IdedExpr, body: IdedExpr) -> IdedExpr {
    let nothing = fold(list([]), "#unused", value, flag(false), flag(false));
    comprehension(ComprehensionExpr { accu_var: variable.to_owned(), result: body, ..nothing })
}

fn map(range: IdedExpr, item: &str, value: IdedExpr) -> IdedExpr {
    comprehension(fold(range, item, list([]), flag(true), call(operators::ADD, [name(RESULT), list([value])])))
}

/// The range of a macro with two variables.
struct Pairs {
    range: IdedExpr,
    key: String,
    item: String,
}

impl Pairs {
    /// The list of pairs, and `body` for one of them.
    fn open(self, body: IdedExpr) -> (IdedExpr, IdedExpr) {
        let part = |at| call(operators::INDEX, [name(PAIR), integer(at)]);
        (call("#pairs", [self.range]), bind(&self.key, part(0), bind(&self.item, part(1), body)))
    }

    /// Whether the condition holds for all, or for any.
    fn quantify(self, for_all: bool, condition: IdedExpr) -> IdedExpr {
        let (range, condition) = self.open(condition);
        let (undecided, operator) = match for_all {
            true => (name(RESULT), operators::LOGICAL_AND),
            false => (call(operators::LOGICAL_NOT, [name(RESULT)]), operators::LOGICAL_OR),
        };
        let goes_on = call(operators::NOT_STRICTLY_FALSE, [undecided]);
        comprehension(fold(range, PAIR, flag(for_all), goes_on, call(operator, [name(RESULT), condition])))
    }

    fn select(self, condition: IdedExpr, value: IdedExpr) -> IdedExpr {
        let (range, some) = self.open(call(operators::CONDITIONAL, [condition, list([value]), list([])]));
        method(map(range, PAIR, some), "flatten")
    }
}

fn is_one(items: IdedExpr) -> IdedExpr {
    call(operators::EQUALS, [call("size", [items]), integer(1)])
}

fn variable(node: &IdedExpr) -> Option<String> {
    if let Expr::Ident(name) = &node.expr { Some(name.clone()) } else { None }
}

/// `target` if it has a value, as `HELD`, and otherwise `otherwise`.
fn if_present(target: IdedExpr, present: IdedExpr, otherwise: IdedExpr) -> IdedExpr {
    bind(HELD, target, call(operators::CONDITIONAL, [method(name(HELD), "hasValue"), present, otherwise]))
}

fn with_two_variables(function: &str, range: IdedExpr, args: &[IdedExpr]) -> Option<IdedExpr> {
    let [key, item, rest @ ..] = args else { return None };
    let pairs =
        Pairs { range, key: variable(key)?, item: variable(item).filter(|item| Some(item) != variable(key).as_ref())? };
    let (condition, value) = match rest {
        [value] => (flag(true), value.clone()),
        [condition, value] if function.starts_with("transform") => (condition.clone(), value.clone()),
        _ => return None,
    };
    Some(match function {
        "all" | "exists" => pairs.quantify(function == "all", value),
        "exists_one" | "existsOne" => is_one(pairs.select(value, flag(true))),
        "transformList" => pairs.select(condition, value),
        "transformMapEntry" => call("#merge", [pairs.select(condition, value)]),
        "transformMap" => {
            let entry = EntryExpr::MapEntry(MapEntryExpr { key: key.clone(), value, optional: false });
            let entry = node(Expr::Map(MapExpr { entries: vec![IdedEntryExpr { id: 0, expr: entry }] }));
            call("#merge", [pairs.select(condition, entry)])
        }
        _ => return None,
    })
}

fn expand_method(function: &str, target: &IdedExpr, args: &[IdedExpr]) -> Option<IdedExpr> {
    let (target, held) = (|| target.clone(), || method(name(HELD), "value"));
    Some(match (function, args) {
        ("sortBy", [item, key]) => {
            call("#sortBy", [map(target(), &variable(item)?, list([item.clone(), key.clone()]))])
        }
        ("existsOne", [item, condition]) => is_one(
            Pairs { range: target(), key: "#key".to_owned(), item: variable(item)? }
                .select(condition.clone(), flag(true)),
        ),
        ("optMap" | "optFlatMap", [item, value]) => {
            let value = bind(&variable(item)?, held(), value.clone());
            let value = if function == "optMap" { call("optional.of", [value]) } else { value };
            if_present(target(), value, call("optional.none", []))
        }
        // What stands in for a missing value is evaluated only if it is needed.
        ("orValue", [other]) if can_fail(other) => if_present(target(), held(), other.clone()),
        ("or", [other]) if can_fail(other) => if_present(target(), name(HELD), other.clone()),
        (_, [_, _, _, ..]) if MACROS.iter().any(|(own, _)| own[1..] == *function) => {
            with_two_variables(function, target(), args)?
        }
        _ => return None,
    })
}

fn can_fail(node: &IdedExpr) -> bool {
    match &node.expr {
        Expr::Literal(_) | Expr::Ident(_) => false,
        Expr::List(list) => !list.elements.is_empty(),
        Expr::Map(map) => !map.entries.is_empty(),
        _ => true,
    }
}

/// Whether it is known to be an optional.
fn is_optional(node: &IdedExpr) -> bool {
    match &node.expr {
        Expr::Select(select) => !select.test && is_optional(&select.operand),
        Expr::Call(CallExpr { func_name, target, args }) => match func_name.as_str() {
            operators::OPT_SELECT | operators::OPT_INDEX | "#first" | "#last" | "optMap" | "optFlatMap" | "or" => true,
            operators::INDEX => is_optional(&args[0]),
            _ => {
                func_name != "unwrap" && target.as_deref().and_then(variable).is_some_and(|target| target == "optional")
            }
        },
        _ => false,
    }
}

/// `first` and `last` give an optional in Kubernetes, and the item itself in Flux and Tekton. So their use decides.
fn want_optional(node: &mut IdedExpr) {
    match &mut node.expr {
        Expr::Select(select) => want_optional(&mut select.operand),
        Expr::Call(own) if own.func_name == operators::INDEX => want_optional(&mut own.args[0]),
        Expr::Call(CallExpr { func_name, target: Some(target), args })
            if args.is_empty() && ["first", "last"].contains(&func_name.as_str()) =>
        {
            *node = call(&format!("#{func_name}"), [std::mem::take(&mut **target)]);
        }
        _ => {}
    }
}

fn pass_on_wants(node: &mut IdedExpr) {
    match &mut node.expr {
        Expr::Call(CallExpr { func_name, target, args }) => match (func_name.as_str(), target) {
            ("value" | "hasValue" | "orValue" | "optMap" | "optFlatMap", Some(target)) => want_optional(target),
            ("or", Some(target)) => args.iter_mut().chain([&mut **target]).for_each(want_optional),
            (operators::EQUALS | operators::NOT_EQUALS, _) if args.iter().any(is_optional) => {
                args.iter_mut().for_each(want_optional)
            }
            _ => {}
        },
        Expr::List(list) => list.optional_indices.iter().for_each(|at| want_optional(&mut list.elements[*at])),
        Expr::Map(map) => {
            for entry in &mut map.entries {
                if let EntryExpr::MapEntry(MapEntryExpr { value, optional: true, .. }) = &mut entry.expr {
                    want_optional(value);
                }
            }
        }
        _ => {}
    }
}

/// Rewrites this node, and not those below it.
pub fn expand(node: &mut IdedExpr) {
    pass_on_wants(node);
    match &mut node.expr {
        // After `?.` the rest of a path is optional too, even through null.
        Expr::Select(select) if !select.test && is_optional(&select.operand) => {
            *node = call(operators::OPT_SELECT, [std::mem::take(&mut *select.operand), text(&select.field)]);
        }
        Expr::Call(CallExpr { func_name, target: Some(target), args }) => {
            if let Some(expanded) = expand_method(func_name, target, args) {
                *node = expanded;
            }
        }
        _ => {}
    }
}
