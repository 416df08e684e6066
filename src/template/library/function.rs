//! One entry of the library.

use std::ops::RangeInclusive;

use crate::template::call::{Answer, Call};

pub struct Function {
    /// Its name, and then its arguments. Those in brackets may be left out, and `…` stands for any number more.
    pub usage: &'static str,
    /// Whether the result depends only on the arguments and the trigger's Secrets.
    pub fixed: bool,
    /// Whether the result is derived from a key.
    pub keyed: bool,
    pub run: Run,
}

pub type Run = for<'a, 's> fn(&Call<'a, 's>) -> Answer<'a>;

pub const fn helper(usage: &'static str, run: Run) -> Function {
    Function { usage, fixed: true, keyed: false, run }
}

/// It reads the event, the attempt or the clock.
pub const fn attribute(usage: &'static str, run: Run) -> Function {
    Function { fixed: false, ..helper(usage, run) }
}

pub const fn keyed(usage: &'static str, run: Run) -> Function {
    Function { keyed: true, ..attribute(usage, run) }
}

impl Function {
    pub fn name(&self) -> &'static str {
        self.usage.split(' ').next().unwrap_or_default()
    }

    pub fn arity(&self) -> RangeInclusive<usize> {
        let arguments = self.usage.split(' ').skip(1);
        let least = arguments.clone().filter(|word| !word.starts_with(['[', '…'])).count();
        least..=if self.usage.contains('…') { usize::MAX } else { arguments.count() }
    }
}
