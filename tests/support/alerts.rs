//! Asking promtool whether one of the chart's alerts would fire.

use super::*;

/// Fails unless it is as `expected` whether the alert fires once these metrics have stood for ten minutes. A
/// counter grows by its value each minute.
pub async fn assert_alert(site: &Site, metrics: &str, alert: &str, expected: bool) {
    let samples = metrics.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.rsplit_once(' '));
    let series = Vec::from_iter(samples.map(|(series, value)| {
        json!({"series": series, "values": format!("{value}+{}x10", if series.contains("_total") { value } else { "0" })})
    }));
    let question = json!({
        "expr": format!("count(count by (alertname) (ALERTS{{alertname='{alert}', alertstate='firing'}})) or vector(0)"),
        "eval_time": "10m",
        "exp_samples": [{"labels": "{}", "value": u8::from(expected)}],
    });
    let test = json!({
        "rule_files": [format!("{ROOT}/charts/hookyard/files/rules.yaml")],
        "tests": [{"interval": "1m", "input_series": series, "promql_expr_test": [question]}],
    });
    run("promtool", &["test", "rules", &site.file("alert.json", test.to_string())], "").await.ok();
}
