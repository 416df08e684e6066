//! Durations such as `1h30m`, in nanoseconds.

const SECOND: i64 = 1_000_000_000;
#[rustfmt::skip]
const UNITS: [(&str, i64); 8] = [
    ("ns", 1), ("us", 1000), ("µs", 1000), ("μs", 1000), ("ms", 1_000_000), ("s", SECOND), ("m", 60 * SECOND), ("h", 3600 * SECOND),
];

pub const EXPECTED: &str = "a duration is numbers with the units h, m, s, ms, us or ns, as in 1h30m";

pub fn parse(text: &str) -> Option<i64> {
    let mut rest = text.strip_prefix(['-', '+']).unwrap_or(text);
    if rest == "0" {
        return Some(0);
    }
    let (in_number, mut total) = (|character: char| character.is_ascii_digit() || character == '.', 0_i128);
    loop {
        let (number, after) = rest.split_at(rest.find(|character| !in_number(character))?);
        let (unit, after) = after.split_at(after.find(in_number).unwrap_or(after.len()));
        let (_, unit) = UNITS.into_iter().find(|(name, _)| *name == unit)?;
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        if whole.len() + fraction.len() == 0 || fraction.contains('.') {
            return None;
        }
        let digits = |text: &str| format!("0{text}").parse::<u64>().ok().map(i128::from);
        let fraction = &fraction[..fraction.len().min(18)];
        let part = digits(fraction)? * i128::from(unit) / 10_i128.pow(fraction.len() as u32);
        total = total.checked_add(digits(whole)? * i128::from(unit) + part)?;
        rest = after;
        if rest.is_empty() {
            return i64::try_from(if text.starts_with('-') { -total } else { total }).ok();
        }
    }
}

/// Whole seconds, as `1h0m5s`.
pub fn format_seconds(seconds: i64) -> String {
    let (sign, all) = (if seconds < 0 { "-" } else { "" }, seconds.unsigned_abs());
    match (all / 3600, all / 60 % 60, all % 60) {
        (0, 0, seconds) => format!("{sign}{seconds}s"),
        (0, minutes, seconds) => format!("{sign}{minutes}m{seconds}s"),
        (hours, minutes, seconds) => format!("{sign}{hours}h{minutes}m{seconds}s"),
    }
}
