//! Kubernetes' quantities, such as `1.5Gi` and `100m`.

const NANO_DIGITS: i32 = 9;
const ONE: i128 = 1_000_000_000;

#[derive(Clone, Copy, Debug, Eq)]
pub struct Quantity {
    pub nanos: i128,
    /// The power of ten by which Kubernetes holds it in 64 bits, if it does. That decides whether it is an integer.
    scale: Option<i32>,
}

impl PartialEq for Quantity {
    fn eq(&self, other: &Self) -> bool {
        self.nanos == other.nanos
    }
}

impl From<i64> for Quantity {
    fn from(number: i64) -> Self {
        Self { nanos: i128::from(number) * ONE, scale: Some(0) }
    }
}

enum Suffix {
    PowerOfTen(i32),
    PowerOfTwo(u32),
}

fn suffix(text: &str) -> Option<Suffix> {
    let decimal = ["n", "u", "m", "", "k", "M", "G", "T", "P", "E"].iter().position(|name| *name == text);
    let binary = ["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"].iter().position(|name| *name == text);
    Some(match (decimal, binary) {
        (Some(at), _) => Suffix::PowerOfTen(3 * at as i32 - 9),
        (_, Some(at)) => Suffix::PowerOfTwo(10 * (at as u32 + 1)),
        _ => Suffix::PowerOfTen(text.strip_prefix(['e', 'E'])?.parse::<i16>().ok()?.into()),
    })
}

impl Quantity {
    /// It is `None` too for one beyond 10^29, or with over 38 digits.
    pub fn parse(text: &str) -> Option<Self> {
        fn digits(text: &str) -> (&str, &str) {
            text.split_at(text.find(|character: char| !character.is_ascii_digit()).unwrap_or(text.len()))
        }
        let (whole, rest) = digits(text.strip_prefix(['-', '+']).unwrap_or(text));
        let (fraction, rest) = rest.strip_prefix('.').map_or(("", rest), digits);
        let suffix = suffix(rest).filter(|_| !text.is_empty())?;
        let value: i128 = format!("0{whole}{fraction}").parse().ok()?;
        let (width, places) = (whole.trim_start_matches('0').len().max(1), i32::try_from(fraction.len()).ok()?);
        let (nanos, scale) = match suffix {
            Suffix::PowerOfTen(power) => {
                let fits = width + fraction.len() <= 18 && power - places >= -NANO_DIGITS;
                (shifted(value, power - places + NANO_DIGITS)?, fits.then_some(power - places))
            }
            Suffix::PowerOfTwo(power) => {
                let nanos = shifted(value.checked_mul(1 << power)?, NANO_DIGITS - places).unwrap_or(i128::MAX);
                let fits = places == 0 && width + power as usize * 3 / 10 < 15;
                (nanos.min(i128::from(i64::MAX) * ONE), fits.then_some(0))
            }
        };
        Some(Self { nanos: if text.starts_with('-') { -nanos } else { nanos }, scale })
    }

    pub fn as_integer(self) -> Option<i64> {
        self.scale.filter(|scale| *scale >= 0).and_then(|_| i64::try_from(self.nanos / ONE).ok())
    }

    pub fn as_float(self) -> f64 {
        let scale = self.scale.unwrap_or(-NANO_DIGITS);
        let mantissa = self.nanos / 10_i128.checked_pow((scale + NANO_DIGITS) as u32).unwrap_or(i128::MAX);
        if mantissa == 0 { 0.0 } else { mantissa as f64 * format!("1e{scale}").parse::<f64>().unwrap_or(1.0) }
    }

    pub fn negated(self) -> Self {
        Self { nanos: self.nanos.saturating_neg(), ..self }
    }

    pub fn checked_add(self, other: Self) -> Option<Self> {
        let scale = self.scale.zip(other.scale).map(|(own, its)| match (self.nanos, other.nanos) {
            (_, 0) => own,
            (0, _) => its,
            _ => own.min(its),
        });
        Some(Self { nanos: self.nanos.checked_add(other.nanos)?, scale })
    }
}

/// Times a power of ten, rounded up.
fn shifted(value: i128, power: i32) -> Option<i128> {
    match 10_i128.checked_pow(power.unsigned_abs()) {
        _ if value == 0 => Some(0),
        factor if power >= 0 => value.checked_mul(factor?),
        divisor => Some(divisor.map_or(1, |divisor| (value - 1) / divisor + 1)),
    }
}
