//! The real parts that tests and benchmarks run against, all on loopback.

// Each of the programs that include this uses a part of it.
#![allow(dead_code, unused_imports, unused_macros)]

pub mod admission;
pub mod alerts;
pub mod backup;
pub mod cluster;
pub mod console;
pub mod database;
pub mod faults;
pub mod format_1;
pub mod ledger;
pub mod loads;
pub mod machine;
pub mod nginx;
pub mod operator;
pub mod pki;
pub mod receiver;
pub mod relay;
pub mod script;
pub mod site;
pub mod token_server;

pub use std::sync::Arc;
pub use std::time::{Duration, Instant};

pub use cluster::{Cluster, Kube};
pub use console::Console;
pub use database::Postgres;
pub use machine::{Dial, Machine};
pub use operator::{Answer, Operator};
pub use receiver::{Received, Receiver, Reply};
pub use relay::Relay;
pub use script::{Ran, run};
pub use serde_json::{Value, json};
pub use site::{Site, StoreKind};

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");
pub const BINARY: &str = env!("CARGO_BIN_EXE_hookyard");
pub const MIB: f64 = 1_048_576.0;
/// Only a broken test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(240);

/// Waits until a condition holds. Further arguments say what was seen instead.
macro_rules! until {
    ($condition:expr) => { until!($condition, "") };
    ($condition:expr, $($seen:tt)+) => {{
        let (began, mut pause) = (std::time::Instant::now(), 5);
        loop {
            if $condition {
                break;
            }
            assert!(began.elapsed() < $crate::support::PATIENCE, "gave up waiting for {}: {}", stringify!($condition), format!($($seen)+));
            tokio::time::sleep(std::time::Duration::from_millis(pause)).await;
            pause = (pause * 2).min(100);
        }
    }};
}
pub(crate) use until;

/// Makes two tests of each function that takes a `StoreKind`.
macro_rules! on_both_stores {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[tokio::test]
            async fn sqlite() {
                super::$name($crate::support::StoreKind::Sqlite).await
            }

            #[tokio::test]
            async fn postgres() {
                super::$name($crate::support::StoreKind::Postgres).await
            }
        }
    )*};
}
pub(crate) use on_both_stores;

#[track_caller]
pub fn assert_has(text: impl std::fmt::Display, wanted: &str) {
    let text = text.to_string();
    assert!(text.contains(wanted), "{wanted:?} is not in:\n{text}");
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub fn unique(prefix: &str) -> String {
    format!("{prefix}{:08x}", rand::random::<u32>())
}

/// `SEED` repeats a run. Without it the seed is fixed, so that CI is repeatable.
pub fn seeded() -> rand::rngs::StdRng {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().expect("SEED is a number"));
    rand::SeedableRng::seed_from_u64(seed)
}

/// Runs `work` on each item, 16 at a time.
pub async fn each<T, R, F: Future<Output = R>>(items: impl IntoIterator<Item = T>, work: impl FnMut(T) -> F) -> Vec<R> {
    use futures::StreamExt;
    futures::stream::iter(items).map(work).buffered(16).collect().await
}

pub fn http_client(authority: Option<&[u8]>) -> reqwest::Client {
    let roots = authority.map_or(rustls::RootCertStore::empty(), |pem| hookyard::tls::roots_from_pem(pem).unwrap());
    let mut tls = hookyard::tls::client_config(Arc::new(roots), None).unwrap();
    tls.alpn_protocols.clear();
    reqwest::Client::builder()
        .no_proxy()
        .tls_backend_preconfigured(tls)
        .timeout(Duration::from_secs(60))
        .build()
        .unwrap()
}
