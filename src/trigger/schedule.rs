//! One entry of `schedules`, and its instants.

use bytes::Bytes;
use croner::Cron;
use croner::parser::{CronParser, FixedTimeRule, Seconds, Year};
use jiff::Timestamp;
use jiff::tz::{TimeZone, TimeZoneDatabase};

use super::{Problem, Reason, cron_line};
use crate::api::ScheduleSpec;
use crate::go::duration;

#[derive(Clone, Debug)]
pub struct Schedule {
    pub name: String,
    pub data: Bytes,
    /// What decides the instants, as written. When it changes, the schedule starts anew.
    pub definition: String,
    when: When,
}

#[derive(Clone, Debug)]
enum When {
    Cron(Box<Cron>, TimeZone),
    /// So many seconds after the last instant.
    Every(i64),
    Once(Timestamp),
}

impl Schedule {
    pub fn parse(index: usize, spec: &ScheduleSpec) -> Result<Self, Problem> {
        let invalid = |field: &str, cause: String| {
            Problem::new(Reason::InvalidSchedule, format!("spec.schedules[{index}].{field}"), cause)
        };
        let zone_name = spec.time_zone.as_deref().unwrap_or("UTC").trim();
        let zones = TimeZoneDatabase::bundled();
        let zone = zones.get(zone_name).ok().filter(|zone| !zone.is_unknown()).ok_or_else(|| {
            let names: Vec<String> = zones.available().map(|name| name.to_string()).collect();
            invalid(
                "timeZone",
                format!(
                    "unknown time zone {zone_name:?}{}",
                    crate::text::suggest(zone_name, names.iter().map(String::as_str))
                ),
            )
        })?;
        let (definition, when) = match (&spec.cron, &spec.at) {
            (Some(line), _) if let Some((_, rest)) = line.split_once("TZ=") => {
                let zone = rest.split_whitespace().next().unwrap_or_default();
                return Err(invalid(
                    "cron",
                    format!("a zone does not go into the line: take it out, and set timeZone: {zone}"),
                ));
            }
            (Some(line), _) if let Some(length) = line.trim().strip_prefix("@every ") => {
                let nanoseconds =
                    duration::parse(length.trim()).ok_or_else(|| invalid("cron", duration::EXPECTED.to_owned()))?;
                (line.trim().to_owned(), When::Every((nanoseconds / 1_000_000_000).max(1)))
            }
            (Some(line), _) => {
                // A job at fixed hours runs once on the day that clocks change, as in Vixie cron.
                let parser =
                    CronParser::builder().seconds(Seconds::Optional).year(Year::Disallowed).sloppy_ranges(true);
                let parser = parser.fixed_time_rule(FixedTimeRule::NoWildcard).build();
                let cron = crate::stack::parse(|| {
                    parser.parse(&cron_line::translate(line.trim())).map_err(|error| error.to_string())
                })
                .flatten();
                let cron = cron.map_err(|error| {
                    invalid("cron", format!("{line:?} is not a cron line such as \"0 3 * * *\": {error}"))
                })?;
                (format!("{} {zone_name}", line.trim()), When::Cron(Box::new(cron), zone))
            }
            (None, at) => {
                let at = at.as_deref().unwrap_or_default().trim();
                let instant = at
                    .parse()
                    .map_err(|_| invalid("at", format!("{at:?} is not an instant such as 2027-03-01T09:00:00Z")))?;
                (at.to_owned(), When::Once(instant))
            }
        };
        let data = spec.data.clone().unwrap_or_else(|| "{}".to_owned());
        crate::event::json::validate(&data).map_err(|cause| invalid("data", cause))?;
        let schedule = Self { name: spec.name.clone(), data: data.into(), definition, when };
        if spec.cron.is_some() && schedule.next_after(Timestamp::UNIX_EPOCH).is_none() {
            return Err(invalid("cron", "no date matches it".to_owned()));
        }
        Ok(schedule)
    }

    pub fn event_type(&self) -> String {
        format!("hookyard.schedule.{}", self.name)
    }

    /// Names the schedule in the store.
    pub fn source(&self) -> String {
        format!("schedule/{}", self.name)
    }

    /// `instant` is the last that has fired, or when the schedule started.
    pub fn next_after(&self, instant: Timestamp) -> Option<Timestamp> {
        match &self.when {
            When::Once(at) => Some(*at).filter(|at| *at > instant),
            When::Every(seconds) => Timestamp::from_second(instant.as_second() + seconds).ok(),
            When::Cron(cron, zone) => {
                let whole = Timestamp::from_second(instant.as_second()).ok()?.to_zoned_datetime(zone.clone());
                cron.find_next_occurrence(&whole, false).ok().map(|next| next.timestamp())
            }
        }
    }

    /// The last instant after `after` and up to `now`. It halves the span, so a long downtime costs little.
    pub fn latest(&self, after: Timestamp, now: Timestamp) -> Option<Timestamp> {
        if let When::Every(seconds) = self.when {
            let passed = (now.as_second() - after.as_second()) / seconds;
            return Timestamp::from_second(after.as_second() + passed * seconds).ok().filter(|_| passed > 0);
        }
        let due = |from: Timestamp| self.next_after(from).filter(|next| *next <= now && *next > from);
        let (mut latest, mut none_after) = (due(after)?, now);
        while let Some(next) = due(latest) {
            let middle = Timestamp::from_second(next.as_second().midpoint(none_after.as_second())).ok()?;
            (latest, none_after) = due(middle).map_or((next, middle), |later| (later.max(next), none_after));
        }
        Some(latest)
    }
}
