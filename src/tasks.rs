//! Tasks that the operator cannot do without, and trying things again.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use futures::FutureExt;
use tokio_util::task::AbortOnDropHandle;

pub type Task = AbortOnDropHandle<()>;

/// Spawns a task that runs until its handle is dropped. If it panics the process exits, and Kubernetes starts a new
/// one, rather than leaving one that looks healthy and does half its job.
pub fn spawn_vital(name: &'static str, task: impl Future<Output = ()> + Send + 'static) -> Task {
    AbortOnDropHandle::new(tokio::spawn(
        AssertUnwindSafe(task).catch_unwind().map(move |ended| ended.unwrap_or_else(|_| die(name))),
    ))
}

/// The same for a thread.
pub fn spawn_vital_thread(name: &'static str, work: impl FnOnce() + Send + 'static) -> Result<(), String> {
    let guarded = move || catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| die(name));
    let thread = std::thread::Builder::new().name(name.to_owned()).spawn(guarded);
    thread.map(drop).map_err(|error| format!("cannot start a thread: {error}"))
}

fn die(name: &str) -> ! {
    tracing::error!(task = name, "a vital task died, so the operator exits");
    std::process::exit(70)
}

/// Waits that double from 100 ms to 3 s.
#[derive(Default)]
pub struct Backoff(u32);

impl Backoff {
    pub async fn wait(&mut self) {
        let delay = Duration::from_millis(100 << self.0.min(5)).min(Duration::from_secs(3));
        self.0 = self.0.saturating_add(1);
        tokio::time::sleep(delay).await;
    }

    pub fn reset(&mut self) {
        self.0 = 0;
    }
}

/// Tries until it works, and complains at most once a minute.
pub async fn persist<T, E: std::fmt::Display, F: Future<Output = Result<T, E>>>(
    what: &str,
    mut attempt: impl FnMut() -> F,
) -> T {
    let mut backoff = Backoff::default();
    loop {
        match attempt().await {
            Ok(value) => return value,
            Err(error) => crate::warn_calmly!(
                error = format!("{error:#}"),
                "cannot {what} yet, so the operator waits and tries again"
            ),
        }
        backoff.wait().await;
    }
}
