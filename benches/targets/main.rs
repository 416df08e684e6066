//! `make bench`: the release binary, with its default settings, against its targets. docs/performance.md has the method.

mod alerts;
mod backlog;
mod commits;
mod console;
mod delay;
mod fan_out;
mod memory;
mod receivers;
mod report;
mod rig;
#[path = "../../tests/support/mod.rs"]
mod support;
mod throughput;
mod wire;

use futures::FutureExt;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let only: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    assert_eq!(wire::data().len(), 1024);
    rlimit::increase_nofile_limit(65_536).unwrap();
    println!("Medians of {} runs, with each run in brackets. CPU time is the operator's.", report::RUNS);
    let measures = [
        ("throughput", throughput::against_nginx().boxed_local()),
        ("variants", throughput::variants().boxed_local()),
        ("ordered", throughput::one_subject().boxed_local()),
        ("delay of posts", delay::of_posts().boxed_local()),
        ("delay of objects", delay::of_objects().boxed_local()),
        ("memory when idle", memory::idle_and_watching().boxed_local()),
        ("memory under load", memory::heavy_loads().boxed_local()),
        ("triggers", memory::many_triggers().boxed_local()),
        ("fan-out of watches", fan_out::watchers().boxed_local()),
        ("fan-out of a batch", fan_out::large_batch().boxed_local()),
        ("fan-out from afar", fan_out::far_database().boxed_local()),
        ("receivers", receivers::throttled_and_down().boxed_local()),
        ("alerts", alerts::pending_and_due().boxed_local()),
        ("queries", console::queries().boxed_local()),
        ("console", console::pages().boxed_local()),
        ("backlog", backlog::drain().boxed_local()),
        ("upgrade", backlog::upgrade().boxed_local()),
        ("commits", commits::in_turns().boxed_local()),
    ];
    for (name, measure) in measures {
        if only.is_empty() || only.iter().any(|part| name.contains(part)) {
            measure.await;
        }
    }
}
