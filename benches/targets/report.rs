//! Printing figures beside their targets.

use std::time::Duration;

pub const RUNS: usize = 3;

pub fn median(runs: &[f64]) -> f64 {
    quartiles(runs)[1]
}

pub fn quartiles(runs: &[f64]) -> [f64; 3] {
    let mut sorted = runs.to_vec();
    sorted.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarters| sorted[sorted.len() * quarters / 4])
}

pub fn ratios(runs: &[f64], others: &[f64]) -> Vec<f64> {
    runs.iter().zip(others).map(|(run, other)| run / other).collect()
}

pub fn show(name: &str, unit: &str, runs: &[f64], more: &str) {
    let digits = match median(runs) {
        ..10.0 => 2,
        ..1000.0 => 1,
        _ => 0,
    };
    println!("{name:<52} {:>7.digits$} {unit:<4} {:<24} {more}", median(runs), format!("{runs:.digits$?}"));
}

pub fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "MISSED" }
}

pub fn show_under(name: &str, unit: &str, runs: &[f64], target: f64) {
    show(name, unit, runs, &format!("target under {target}: {}", verdict(median(runs) < target)));
}

/// Rates, and the operator's CPU time for each event in µs.
#[derive(Default)]
pub struct Rates(pub Vec<f64>, Vec<f64>);

impl Rates {
    pub fn add(&mut self, count: usize, micros: u64, cpu: Duration) {
        self.0.push(count as f64 * 1e6 / micros as f64);
        self.1.push(cpu.as_secs_f64() * 1e6 / count as f64);
    }

    pub fn show(&self, name: &str, against: Option<(&Self, &str, f64)>) {
        let compared = against.map(|(base, base_name, target)| {
            let ratio = median(&self.0) / median(&base.0);
            format!(", {ratio:.2} of {base_name}, target {target:.2}: {}", verdict(ratio >= target))
        });
        show(name, "/s", &self.0, &format!("{:.0} µs CPU{}", median(&self.1), compared.unwrap_or_default()));
    }
}
