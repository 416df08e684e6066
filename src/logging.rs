//! Setting up the log, and keeping it calm.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing_subscriber::EnvFilter;

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

/// Only Hookyard's own messages are logged, at any level: libraries log URLs, headers and whole Secrets.
pub fn start(format: Format, level: tracing::Level) {
    let builder = tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(format!("hookyard={level}")))
        .with_target(false)
        .with_writer(std::io::stderr)
        .log_internal_errors(false)
        .with_ansi(std::io::stderr().is_terminal());
    match format {
        Format::Text => builder.init(),
        Format::Json => builder.json().flatten_event(true).init(),
    }
}

/// Lets one message a minute through, for a fault that lasts.
#[derive(Default)]
pub struct Throttle(Mutex<(Option<Instant>, bool)>);

impl Throttle {
    pub const fn new() -> Self {
        Self(Mutex::new((None, false)))
    }

    pub fn allow(&self) -> bool {
        let (last, reported) = &mut *self.0.lock();
        let allowed = last.is_none_or(|last| last.elapsed() > Duration::from_secs(60));
        if allowed {
            (*last, *reported) = (Some(Instant::now()), true);
        }
        allowed
    }

    /// Notes that the fault has ended. Returns whether it had been reported.
    pub fn clear(&self) -> bool {
        std::mem::take(&mut self.0.lock().1)
    }
}

/// A warning that each place in the code gives at most once a minute.
#[macro_export]
macro_rules! warn_calmly {
    ($($arguments:tt)*) => {{
        static THROTTLE: $crate::logging::Throttle = $crate::logging::Throttle::new();
        if THROTTLE.allow() {
            tracing::warn!($($arguments)*);
        }
    }};
}
