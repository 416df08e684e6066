//! Room on the stack for recursive parsers and evaluators.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// The stack of every thread that evaluates templates or filters. Their depth limits are set to fit it in a debug build.
pub const EVALUATION: usize = 16 << 20;
const PARSING: usize = 128 << 20;

thread_local! {
    static IS_PARSING: Cell<bool> = const { Cell::new(false) };
}

/// Runs a third-party parser on a thread with a large stack, which is returned to the system afterwards. A panic in
/// the parser becomes an error. Calls that are made within another share its thread.
pub fn parse<T: Send>(parser: impl FnOnce() -> T + Send) -> Result<T, String> {
    let panicked = |_| "this cannot be parsed".to_owned();
    if IS_PARSING.get() {
        return catch_unwind(AssertUnwindSafe(parser)).map_err(panicked);
    }
    let marked = || {
        IS_PARSING.set(true);
        parser()
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(PARSING).spawn_scoped(scope, marked);
        thread.map_err(|error| format!("cannot start the parser: {error}"))?.join().map_err(panicked)
    })
}
