//! What the library's functions take and give.

use std::sync::Arc;

use cel::Value;
use cel::objects::{Opaque, OptionalValue};

use crate::filter::meter::Exhausted;

pub enum Fault {
    /// The function has no form for these arguments.
    Types,
    /// It is a constant, as it must not quote the event.
    Bad(&'static str),
}

impl From<Exhausted> for Fault {
    fn from(_: Exhausted) -> Self {
        Self::Bad("there are no steps left")
    }
}

pub type Outcome = Result<Value, Fault>;
pub type Function = (&'static str, fn(&[Value]) -> Outcome);

pub fn list<T: Into<Value>>(items: impl IntoIterator<Item = T>) -> Outcome {
    Ok(Value::List(Arc::new(items.into_iter().map(Into::into).collect())))
}

pub fn optional(value: Option<Value>) -> Outcome {
    wrapped(value.map_or(OptionalValue::none(), OptionalValue::of))
}

pub fn wrapped(value: impl Opaque) -> Outcome {
    Ok(Value::Opaque(Arc::new(value)))
}

pub fn inside<T: Opaque>(value: &Value) -> Result<&T, Fault> {
    if let Value::Opaque(opaque) = value { opaque.downcast_ref().ok_or(Fault::Types) } else { Err(Fault::Types) }
}

pub fn only(args: &[Value]) -> Result<&Value, Fault> {
    if let [value] = args { Ok(value) } else { Err(Fault::Types) }
}

pub fn only_text(args: &[Value]) -> Result<&str, Fault> {
    if let [Value::String(text)] = args { Ok(text) } else { Err(Fault::Types) }
}

pub fn only_list(args: &[Value]) -> Result<&[Value], Fault> {
    if let [Value::List(items)] = args { Ok(items) } else { Err(Fault::Types) }
}

/// Declares a type of value that only its own methods look into.
macro_rules! opaque {
    ($name:ident($inner:ty) as $type_name:literal) => {
        #[derive(Debug, PartialEq, Eq)]
        pub struct $name(pub $inner);

        impl cel::objects::Opaque for $name {
            fn runtime_type_name(&self) -> &str {
                $type_name
            }
        }
    };
}
pub(super) use opaque;
