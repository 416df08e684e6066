//! Cron lines, beside a CronJob: the API server says which are valid, and its controller's parser when they fire.

use hookyard::trigger::Schedule;
use jiff::Timestamp;

use super::{Grammar, Verdict, assert_agree, assert_differ};
use crate::support::*;

const LINES: &str = include_str!("cron.txt");
const ZONE: &str = "Asia/Kathmandu";
const START: &str = "2027-12-30T22:58:30Z";
const INSTANTS: usize = 12;

fn ours(lines: &[String]) -> Vec<Verdict> {
    let instants = |line: &String| {
        let spec = serde_json::from_value(json!({"name": "s", "cron": line, "timeZone": ZONE})).unwrap();
        let schedule = Schedule::parse(0, &spec).ok()?;
        let all = std::iter::successors(START.parse().ok(), |last: &Timestamp| schedule.next_after(*last));
        Some(Vec::from_iter(all.skip(1).take(INSTANTS).map(|instant| instant.to_string())).join(" "))
    };
    lines.iter().map(instants).collect()
}

async fn theirs(lines: &[String]) -> Vec<Verdict> {
    let kube = Cluster::shared().await.admin();
    let is_valid = async |line: &String| {
        let pod = json!({"restartPolicy": "Never", "containers": [{"name": "app", "image": "a"}]});
        let spec = json!({"schedule": line, "timeZone": ZONE, "jobTemplate": {"spec": {"template": {"spec": pod}}}});
        let job = json!({"metadata": {"name": "job"}, "spec": spec});
        kube.post("/apis/batch/v1/namespaces/default/cronjobs?dryRun=All", &job).await.is_ok()
    };
    let valid = each(lines, is_valid).await;
    let arguments = ["run", "-C", "tools/cronjob", ".", ZONE, START, &INSTANTS.to_string()];
    let instants = run("go", &arguments, lines.join("\n")).await.ok();
    instants.lines().zip(valid).map(|(instants, is_valid)| is_valid.then(|| instants.to_owned())).collect()
}

#[tokio::test]
async fn cron_lines_fire_as_in_a_cronjob() {
    let (lines, different) = (Grammar::new(LINES).cases(60), Grammar::new(LINES).different());
    assert_agree(&lines, &theirs(&lines).await, &ours(&lines));
    assert_differ(&different, &theirs(&different).await, &ours(&different));
}
