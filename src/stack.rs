//! Room on the stack for recursive parsers and evaluators.

/// The stack of every thread that evaluates templates or filters. Their depth limits are set to fit it in a debug build.
pub const EVALUATION: usize = 16 << 20;

/// Runs a third-party parser on a thread with a large stack, which is returned to the system afterwards. A panic in
/// the parser becomes an error.
pub fn parse<T: Send>(parser: impl FnOnce() -> T + Send) -> Result<T, String> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(128 << 20).spawn_scoped(scope, parser);
        thread
            .map_err(|error| format!("cannot start the parser: {error}"))?
            .join()
            .map_err(|_| "this cannot be parsed".to_owned())
    })
}
