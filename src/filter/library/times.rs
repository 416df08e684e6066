//! Durations, and the parts of a time. With no zone those are in UTC, whatever offset the time was written with.

use cel::Value::{self, Duration, Int, String as Text, Timestamp};
use chrono::{Datelike, FixedOffset, NaiveDateTime, TimeDelta, Timelike};
use jiff::tz::TimeZoneDatabase;

use super::value::{Fault, Function, Outcome};
use crate::filter::meter::pay;
use crate::go::duration;

pub const ALL: &[Function] = &[
    ("duration", |args| match args {
        [Text(text)] => {
            Ok(Duration(TimeDelta::nanoseconds(duration::parse(text).ok_or(Fault::Bad(duration::EXPECTED))?)))
        }
        [same @ Duration(_)] => Ok(same.clone()),
        _ => Err(Fault::Types),
    }),
    (".getFullYear", |args| Ok(Int(local(args)?.year().into()))),
    (".getMonth", |args| part(args, NaiveDateTime::month0)),
    (".getDate", |args| part(args, NaiveDateTime::day)),
    (".getDayOfMonth", |args| part(args, NaiveDateTime::day0)),
    (".getDayOfYear", |args| part(args, NaiveDateTime::ordinal0)),
    (".getDayOfWeek", |args| part(args, |time| time.weekday().num_days_from_sunday())),
    (".getHours", |args| part(args, NaiveDateTime::hour)),
    (".getMinutes", |args| part(args, NaiveDateTime::minute)),
    (".getSeconds", |args| part(args, NaiveDateTime::second)),
    (".getMilliseconds", |args| part(args, |time| time.nanosecond() / 1_000_000)),
    (".getHours", |args| whole(args, TimeDelta::num_hours)),
    (".getMinutes", |args| whole(args, TimeDelta::num_minutes)),
    (".getSeconds", |args| whole(args, TimeDelta::num_seconds)),
    (".getMilliseconds", |args| whole(args, TimeDelta::num_milliseconds)),
];

fn whole(args: &[Value], count: fn(&TimeDelta) -> i64) -> Outcome {
    if let [Duration(length)] = args { Ok(Int(count(length))) } else { Err(Fault::Types) }
}

fn part(args: &[Value], read: fn(&NaiveDateTime) -> u32) -> Outcome {
    Ok(Int(read(&local(args)?).into()))
}

fn local(args: &[Value]) -> Result<NaiveDateTime, Fault> {
    match args {
        [Timestamp(time)] => Ok(time.naive_utc()),
        [Timestamp(time), Text(zone)] => {
            pay(50)?;
            let offset = offset(zone, time.timestamp()).and_then(FixedOffset::east_opt);
            Ok(time
                .with_timezone(&offset.ok_or(Fault::Bad(
                    "the zone is neither a name such as Europe/Prague nor an offset such as +02:00",
                ))?)
                .naive_local())
        }
        _ => Err(Fault::Types),
    }
}

/// In seconds.
fn offset(zone: &str, at: i64) -> Option<i32> {
    if let Some((hours, minutes)) = zone.split_once(':') {
        let minutes = i32::from(hours.parse::<i8>().ok()?).abs() * 60
            + i32::from(minutes.parse::<u8>().ok().filter(|minutes| *minutes < 60)?);
        return Some(if zone.starts_with('-') { -60 * minutes } else { 60 * minutes });
    }
    let zone = TimeZoneDatabase::bundled().get(if zone.is_empty() { "UTC" } else { zone }).ok()?;
    // CEL's times go on for a day longer than jiff's.
    Some(zone.to_offset(jiff::Timestamp::from_second(at).unwrap_or(jiff::Timestamp::MAX)).seconds())
}
