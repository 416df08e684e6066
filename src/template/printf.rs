//! Go's `print`, `println` and `printf`, over JSON values.

use super::call::{Answer, Call};
use super::value::{Data, quote};

const MAX_WIDTH: usize = 1000;

/// `print` puts a space between two values that are not strings. `println` puts one between all, and ends the line.
pub fn print(call: &Call, line: bool) -> Result<Vec<u8>, String> {
    let is_text = |at| matches!(call.at(at), Data::Text(..) | Data::Nothing);
    let mut out = Vec::new();
    for at in 0..call.values.len() {
        if at > 0 && (line || !(is_text(at - 1) || is_text(at))) {
            out.push(b' ');
        }
        out.extend(call.text(at)?);
    }
    out.extend(line.then_some(b'\n'));
    Ok(out)
}

pub fn printf<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let format = call.string(0)?;
    let mut rest = format.as_str();
    let mut out = Vec::new();
    let mut next = 1;
    while let Some((literal, after)) = rest.split_once('%') {
        out.extend(literal.as_bytes());
        let (directive, after) = Directive::parse(after)?;
        rest = after;
        if directive.verb == '%' {
            out.push(b'%');
            continue;
        }
        if next >= call.values.len() {
            return Err("the format has more verbs than there are values".to_owned());
        }
        call.budget.bytes(call.at(next).size() + directive.width + directive.precision.unwrap_or(0) * 16)?;
        out.extend(directive.pad(directive.convert(call.at(next))?, call.at(next)));
        next += 1;
    }
    out.extend(rest.as_bytes());
    Ok(Data::owned(out))
}

struct Directive<'f> {
    flags: &'f str,
    width: usize,
    precision: Option<usize>,
    verb: char,
}

impl<'f> Directive<'f> {
    fn parse(text: &'f str) -> Result<(Self, &'f str), String> {
        let number = |text: &'f str| {
            let (digits, rest) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
            let number =
                if digits.is_empty() { Some(0) } else { digits.parse().ok().filter(|number| *number <= MAX_WIDTH) };
            number
                .map(|number| (number, rest))
                .ok_or_else(|| format!("a width or precision may be at most {MAX_WIDTH}"))
        };
        let (flags, rest) = text.split_at(text.find(|c| !"+-# 0".contains(c)).unwrap_or(text.len()));
        let (width, rest) = number(rest)?;
        let (precision, rest) = match rest.strip_prefix('.') {
            Some(rest) => number(rest).map(|(precision, rest)| (Some(precision), rest))?,
            None => (None, rest),
        };
        let verb = rest.chars().next().ok_or("the format ends in the middle of a verb")?;
        Ok((Self { flags, width, precision, verb }, &rest[verb.len_utf8()..]))
    }

    /// A value that does not suit a numeric verb prints as it would with `%v`.
    fn convert(&self, data: &Data) -> Result<Vec<u8>, String> {
        let signed = |number: i128, digits: String| format!("{}{digits}", if number < 0 { "-" } else { "" });
        let text = match (self.verb, data.integer(), data.float()) {
            ('d', Some(number), _) => number.to_string(),
            ('x', Some(number), _) => signed(number, format!("{:x}", number.unsigned_abs())),
            ('X', Some(number), _) => signed(number, format!("{:X}", number.unsigned_abs())),
            ('o', Some(number), _) => signed(number, format!("{:o}", number.unsigned_abs())),
            ('b', Some(number), _) => signed(number, format!("{:b}", number.unsigned_abs())),
            ('c', Some(number), _) => {
                u32::try_from(number).ok().and_then(char::from_u32).unwrap_or('\u{FFFD}').to_string()
            }
            ('f' | 'F', _, Some(number)) => format!("{number:.*}", self.precision.unwrap_or(6)),
            ('e', _, Some(number)) => exponent(number, self.precision.unwrap_or(6)),
            ('E', _, Some(number)) => exponent(number, self.precision.unwrap_or(6)).to_uppercase(),
            ('g' | 'G', _, Some(number)) => match self.precision {
                Some(digits) => exponent(number, digits.saturating_sub(1)).parse().unwrap_or(number).to_string(),
                None => number.to_string(),
            },
            ('x', ..) => hex::encode(data.text()),
            ('X', ..) => hex::encode_upper(data.text()),
            ('q', ..) => return Ok(quote(&data.text())),
            ('s' | 'v', _, None) if self.precision.is_some() => {
                data.string().chars().take(self.precision.unwrap_or(0)).collect()
            }
            (verb, ..) if "vstdobcfFeEgG".contains(verb) => return Ok(data.text().into_owned()),
            _ => {
                return Err(
                    "the format has an unknown verb: use %v, %s, %q, %d, %f, %e, %g, %x, %o, %b, %c or %t".to_owned()
                );
            }
        };
        Ok(text.into_bytes())
    }

    fn pad(&self, mut text: Vec<u8>, data: &Data) -> Vec<u8> {
        let numeric = matches!(data, Data::Number(_));
        if numeric && self.verb != 'v' && self.flags.contains('+') && !text.starts_with(b"-") {
            text.insert(0, b'+');
        }
        let missing = self.width.saturating_sub(String::from_utf8_lossy(&text).chars().count());
        let (at, fill) = match (self.flags.contains('-'), self.flags.contains('0')) {
            (true, _) => (text.len(), b' '),
            (false, true) => (usize::from(numeric && matches!(text.first(), Some(b'-' | b'+'))), b'0'),
            (false, false) => (0, b' '),
        };
        text.splice(at..at, std::iter::repeat_n(fill, missing));
        text
    }
}

/// As Go writes it: `1.50e+03`.
fn exponent(number: f64, precision: usize) -> String {
    let text = format!("{number:.precision$e}");
    match text.split_once('e').and_then(|(digits, power)| Some((digits, power.parse::<i32>().ok()?))) {
        Some((digits, power)) => format!("{digits}e{power:+03}"),
        None => text,
    }
}
