//! Durations as manifests spell them: `500ms`, `1.5s`, `1h30m`, `30d`.

use std::time::Duration;

pub const PATTERN: &str = r"^([0-9]+(\.[0-9]+)?(ms|s|m|h|d))+$";

/// Longer durations count as this one, so that sums of times cannot overflow.
pub const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);

pub fn parse(text: &str) -> Result<Duration, String> {
    let malformed = || format!("{text:?} is not a duration: write a number and a unit (ms, s, m, h or d), as in 30s");
    let mut rest = text;
    let mut seconds = 0.0;
    loop {
        let digits = rest.find(|c: char| !c.is_ascii_digit() && c != '.').ok_or_else(malformed)?;
        let number: f64 = rest[..digits].parse().map_err(|_| malformed())?;
        let units = [("ms", 0.001), ("s", 1.0), ("m", 60.0), ("h", 3600.0), ("d", 86_400.0)];
        let (after, unit) = units
            .iter()
            .find_map(|(name, unit)| Some((rest[digits..].strip_prefix(name)?, unit)))
            .ok_or_else(malformed)?;
        seconds += number * unit;
        rest = after;
        if rest.is_empty() {
            return Ok(Duration::from_secs_f64(seconds.min(LONGEST.as_secs_f64())));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_add_up() {
        assert_eq!(parse("250ms"), Ok(Duration::from_millis(250)));
        assert_eq!(parse("1h30m"), Ok(Duration::from_secs(5400)));
        assert_eq!(parse("1.5d"), Ok(Duration::from_secs(129_600)));
        assert_eq!(parse("99999999999999999999999d"), Ok(LONGEST));
    }

    #[test]
    fn anything_else_is_refused() {
        for text in ["", "10", "s", "-1s", "1w", "1 s", "1..2s", "1sé"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
