//! Values as text: `string`, and the method `format`.

use cel::Value::{self, Bool, Bytes, Duration, Float, Int, List, String as Text, Timestamp, UInt};

use super::value::{Fault, Function, Outcome, only};
use crate::filter::meter::pay;
use crate::go::{float, quote};

pub const ALL: &[Function] = &[("string", |args| scalar(only(args)?).map(Value::from)), (".format", format)];

const MAX_PRECISION: usize = 100;
const UNSUITED: Fault = Fault::Bad("a value does not suit its clause");

fn scalar(value: &Value) -> Result<String, Fault> {
    Ok(match value {
        Text(text) => text.to_string(),
        Bool(flag) => flag.to_string(),
        Int(number) => number.to_string(),
        UInt(number) => number.to_string(),
        Float(number) => float::general(*number, None),
        Bytes(bytes) => String::from_utf8(bytes.to_vec()).map_err(|_| Fault::Bad("the bytes are not UTF-8"))?,
        Duration(length) => format!("{}s", length.as_seconds_f64()),
        Timestamp(time) => {
            let text = time.to_rfc3339_opts(chrono::SecondsFormat::Nanos, true);
            let (clock, zone) = text.split_at(text.rfind(['Z', '+', '-']).unwrap_or(text.len()));
            format!("{}{zone}", clock.trim_end_matches('0').trim_end_matches('.'))
        }
        _ => return Err(Fault::Types),
    })
}

fn whole(value: &Value) -> Result<String, Fault> {
    match value {
        Value::Null => Ok("null".to_owned()),
        List(items) => Ok(format!("[{}]", items.iter().map(member).collect::<Result<Vec<_>, _>>()?.join(", "))),
        Value::Map(map) => {
            let entries = map.map.iter().map(|(key, value)| Ok((member(&key.into())?, member(value)?)));
            let mut entries = entries.collect::<Result<Vec<_>, Fault>>()?;
            entries.sort();
            Ok(format!(
                "{{{}}}",
                Vec::from_iter(entries.iter().map(|(key, value)| format!("{key}:{value}"))).join(", ")
            ))
        }
        _ => scalar(value).map_err(|_| UNSUITED),
    }
}

/// As a part of a list or a map.
fn member(value: &Value) -> Result<String, Fault> {
    pay(1)?;
    Ok(match value {
        Text(text) => quote::quote(text.as_bytes(), false),
        Bytes(_) => format!("b{}", quote::quote(scalar(value)?.as_bytes(), false)),
        Float(number) if number.is_finite() => format!("{number:.6}"),
        Float(_) => format!("{:?}", scalar(value)?),
        Timestamp(_) => format!("timestamp({:?})", scalar(value)?),
        Duration(_) => format!("duration({:?})", scalar(value)?),
        _ => whole(value)?,
    })
}

fn format(args: &[Value]) -> Outcome {
    let [Text(format), List(values)] = args else { return Err(Fault::Types) };
    let (mut rest, mut values, mut out) = (format.as_str(), values.iter(), String::new());
    while let Some((literal, after)) = rest.split_once('%') {
        pay(16)?;
        out += literal;
        let (precision, after) =
            after.split_at(after.find(|letter: char| !letter.is_ascii_digit() && letter != '.').unwrap_or(after.len()));
        let verb = after.chars().next().ok_or(Fault::Bad("the format ends in the middle of a clause"))?;
        rest = &after[verb.len_utf8()..];
        if (precision, verb) == ("", '%') {
            out.push('%');
            continue;
        }
        let digits = if precision.is_empty() {
            Some(6)
        } else {
            precision.strip_prefix('.').and_then(|digits| digits.parse().ok())
        };
        let digits = digits.filter(|digits| *digits <= MAX_PRECISION).ok_or(Fault::Bad("a precision is not valid"))?;
        out += &clause(verb, digits, values.next().ok_or(Fault::Bad("there are more clauses than values"))?)?;
    }
    Ok((out + rest).into())
}

fn clause(verb: char, precision: usize, value: &Value) -> Result<String, Fault> {
    let integer = match value {
        Int(number) => Some((if *number < 0 { "-" } else { "" }, number.unsigned_abs())),
        UInt(number) => Some(("", *number)),
        Bool(flag) if verb == 'b' => Some(("", u64::from(*flag))),
        _ => None,
    };
    Ok(match (verb, integer, value) {
        ('s', ..) => whole(value)?,
        ('d', Some((sign, size)), _) => format!("{sign}{size}"),
        ('b', Some((sign, size)), _) => format!("{sign}{size:b}"),
        ('o', Some((sign, size)), _) => format!("{sign}{size:o}"),
        ('x', Some((sign, size)), _) => format!("{sign}{size:x}"),
        ('x', _, Text(text)) => hex::encode(text.as_bytes()),
        ('x', _, Bytes(bytes)) => hex::encode(&**bytes),
        ('X', ..) => clause('x', precision, value)?.to_uppercase(),
        // JSON does not tell a whole double from an integer.
        ('f' | 'e', Some(_), _) => clause(verb, precision, &Float(scalar(value)?.parse().map_err(|_| UNSUITED)?))?,
        ('f' | 'e', _, Float(number)) if number.is_nan() => "NaN".to_owned(),
        ('f' | 'e', _, Float(number)) if number.is_infinite() => if *number < 0.0 { "-∞" } else { "∞" }.to_owned(),
        ('f', _, Float(number)) => grouped(&format!("{number:.precision$}")),
        ('e', _, Float(number)) => {
            let (digits, power) = float::scientific(*number, Some(6));
            let raised = |digit: u8| "⁰¹²³⁴⁵⁶⁷⁸⁹".chars().nth(usize::from(digit - b'0'));
            let raised = String::from_iter(format!("{:02}", power.abs()).bytes().filter_map(raised));
            format!("{:>precision$}", format!("{digits}×10{}{raised}", if power < 0 { "⁻" } else { "" }))
        }
        _ => return Err(UNSUITED),
    })
}

/// With a comma between thousands.
fn grouped(number: &str) -> String {
    let (mut text, start) = (number.to_owned(), usize::from(number.starts_with('-')));
    for at in (start + 1..number.find('.').unwrap_or(number.len())).rev().skip(2).step_by(3) {
        text.insert(at, ',');
    }
    text
}
