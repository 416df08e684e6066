//! Which changes of the Delivering condition are worth an Event. Nothing here does any I/O.

use std::time::{Duration, Instant};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;

/// A flapping receiver's failure is announced at most once in this time.
const FAILURE_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Debug, PartialEq)]
pub enum News {
    Failure,
    Recovery,
}

/// From the least to the worst.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Trouble {
    None,
    Failing,
    CircuitOpen,
}

fn trouble(condition: &Condition) -> Trouble {
    match condition.reason.as_str() {
        "DestinationFailing" | "Throttled" => Trouble::Failing,
        "CircuitOpen" => Trouble::CircuitOpen,
        _ => Trouble::None,
    }
}

#[derive(Default)]
pub struct Announcer {
    /// The worst since the last recovery. At first it is not known, and is taken to be what the status showed.
    announced: Option<Trouble>,
    last_failure: Option<Instant>,
}

impl Announcer {
    pub fn news(&mut self, old: Option<&Condition>, new: &Condition, now: Instant) -> Option<News> {
        let announced = self.announced.get_or_insert(old.map_or(Trouble::None, trouble));
        if new.status == "True" {
            return (std::mem::replace(announced, Trouble::None) != Trouble::None).then_some(News::Recovery);
        }
        let is_too_soon =
            *announced == Trouble::None && self.last_failure.is_some_and(|last| now - last < FAILURE_INTERVAL);
        if trouble(new) <= *announced || is_too_soon {
            return None;
        }
        *announced = trouble(new);
        self.last_failure = Some(now);
        Some(News::Failure)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_announced_failure_gets_one_recovery_and_flapping_gets_few() {
        let (mut announcer, start) = (Announcer::default(), Instant::now());
        for (second, reason, expected) in [
            (0, "Idle", None),
            (1, "DestinationFailing", Some(News::Failure)),
            (2, "Throttled", None),
            (3, "CircuitOpen", Some(News::Failure)),
            (4, "Suspended", None),
            (5, "Delivering", Some(News::Recovery)),
            (6, "Throttled", None),
            (7, "Delivering", None),
            (8, "DestinationFailing", None),
            (70, "DestinationFailing", Some(News::Failure)),
        ] {
            let status = if ["Idle", "Delivering"].contains(&reason) { "True" } else { "False" };
            let condition = serde_json::json!({
                "type": "Delivering", "status": status, "reason": reason, "message": "", "lastTransitionTime": "2027-03-01T09:00:00Z",
            });
            let condition = serde_json::from_value(condition).unwrap();
            assert_eq!(announcer.news(None, &condition, start + Duration::from_secs(second)), expected, "{second}");
        }
    }
}
