//! Go's layouts, which show how a time is written by writing `Mon Jan 2 15:04:05 MST 2006`.

use jiff::civil::DateTime;
use jiff::tz::Offset;
use jiff::{Timestamp, ZonedDateTime};

const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
const DAYS: [&str; 7] = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

#[derive(Clone, Copy, PartialEq)]
enum Field {
    Year,
    ShortYear,
    Month,
    Day,
    DayOfYear,
    Hour,
    Hour12,
    Minute,
    Second,
}

#[derive(Clone, Copy, PartialEq)]
enum Part {
    Literal,
    /// With its width and what fills that.
    Number(Field, usize, char),
    MonthName,
    DayName,
    Noon,
    ZoneName,
    Offset,
    Fraction,
}

/// Of two that start alike, the longer comes first.
#[rustfmt::skip]
const PARTS: &[(&str, Part)] = {
    use Field::*;
    use Part::*;
    &[
        ("January", MonthName), ("Jan", MonthName), ("Monday", DayName), ("Mon", DayName), ("MST", ZoneName), ("PM", Noon), ("pm", Noon),
        ("2006", Number(Year, 4, '0')), ("06", Number(ShortYear, 2, '0')), ("01", Number(Month, 2, '0')), ("02", Number(Day, 2, '0')),
        ("03", Number(Hour12, 2, '0')), ("04", Number(Minute, 2, '0')), ("05", Number(Second, 2, '0')), ("15", Number(Hour, 2, '0')),
        ("002", Number(DayOfYear, 3, '0')), ("__2", Number(DayOfYear, 3, ' ')), ("_2", Number(Day, 2, ' ')), ("1", Number(Month, 1, '0')),
        ("2", Number(Day, 1, '0')), ("3", Number(Hour12, 1, '0')), ("4", Number(Minute, 1, '0')), ("5", Number(Second, 1, '0')),
        ("-070000", Offset), ("-07:00:00", Offset), ("-0700", Offset), ("-07:00", Offset), ("-07", Offset),
        ("Z070000", Offset), ("Z07:00:00", Offset), ("Z0700", Offset), ("Z07:00", Offset), ("Z07", Offset),
    ]
};

/// The length and the meaning of the start of a layout.
fn first_part(layout: &str) -> Option<(usize, Part)> {
    let literal = (layout.chars().next()?.len_utf8(), Part::Literal);
    if let [b'.' | b',', digit @ (b'0' | b'9'), ..] = layout.as_bytes() {
        let rest = layout[1..].trim_start_matches(char::from(*digit));
        return Some(if rest.starts_with(|next: char| next.is_ascii_digit()) {
            literal
        } else {
            (layout.len() - rest.len(), Part::Fraction)
        });
    }
    Some(match PARTS.iter().find(|(text, _)| layout.starts_with(text)) {
        _ if layout.starts_with("_2006") => literal,
        Some((text @ ("Jan" | "Mon"), _))
            if layout[text.len()..].starts_with(|next: char| next.is_ascii_lowercase()) =>
        {
            literal
        }
        Some((text, part)) => (text.len(), *part),
        None => literal,
    })
}

fn parts(mut layout: &str) -> impl Iterator<Item = (&str, Part)> {
    std::iter::from_fn(move || {
        let (length, part) = first_part(layout)?;
        let text;
        (text, layout) = layout.split_at(length);
        Some((text, part))
    })
}

pub fn format(layout: &str, time: &ZonedDateTime) -> String {
    let write = |(text, part): (&str, Part)| {
        let name = |whole: &str| if text.len() == 3 { whole[..3].to_owned() } else { whole.to_owned() };
        match part {
            Part::Literal => text.to_owned(),
            Part::Number(field, width, '0') => format!("{:0width$}", value_of(field, time)),
            Part::Number(field, width, _) => format!("{:width$}", value_of(field, time)),
            Part::MonthName => name(MONTHS[time.month() as usize - 1]),
            Part::DayName => name(DAYS[time.weekday().to_monday_zero_offset() as usize]),
            Part::Noon if time.hour() < 12 => text.replace('P', "A").replace('p', "a"),
            Part::Noon => text.to_owned(),
            Part::ZoneName => time.strftime("%Z").to_string(),
            Part::Offset => offset(text, time.offset().seconds()),
            Part::Fraction => {
                let all = format!("{}{:09}", &text[..1], time.subsec_nanosecond());
                let shown = &all[..text.len().min(all.len())];
                if text.ends_with('9') { shown.trim_end_matches('0').trim_end_matches(['.', ',']) } else { shown }
                    .to_owned()
            }
        }
    };
    parts(layout).map(write).collect()
}

fn value_of(field: Field, time: &ZonedDateTime) -> i16 {
    match field {
        Field::Year => time.year(),
        Field::ShortYear => time.year().max(0) % 100,
        Field::Month => time.month().into(),
        Field::Day => time.day().into(),
        Field::DayOfYear => time.day_of_year(),
        Field::Hour => time.hour().into(),
        Field::Hour12 => ((time.hour() + 11) % 12 + 1).into(),
        Field::Minute => time.minute().into(),
        Field::Second => time.second().into(),
    }
}

fn offset(layout: &str, seconds: i32) -> String {
    if seconds == 0 && layout.starts_with('Z') {
        return "Z".to_owned();
    }
    let numbers =
        [seconds.abs() / 3600, seconds.abs() / 60 % 60, seconds.abs() % 60].map(|number| format!("{number:02}"));
    let shown = &numbers[..layout.matches(['0', '7']).count() / 2];
    format!("{}{}", if seconds < 0 { '-' } else { '+' }, shown.join(if layout.contains(':') { ":" } else { "" }))
}

/// What a text has said so far.
struct Reading<'a> {
    rest: &'a str,
    fields: Vec<(Field, i32)>,
    is_afternoon: Option<bool>,
    nanosecond: i32,
    offset: i32,
}

/// With no offset in it, the time is in UTC.
pub fn parse(layout: &str, text: &str) -> Option<Timestamp> {
    let mut reading = Reading { rest: text, fields: Vec::new(), is_afternoon: None, nanosecond: 0, offset: 0 };
    let mut all = parts(layout).peekable();
    while let Some((text, part)) = all.next() {
        reading.take(text, part)?;
        // Seconds may have a fraction that the layout does not show.
        if matches!(part, Part::Number(Field::Second, ..)) && all.peek().is_none_or(|(_, next)| *next != Part::Fraction)
        {
            reading.take(".9", Part::Fraction)?;
        }
    }
    let get = |wanted| reading.fields.iter().rfind(|(field, _)| *field == wanted).map(|(_, value)| *value);
    let small = |field, default| i8::try_from(get(field).unwrap_or(default)).ok();
    let year = get(Field::Year).or(get(Field::ShortYear).map(|year| year + if year < 69 { 2000 } else { 1900 }));
    let hour = match (small(Field::Hour, get(Field::Hour12).unwrap_or(0))?, reading.is_afternoon) {
        (13.., _) if get(Field::Hour12).is_some() => return None,
        (hour @ ..12, Some(true)) => hour + 12,
        (12, Some(false)) => 0,
        (hour, _) => hour,
    };
    let (month, day, minute, second) =
        (small(Field::Month, 1)?, small(Field::Day, 1)?, small(Field::Minute, 0)?, small(Field::Second, 0)?);
    let mut time =
        DateTime::new(year.unwrap_or(0) as i16, month, day, hour, minute, second, reading.nanosecond).ok()?;
    if let Some(day) = get(Field::DayOfYear) {
        time = time.with().day_of_year(day as i16).build().ok()?;
    }
    Offset::from_seconds(reading.offset).ok()?.to_timestamp(time).ok().filter(|_| reading.rest.is_empty())
}

impl Reading<'_> {
    fn digits(&mut self, least: usize, most: usize) -> Option<i32> {
        let count = self.rest.bytes().take(most).take_while(u8::is_ascii_digit).count();
        let digits;
        (digits, self.rest) = self.rest.split_at(count);
        digits.parse().ok().filter(|_| count >= least)
    }

    /// The place in `names` of the one that comes next, in any letter case.
    fn one_of<'n>(&mut self, mut names: impl Iterator<Item = &'n str>) -> Option<usize> {
        names.position(|name| match self.rest.split_at_checked(name.len()) {
            Some((start, rest)) if start.eq_ignore_ascii_case(name) => {
                self.rest = rest;
                true
            }
            _ => false,
        })
    }

    fn take(&mut self, text: &str, part: Part) -> Option<()> {
        let shortened = |name: &'static str| if text.len() == 3 { &name[..3] } else { name };
        match part {
            Part::Literal if text == " " => self.rest = self.rest.trim_start_matches(' '),
            Part::Literal => self.rest = self.rest.strip_prefix(text)?,
            Part::Number(field, width, fill) => {
                self.rest = self.rest.trim_start_matches(|next| fill == ' ' && next == ' ');
                let value = self.digits(if fill == ' ' || field == Field::Hour { 1 } else { width }, width.max(2))?;
                self.fields.push((field, value));
            }
            Part::MonthName => {
                let month = self.one_of(MONTHS.into_iter().map(shortened))?;
                self.fields.push((Field::Month, month as i32 + 1));
            }
            Part::DayName => drop(self.one_of(DAYS.into_iter().map(shortened))?),
            Part::Noon => self.is_afternoon = Some(self.one_of(["am", "pm"].into_iter())? == 1),
            Part::ZoneName => self.rest = self.rest.trim_start_matches(|letter: char| letter.is_ascii_uppercase()),
            Part::Offset if text.starts_with('Z') && self.rest.starts_with('Z') => self.rest = &self.rest[1..],
            Part::Offset => {
                let sign = [1, -1][self.one_of(["+", "-"].into_iter())?];
                for unit in [3600, 60, 1].into_iter().take(text.matches(['0', '7']).count() / 2) {
                    self.rest =
                        if unit < 3600 && text.contains(':') { self.rest.strip_prefix(':')? } else { self.rest };
                    self.offset += sign * unit * self.digits(2, 2)?;
                }
            }
            Part::Fraction => {
                let after = self.rest.strip_prefix(['.', ',']).unwrap_or_default();
                let count = after.bytes().take_while(u8::is_ascii_digit).count();
                if text.ends_with('0') && count + 1 != text.len() {
                    return None;
                }
                if count > 0 {
                    self.nanosecond = format!("{:0<9}", &after[..count.min(9)]).parse().ok()?;
                    self.rest = &after[count..];
                }
            }
        }
        Some(())
    }
}
