//! What is added to the `cel` crate's environment. The names start with `@`, which no expression can write.

use std::sync::{Arc, LazyLock};

use cel::common::ast::operators;
use cel::common::functions::Function;
use cel::common::types::{CelBool, CelDouble, CelInt, CelList, CelMap, CelOptional, CelUInt, DYN_TYPE};
use cel::common::value::{CowVal, Val};
use cel::{Env, ExecutionError, Value};

use super::library::{self, Fault};
use super::meter::{pay, weigh};

pub const WEIGH: &str = "@weigh";
pub const LOOP: &str = "@loop";
pub const HAS: &str = "@has";
/// Its first argument is a place in the library.
pub const CALL: &str = "@call";

/// The operator that it replaces if any, its name, and its numbers of arguments.
const ADDED: &[(&str, &str, &[usize], Function)] = &[
    ("", WEIGH, &[1], weigh_first),
    ("", LOOP, &[2], pay_for_loop),
    ("", HAS, &[2], has),
    ("", CALL, &[1, 2, 3, 4, 5], call),
    (operators::ADD, "@add", &[2], |args| arithmetic(&args, '+')),
    (operators::SUBSTRACT, "@subtract", &[2], |args| arithmetic(&args, '-')),
    (operators::MULTIPLY, "@multiply", &[2], |args| arithmetic(&args, '*')),
    (operators::DIVIDE, "@divide", &[2], |args| arithmetic(&args, '/')),
];

pub fn environment() -> Arc<Env> {
    static ENVIRONMENT: LazyLock<Arc<Env>> = LazyLock::new(|| {
        let mut environment = Env::stdlib();
        environment.add_extension(cel::extensions::strings).expect("the string functions are added once");
        for (_, name, arities, function) in ADDED {
            for arity in *arities {
                let types = std::iter::repeat_with(|| DYN_TYPE).take(*arity).collect();
                environment.add_overload(name, &format!("{name}/{arity}"), types, *function).expect("each name is new");
            }
        }
        Arc::new(environment)
    });
    ENVIRONMENT.clone()
}

pub fn replacement(operator: &str) -> Option<&'static str> {
    ADDED.iter().find(|(replaced, ..)| *replaced == operator).map(|(_, name, ..)| *name)
}

type Answer<'b, 'v> = Result<CowVal<'b, 'v>, ExecutionError>;

fn misuse(function: &str, args: &[CowVal]) -> ExecutionError {
    ExecutionError::no_such_overload(function, args.iter().map(|arg| arg.get_type().name().to_owned()).collect())
}

fn count(value: &CowVal) -> usize {
    value.downcast_ref::<CelInt>().map_or(0, |number| *number.inner() as usize)
}

fn weigh_first<'b, 'v>(mut args: Vec<CowVal<'b, 'v>>) -> Answer<'b, 'v> {
    weigh(args[0].as_ref())?;
    Ok(args.swap_remove(0))
}

/// Pays in advance for running a macro's body, of the given size, on every item.
fn pay_for_loop<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Answer<'b, 'v> {
    let items = args[0].as_sizer().map_or(0, |sizer| *sizer.size().inner() as usize);
    pay(items.saturating_mul(count(&args[1])))?;
    weigh_first(args)
}

/// Null has no field, and neither has a string or a number.
fn has<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Answer<'b, 'v> {
    let owner = args[0].downcast_ref::<CelOptional>().map_or(Some(args[0].as_ref()), CelOptional::inner);
    if owner.is_some_and(|owner| owner.downcast_ref::<CelList>().is_some()) {
        return Err(misuse("has", &args));
    }
    let map = owner.and_then(|owner| owner.downcast_ref::<CelMap>()).and_then(Val::as_container);
    Ok(CowVal::owned(CelBool::from(map.is_some_and(|map| map.contains(args[1].as_ref()) == Ok(true)))))
}

fn call<'b, 'v>(args: Vec<CowVal<'b, 'v>>) -> Answer<'b, 'v> {
    let (place, args) = (count(&args[0]), &args[1..]);
    let values = args.iter().map(|arg| Value::try_from(arg.as_ref())).collect::<Result<Vec<_>, _>>()?;
    let name = library::name_at(place).trim_start_matches('#');
    match library::call(place, &values) {
        Ok(value) => Ok(CowVal::Owned(Box::<dyn Val>::try_from(value)?)),
        Err(Fault::Types) => Err(misuse(name, args)),
        Err(Fault::Bad(cause)) => Err(ExecutionError::InternalError(format!("{name}(): {cause}"))),
    }
}

fn as_double(value: &dyn Val) -> Option<f64> {
    let int = || value.downcast_ref::<CelInt>().map(|number| *number.inner() as f64);
    let uint = || value.downcast_ref::<CelUInt>().map(|number| *number.inner() as f64);
    value.downcast_ref::<CelDouble>().map(|number| *number.inner()).or_else(int).or_else(uint)
}

/// Unlike CEL's own, it mixes integers and doubles, as JSON does not tell them apart.
fn arithmetic<'b, 'v>(args: &[CowVal<'b, 'v>], operator: char) -> Answer<'b, 'v> {
    let (left, right) = (args[0].as_ref(), args[1].as_ref());
    if let (Some(a), Some(b), true) = (as_double(left), as_double(right), left.get_type() != right.get_type()) {
        let result = match operator {
            '+' => a + b,
            '-' => a - b,
            '*' => a * b,
            _ => a / b,
        };
        return Ok(CowVal::owned(CelDouble::from(result)));
    }
    let result = match operator {
        '+' => left.as_adder().map(|left| left.add(right)),
        '-' => left.as_subtractor().map(|left| left.sub(right)),
        '*' => left.as_multiplier().map(|left| left.mul(right)),
        _ => left.as_divider().map(|left| left.div(right)),
    };
    Ok(CowVal::Owned(result.ok_or_else(|| misuse(&operator.to_string(), args))??.into_owned()))
}
