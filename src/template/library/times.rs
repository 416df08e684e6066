//! Times, which are RFC 3339 strings or Unix seconds. A missing one gives nothing, where Sprig takes the present.

use jiff::tz::{TimeZone, TimeZoneDatabase};
use jiff::{SignedDuration, Timestamp};

use super::function::{Function, attribute, helper};
use crate::go::{duration, layout};
use crate::template::call::{Answer, Call};
use crate::template::value::Data;

pub const ALL: &[Function] = &[
    attribute("now", |call| Ok(Data::owned(now(call).to_string()))),
    attribute("ago time", |call| {
        with_time(call, 0, |time| {
            Ok(duration::format_seconds(now(call).duration_since(time).as_secs_f64().round() as i64))
        })
    }),
    helper("date layout time", |call| format(call, &call.string(0)?, 1, TimeZone::UTC)),
    helper("dateInZone layout time zone", |call| format(call, &call.string(0)?, 1, zone(call, 2)?)),
    helper("htmlDate time", |call| format(call, DAY, 0, TimeZone::UTC)),
    helper("htmlDateInZone time zone", |call| format(call, DAY, 0, zone(call, 1)?)),
    helper("unixEpoch time", |call| {
        with_time(call, 0, |time| Ok(time.as_nanosecond().div_euclid(1_000_000_000).to_string()))
    }),
    helper("dateModify duration time", |call| {
        let change = SignedDuration::from_nanos(duration::parse(&call.string(0)?).ok_or(duration::EXPECTED)?);
        with_time(call, 1, |time| Ok(time.checked_add(change).map_err(|_| "the time is out of range")?.to_string()))
    }),
    helper("toDate layout text", |call| {
        call.budget.steps(call.at(0).size())?;
        Ok(Data::owned(
            layout::parse(&call.string(0)?, &call.string(1)?).ok_or("the text does not fit the layout")?.to_string(),
        ))
    }),
    helper("duration seconds", |call| {
        Ok(Data::owned(duration::format_seconds(call.string(0)?.parse::<f64>().unwrap_or(0.0) as i64)))
    }),
    attribute("durationRound duration", rounded),
];

const DAY: &str = "2006-01-02";

/// It is the same all through one request.
fn now(call: &Call) -> Timestamp {
    *call.scope.parsed.now.get_or_init(Timestamp::now)
}

fn with_time<'a>(
    call: &Call<'a, '_>,
    index: usize,
    write: impl FnOnce(Timestamp) -> Result<String, String>,
) -> Answer<'a> {
    let text = call.string(index)?;
    if text.is_empty() {
        return Ok(Data::Nothing);
    }
    let from_unix = |seconds: f64| Timestamp::from_millisecond((seconds * 1000.0).round() as i64).ok();
    let time = call.at(index).float().map_or_else(|| text.parse().ok(), from_unix);
    write(time.ok_or("the time must be an RFC 3339 instant or Unix seconds")?).map(Data::owned)
}

fn format<'a>(call: &Call<'a, '_>, layout: &str, time: usize, zone: TimeZone) -> Answer<'a> {
    call.budget.steps(layout.len())?;
    with_time(call, time, |time| Ok(layout::format(layout, &time.to_zoned_datetime(zone))))
}

fn zone(call: &Call, index: usize) -> Result<TimeZone, String> {
    call.budget.steps(50)?;
    match call.string(index)?.as_str() {
        "" | "Local" => Ok(TimeZone::UTC),
        name => TimeZoneDatabase::bundled()
            .get(name)
            .map_err(|_| "the zone must be a name such as Europe/Prague".to_owned()),
    }
}

/// The largest unit of a duration, or of the time since an instant. A number counts nanoseconds.
fn rounded<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let text = call.string(0)?;
    let since = || text.parse().ok().map(|time| now(call).duration_since(time).as_nanos());
    let nanoseconds =
        call.at(0).integer().or(duration::parse(&text).map(i128::from)).or_else(since).unwrap_or(0).saturating_abs();
    let units = [("y", 365 * 86_400), ("mo", 30 * 86_400), ("d", 86_400), ("h", 3600), ("m", 60), ("s", 1)];
    let largest =
        units.map(|(name, seconds)| (name, seconds * 1_000_000_000)).into_iter().find(|(_, unit)| nanoseconds > *unit);
    Ok(Data::owned(largest.map_or("0s".to_owned(), |(name, unit)| format!("{}{name}", nanoseconds / unit))))
}
