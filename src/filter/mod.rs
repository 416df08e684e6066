//! CEL: filters and keys over events, alerts over objects, and rules over answers.
//!
//! The `cel` crate parses and evaluates. It has no type checker and no cost limit, so [`guard`] walks each expression
//! once, to refuse unknown names, to expand [`macros`], and to route its work through [`meter`] and the [`library`].

mod answer;
mod environment;
mod guard;
mod key;
mod library;
mod macros;
mod meter;
mod object;
mod variables;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use cel::common::types::CelBool;
use cel::common::value::Val;
use cel::context::VariableResolver;
use cel::{Context, ExecutionError, IdedExpr, Value};

pub use answer::AnswerVariables;
pub use guard::MAX_DEPTH;
pub use object::ObjectVariables;
pub use variables::Variables;

use crate::go::pattern::Pattern;

pub const MAX_LENGTH: usize = 4096;

/// Every function and macro. The name of a method starts with a dot.
pub fn names() -> impl Iterator<Item = &'static str> {
    library::names().chain(macros::MACROS.iter().map(|(name, _)| *name))
}

#[derive(Debug)]
pub struct Filter {
    expression: IdedExpr,
    /// The patterns that are written in it, compiled.
    patterns: Arc<[Arc<Pattern>]>,
    /// Whether its value can change with nothing but time.
    pub reads_now: bool,
}

impl Filter {
    /// For [`Variables`].
    pub fn compile(source: &str) -> Result<Self, String> {
        Self::compile_over(source, &variables::NAMES)
    }

    /// For [`AnswerVariables`].
    pub fn compile_for_answers(source: &str) -> Result<Self, String> {
        Self::compile_over(source, &answer::NAMES)
    }

    /// For [`ObjectVariables`].
    pub fn compile_for_objects(source: &str) -> Result<Self, String> {
        Self::compile_over(source, &object::NAMES)
    }

    fn compile_over(source: &str, names: &[&str]) -> Result<Self, String> {
        if source.chars().count() > MAX_LENGTH {
            return Err(format!("the expression is over {MAX_LENGTH} characters"));
        }
        crate::stack::parse(|| {
            let parser = cel::parser::PrattParser::new()
                .enable_optional_syntax(true)
                .enable_ident_escape_syntax(true)
                .max_recursion_depth(2 * MAX_DEPTH as u16);
            let mut expression = parser.parse(source).map_err(|errors| match errors.errors.first() {
                Some(error) => {
                    format!("line {}, column {}: {}", error.pos.0, error.pos.1, crate::text::clip(&error.msg, 200))
                }
                None => "the expression cannot be parsed".to_owned(),
            })?;
            let guard::Found { patterns, reads_now } = guard::guard(&mut expression, source, names)?;
            Ok(Self { expression, patterns: patterns.into(), reads_now })
        })?
    }

    /// An error never quotes the event, because it is shown to everyone who may read the trigger.
    pub fn matches(&self, variables: &impl VariableResolver) -> Result<bool, String> {
        self.evaluate(variables, |value| {
            let verdict = value.downcast_ref::<CelBool>().map(|flag| *flag.inner());
            verdict.ok_or_else(|| format!("the expression gave a {}, not true or false", value.get_type().name()))
        })
    }

    /// The value, spelt so that equal values are equal text. It is `None` for null and the empty string.
    pub fn key(&self, variables: &impl VariableResolver) -> Result<Option<String>, String> {
        self.evaluate(variables, |value| key::spell(&Value::try_from(value).map_err(describe)?))
    }

    fn evaluate<T>(
        &self,
        variables: &impl VariableResolver,
        read: impl FnOnce(&dyn Val) -> Result<T, String>,
    ) -> Result<T, String> {
        let evaluate = || {
            let mut context = Context::with_env(environment::environment());
            context.set_variable_resolver(variables);
            read(Value::resolve_val(&self.expression, &context).map_err(describe)?.as_ref())
        };
        meter::metered(&self.patterns, || {
            catch_unwind(AssertUnwindSafe(evaluate)).unwrap_or_else(|_| Err("a value is out of range".to_owned()))
        })
    }
}

fn describe(error: ExecutionError) -> String {
    match error {
        ExecutionError::NoSuchKey(key) => {
            format!("no such key: {}; test for it with has()", crate::text::clip(&key, 64))
        }
        ExecutionError::NoSuchOverload(_)
        | ExecutionError::UnexpectedType { .. }
        | ExecutionError::UndeclaredReference(_) => error.to_string(),
        ExecutionError::FunctionError { function, .. } => format!("{function}() cannot use its argument"),
        ExecutionError::InternalError(message) => message,
        ExecutionError::DivisionByZero(_) | ExecutionError::RemainderByZero(_) => "division by zero".to_owned(),
        ExecutionError::Overflow(..) => "a number overflows".to_owned(),
        ExecutionError::IndexOutOfBounds(_) => "an index is out of bounds".to_owned(),
        ExecutionError::UnsupportedBinaryOperator(operator, ..) => format!("cannot {operator} values of these types"),
        _ => "the values have types that do not go together".to_owned(),
    }
}
