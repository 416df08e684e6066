//! The `date` helper: Go's layouts, in UTC.

use jiff::Timestamp;

use super::call::{Answer, Call};
use super::value::Data;

/// The parts of Go's reference time, longest first, with what strftime calls them.
#[rustfmt::skip]
const PARTS: &[(&str, &str)] = &[
    (".000000000", ".%9f"), (".999999999", "%.f"), (".000000", ".%6f"), (".000", ".%3f"),
    ("January", "%B"), ("Monday", "%A"), ("Z07:00", "Z"), ("-07:00", "+00:00"), ("Z0700", "Z"), ("-0700", "+0000"),
    ("2006", "%Y"), ("Jan", "%b"), ("Mon", "%a"), ("MST", "UTC"), ("Z07", "Z"), ("-07", "+00"), ("002", "%j"),
    ("01", "%m"), ("02", "%d"), ("03", "%I"), ("04", "%M"), ("05", "%S"), ("06", "%y"), ("15", "%H"), ("_2", "%e"),
    ("PM", "%p"), ("pm", "%P"), ("1", "%-m"), ("2", "%-d"), ("3", "%-I"), ("4", "%-M"), ("5", "%-S"), ("%", "%%"),
];

pub fn format<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let (layout, text) = (call.string(0)?, call.string(1)?);
    if text.is_empty() {
        return Ok(Data::Nothing);
    }
    call.budget.steps(layout.len())?;
    let from_unix = |seconds: f64| Timestamp::from_millisecond((seconds * 1000.0).round() as i64).ok();
    let time = call.at(1).float().map_or_else(|| text.parse().ok(), from_unix);
    let time = time.ok_or("the time must be an RFC 3339 instant or Unix seconds")?;

    let mut pattern = String::new();
    let mut rest = layout.as_str();
    while let Some(first) = rest.chars().next() {
        let literal = &rest[..first.len_utf8()];
        let (from, to) = PARTS.iter().copied().find(|(part, _)| rest.starts_with(part)).unwrap_or((literal, literal));
        pattern.push_str(to);
        rest = &rest[from.len()..];
    }
    let formatted = jiff::fmt::strtime::format(&pattern, &time.to_zoned_datetime(jiff::tz::TimeZone::UTC));
    formatted.map(Data::owned).map_err(|_| "the layout cannot be used".to_owned())
}
