//! Arithmetic. As in Sprig, a string counts as the number that it spells, and anything else as 0.

use super::function::{Function, helper};
use crate::go::{float, yaml};
use crate::template::call::{Answer, Call};
use crate::template::value::Data;

pub const ALL: &[Function] = &[
    helper("int value", |call| whole(call, 0).map(Data::number)),
    helper("float64 value", |call| finite(real(call, 0)?)),
    helper("atoi text", |call| Ok(Data::number(call.string(0)?.parse::<i64>().unwrap_or(0)))),
    helper("toDecimal octal", |call| Ok(Data::number(i64::from_str_radix(&call.string(0)?, 8).unwrap_or(0)))),
    helper("add [a] …", |call| integers(call, i64::checked_add)),
    helper("add1 a", |call| whole(call, 0)?.checked_add(1).map(Data::number).ok_or(NO_RESULT.to_owned())),
    helper("sub a b", |call| integers(call, i64::checked_sub)),
    helper("mul a …", |call| integers(call, i64::checked_mul)),
    helper("div a b", |call| integers(call, i64::checked_div)),
    helper("mod a b", |call| integers(call, i64::checked_rem)),
    helper("max a …", |call| integers(call, |one, other| Some(one.max(other)))),
    helper("min a …", |call| integers(call, |one, other| Some(one.min(other)))),
    helper("addf [a] …", |call| reals(call, add)),
    helper("add1f a", |call| finite(add(real(call, 0)?, 1.0))),
    helper("subf a …", |call| reals(call, |one, other| add(one, -other))),
    helper("mulf a …", |call| reals(call, multiply)),
    helper("divf a …", |call| reals(call, divide)),
    helper("maxf a …", |call| reals(call, f64::max)),
    helper("minf a …", |call| reals(call, f64::min)),
    helper("floor number", |call| finite(real(call, 0)?.floor())),
    helper("ceil number", |call| finite(real(call, 0)?.ceil())),
    helper("round number places [threshold]", |call| {
        let scale = 10_f64.powf(call.integer(1)? as f64);
        let (scaled, threshold) = (real(call, 0)? * scale, call.at(2).float().unwrap_or(0.5));
        finite(if scaled.fract() >= threshold { scaled.ceil() } else { scaled.floor() } / scale)
    }),
];

const NO_RESULT: &str = "the result is too large, or a division is by zero";
/// A quotient has so many decimal places.
const PLACES: i32 = 16;

fn whole(call: &Call, index: usize) -> Result<i64, String> {
    let (text, data) = (call.string(index)?, call.at(index));
    Ok(match data {
        Data::Bool(flag) => (*flag).into(),
        Data::Number(_) => text.parse().unwrap_or(data.float().unwrap_or(0.0) as i64),
        _ => {
            let is_nothing =
                |(_, fraction): &(&str, &str)| !fraction.is_empty() && fraction.bytes().all(|digit| digit == b'0');
            let digits = text.rsplit_once('.').filter(is_nothing).map_or(text.as_str(), |(whole, _)| whole);
            yaml::integer(digits).and_then(|number| number.try_into().ok()).unwrap_or(0)
        }
    })
}

fn real(call: &Call, index: usize) -> Result<f64, String> {
    match call.at(index) {
        Data::Bool(flag) => Ok(u8::from(*flag).into()),
        _ => Ok(call.string(index)?.parse().unwrap_or(0.0)),
    }
}

fn finite<'a>(number: f64) -> Answer<'a> {
    if number.is_finite() { Ok(Data::number(number + 0.0)) } else { Err(NO_RESULT.to_owned()) }
}

fn integers<'a>(call: &Call<'a, '_>, combine: fn(i64, i64) -> Option<i64>) -> Answer<'a> {
    let result = call.all(1, whole)?.into_iter().try_fold(whole(call, 0)?, combine);
    result.map(Data::number).ok_or(NO_RESULT.to_owned())
}

fn reals<'a>(call: &Call<'a, '_>, combine: fn(f64, f64) -> f64) -> Answer<'a> {
    call.budget.steps(4 * call.values.len())?;
    finite(call.all(1, real)?.into_iter().fold(real(call, 0)?, combine))
}

/// A number as it is written, so that 0.1 and 0.2 make 0.3.
struct Decimal {
    digits: i128,
    power: i32,
}

impl Decimal {
    fn of(number: f64) -> Option<Self> {
        let (text, power) = float::scientific(number, None);
        let places = text.split_once('.').map_or(0, |(_, fraction)| fraction.len());
        Some(Self { digits: text.replace('.', "").parse().ok()?, power: power - places as i32 })
    }

    /// Its digits, if it is written with a lower power.
    fn at(&self, power: i32) -> Option<i128> {
        self.digits.checked_mul(10_i128.checked_pow((self.power - power).try_into().ok()?)?)
    }
}

/// What 128 bits cannot hold is left to floats.
fn exactly(one: f64, other: f64, combine: fn(Decimal, Decimal) -> Option<Decimal>) -> Option<f64> {
    let Decimal { digits, power } = combine(Decimal::of(one)?, Decimal::of(other)?)?;
    format!("{digits}e{power}").parse().ok()
}

fn add(one: f64, other: f64) -> f64 {
    let sum = exactly(one, other, |one, other| {
        let power = one.power.min(other.power);
        Some(Decimal { digits: one.at(power)?.checked_add(other.at(power)?)?, power })
    });
    sum.unwrap_or(one + other)
}

fn multiply(one: f64, other: f64) -> f64 {
    let product = exactly(one, other, |one, other| {
        Some(Decimal { digits: one.digits * other.digits, power: one.power + other.power })
    });
    product.unwrap_or(one * other)
}

fn divide(one: f64, other: f64) -> f64 {
    let quotient = exactly(one, other, |one, other| {
        let tenfold = one.at(other.power - PLACES - 1)?.checked_div(other.digits)?;
        Some(Decimal { digits: tenfold / 10 + tenfold % 10 / 5, power: -PLACES })
    });
    quotient.unwrap_or(one / other)
}
