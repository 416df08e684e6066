//! Schedules: on a fake clock against a real store, and once for real.

use hookyard::registry::{Entry, State};
use hookyard::source::{Sink, scheduled};
use hookyard::store::Outcome;
use hookyard::trigger::Trigger;
use jiff::{SignedDuration, Timestamp};

use crate::store_contract::Fixture;
use crate::support::*;

struct Clocked {
    fixture: Fixture,
    now: Timestamp,
}

impl Clocked {
    async fn at(now: &str) -> Self {
        Self { fixture: Fixture::new(StoreKind::Sqlite).await, now: now.parse().unwrap() }
    }

    /// Runs a schedule until `end`, waking at each instant and in between. Returns the times of its events.
    async fn run(&mut self, mut schedule: Value, end: &str) -> Vec<String> {
        (schedule["name"], schedule["timeZone"]) = ("s".into(), "Europe/Prague".into());
        let object = serde_json::from_value(
            json!({"metadata": {"uid": "u"}, "spec": {"url": "https://a.test", "schedules": [schedule]}}),
        )
        .unwrap();
        let trigger = Arc::new(Trigger::validate(&object));
        let store = self.fixture.store.clone();
        let sink = Sink { term: store.begin_term().await.unwrap(), store, metrics: Arc::default() };
        let entry = Entry::new(
            self.fixture.queue,
            "ns".into(),
            State { object: Arc::new(object), trigger: trigger.clone(), prepared: None },
        );
        let end: Timestamp = end.parse().unwrap();
        while self.now <= end {
            let next = scheduled::step(&sink, &entry, &trigger.schedules[0], self.now).await.unwrap();
            self.now = next.into_iter().chain([self.now + SignedDuration::from_mins(47)]).min().unwrap();
        }
        self.now = end;
        let claims = self.fixture.claim(sink.metrics.scheduled.get() as usize).await;
        let times = claims.iter().map(|claim| claim.event.time.clone()).collect();
        self.fixture.settle_all(claims, Outcome::Delivered).await;
        times
    }
}

#[tokio::test]
async fn each_instant_fires_once_across_both_daylight_saving_changes() {
    let daily = json!({"cron": "30 2 * * *"});
    let spring = Clocked::at("2027-03-27T00:00:00Z").await.run(daily.clone(), "2027-03-29T12:00:00Z").await;
    assert_eq!(
        spring,
        ["2027-03-27T01:30:00Z", "2027-03-28T01:00:00Z", "2027-03-29T00:30:00Z"],
        "02:30 does not exist, and runs at 03:00"
    );
    let autumn = Clocked::at("2027-10-30T00:00:00Z").await.run(daily, "2027-11-01T12:00:00Z").await;
    assert_eq!(
        autumn,
        ["2027-10-30T00:30:00Z", "2027-10-31T00:30:00Z", "2027-11-01T01:30:00Z"],
        "02:30 comes twice, and runs the first time"
    );
    let hourly =
        Clocked::at("2027-10-30T23:30:00Z").await.run(json!({"cron": "0 * * * *"}), "2027-10-31T02:30:00Z").await;
    assert_eq!(hourly, ["2027-10-31T00:00:00Z", "2027-10-31T01:00:00Z", "2027-10-31T02:00:00Z"]);
}

#[tokio::test]
async fn edits_restarts_and_downtime_repeat_nothing() {
    let hourly = |data: &str| json!({"cron": "0 * * * *", "data": data});
    let mut clock = Clocked::at("2027-01-01T00:10:00Z").await;
    assert_eq!(clock.run(hourly("1"), "2027-01-01T01:00:00Z").await, ["2027-01-01T01:00:00Z"]);
    clock.fixture = clock.fixture.reopen().await;
    assert_eq!(clock.run(hourly("2"), "2027-01-01T02:30:00Z").await, ["2027-01-01T02:00:00Z"]);

    clock.now = "2029-06-05T07:59:59Z".parse().unwrap();
    assert_eq!(
        clock.run(hourly("2"), "2029-06-05T07:59:59Z").await,
        ["2029-06-05T07:00:00Z"],
        "only the latest missed instant"
    );
    clock.now = "2029-06-05T06:30:00Z".parse().unwrap();
    assert_eq!(clock.run(hourly("2"), "2029-06-05T07:30:00Z").await, [""; 0], "a clock that is set back");
    assert_eq!(
        clock.run(json!({"cron": "*/20 * * * *"}), "2029-06-05T07:45:00Z").await,
        ["2029-06-05T07:40:00Z"],
        "a new line has no past"
    );
    assert_eq!(clock.run(json!({"at": "2029-06-05T07:44:00Z"}), "2029-06-05T08:00:00Z").await, [""; 0]);
    assert_eq!(
        clock.run(json!({"at": "2029-06-05T11:00:00+02:00"}), "2029-06-06T00:00:00Z").await,
        ["2029-06-05T09:00:00Z"]
    );
}

#[tokio::test]
async fn every_keeps_its_beat_over_restarts_and_downtime() {
    let every = || json!({"cron": "@every 90m"});
    let mut clock = Clocked::at("2027-01-01T00:10:00Z").await;
    assert_eq!(clock.run(every(), "2027-01-01T04:00:00Z").await, ["2027-01-01T01:40:00Z", "2027-01-01T03:10:00Z"]);
    clock.fixture = clock.fixture.reopen().await;
    clock.now = "2027-01-02T00:30:00Z".parse().unwrap();
    assert_eq!(clock.run(every(), "2027-01-02T02:00:00Z").await, ["2027-01-02T00:10:00Z", "2027-01-02T01:40:00Z"]);
}

#[tokio::test]
async fn the_operator_fires_schedules() {
    let (site, _operator) = Site::started().await;
    site.trigger("t", json!({"schedules": [{"name": "tick", "cron": "* * * * * *", "data": "{\"n\": 1.0}"}]})).await;
    let requests = site.receiver.wait("t", 2).await;
    assert_eq!(
        (requests[0].header("x-hookyard-event-type"), &requests[0].body[..]),
        ("hookyard.schedule.tick", &b"{\"n\": 1.0}"[..])
    );
    assert_ne!(requests[0].header("x-hookyard-event-id"), requests[1].header("x-hookyard-event-id"));
    assert_has(
        site.trigger_in_state("t", json!({"schedules": [{"name": "never", "cron": "0 0 30 2 *"}]}), "InvalidSchedule")
            .await,
        "no date matches",
    );
    let zoned = json!({"schedules": [{"name": "zoned", "cron": "CRON_TZ=Europe/Prague 0 9 * * *"}]});
    assert_has(site.trigger_in_state("t", zoned, "InvalidSchedule").await, "set timeZone: Europe/Prague");
}
