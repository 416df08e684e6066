//! `make soak`: the fault trial at length. Memory, open files and the store's size must level off.

mod support;

use support::faults::{Sample, Trial, judge};
use support::*;

on_both_stores!(nothing_is_lost_and_nothing_grows);

async fn nothing_is_lost_and_nothing_grows(store: StoreKind) {
    let minutes: f64 =
        std::env::var("SOAK_MINUTES").map_or(10.0, |minutes| minutes.parse().expect("MINUTES is a number"));
    let (mut trial, began) = (Trial::start(store).await, Instant::now());
    let share_done = || began.elapsed().as_secs_f64() / 60.0 / minutes;
    while share_done() < 0.3 {
        trial.round(true).await;
    }
    // From here the processes live on, so that a leak has time to show.
    let mut samples = Vec::new();
    while share_done() < 1.0 || samples.len() < 6 {
        samples.push(trial.round(false).await);
        println!("{:4} s  {:.1?}", began.elapsed().as_secs(), samples[samples.len() - 1]);
    }
    judge(&trial.finish().await);

    let (middle, last) = samples[samples.len() / 3..].split_at(samples.len() / 3);
    let levels_off = |name: &str, slack: f64, measure: fn(&Sample) -> f64| {
        let peak = |samples: &[Sample]| samples.iter().map(measure).fold(0.0, f64::max);
        assert!(peak(last) <= peak(middle) * 1.15 + slack, "{name} grew from {:.1} to {:.1}", peak(middle), peak(last));
    };
    levels_off("memory", 2.0, |sample| sample.memory_mib);
    levels_off("open files", 8.0, |sample| sample.open_files as f64);
    levels_off("the store", 4.0, |sample| sample.store_mib);
}
