//! The verbs `%e` and `%g`.

/// The digits and the power of ten. With no precision they are the fewest that tell the number apart.
pub fn scientific(number: f64, precision: Option<usize>) -> (String, i32) {
    let text = precision.map_or_else(|| format!("{number:e}"), |precision| format!("{number:.precision$e}"));
    let (digits, power) = text.split_once('e').unwrap_or((&text, "0"));
    (digits.to_owned(), power.parse().unwrap_or(0))
}

/// As `1.50e+03`.
pub fn exponent(number: f64, precision: usize) -> String {
    let (digits, power) = scientific(number, Some(precision));
    format!("{digits}e{power:+03}")
}

/// `precision` counts significant digits.
pub fn general(number: f64, precision: Option<usize>) -> String {
    if !number.is_finite() {
        return if number.is_nan() {
            "NaN"
        } else if number > 0.0 {
            "+Inf"
        } else {
            "-Inf"
        }
        .to_owned();
    }
    let precision = precision.map(|precision| precision.max(1));
    let (digits, power) = scientific(number, precision.map(|precision| precision - 1));
    let trimmed = |text: &str| match text.contains('.') {
        true => text.trim_end_matches('0').trim_end_matches('.').to_owned(),
        false => text.to_owned(),
    };
    match precision {
        _ if power < -4 || power >= precision.unwrap_or(6) as i32 => format!("{}e{power:+03}", trimmed(&digits)),
        Some(precision) => trimmed(&format!("{number:.*}", (precision as i32 - 1 - power) as usize)),
        None => number.to_string(),
    }
}
