//! One verb of `printf`.

use crate::go::{float, quote};
use crate::template::place::Place;
use crate::template::value::{self, Data};

pub const MAX_WIDTH: u64 = 1000;

pub struct Directive {
    pub flags: String,
    pub width: usize,
    pub precision: Option<usize>,
    pub verb: char,
}

impl Directive {
    fn has(&self, flag: char) -> bool {
        self.flags.contains(flag)
    }

    fn fills_with_zeros(&self) -> bool {
        self.has('0') && !self.has('-')
    }

    /// A value that does not suit a verb prints as it would with `%v`.
    pub fn write(&self, data: &Data, place: &Place) -> Result<Vec<u8>, String> {
        let character = |code: i128| u32::try_from(code).ok().and_then(char::from_u32).unwrap_or('\u{FFFD}');
        let text = match (self.verb, data.integer(), data.float()) {
            ('d' | 'b' | 'o' | 'O' | 'x' | 'X', Some(number), _) => return Ok(self.integer(number)),
            ('v', Some(number), _) if !data.text().contains(&b'.') => return Ok(self.integer(number)),
            ('c', Some(code), _) => character(code).to_string().into(),
            ('U', Some(code), _) => return Ok(self.code_point(code as u64)),
            ('f' | 'F' | 'e' | 'E' | 'g' | 'G', _, Some(number)) if number.is_finite() => return Ok(self.float(number)),
            ('v', _, Some(number)) if number.is_finite() && self.precision.is_some() => return Ok(self.float(number)),
            ('v' | 's' | 'd', _, Some(_)) => {
                return Ok(self.number(data.text().starts_with(b"-"), data.string().trim_start_matches('-')));
            }
            ('x' | 'X', ..) => self.hex(&data.text()).into(),
            ('q', ..) => self.quoted(&self.cut(data), place),
            ('v', ..) if self.has('#') && matches!(data, Data::Text(..)) => quote::quote(&self.cut(data), false).into(),
            ('s' | 'v', ..) => self.cut(data),
            (verb, ..) if "tdoObcUfFeEgG".contains(verb) => data.text().into_owned(),
            _ => {
                return Err(
                    "the format has an unknown verb: use %v, %s, %q, %d, %f, %e, %g, %x, %o, %b, %c or %t".to_owned()
                );
            }
        };
        Ok(self.padded(text, if self.fills_with_zeros() { b'0' } else { b' ' }))
    }

    fn padded(&self, mut text: Vec<u8>, fill: u8) -> Vec<u8> {
        let missing = self.width.saturating_sub(String::from_utf8_lossy(&text).chars().count());
        let at = if self.has('-') { text.len() } else { 0 };
        text.splice(at..at, std::iter::repeat_n(fill, missing));
        text
    }

    fn sign(&self, is_negative: bool) -> &'static str {
        match is_negative {
            true => "-",
            false if self.has('+') && self.verb != 'v' => "+",
            false if self.has(' ') => " ",
            false => "",
        }
    }

    /// How many digits it takes to fill the width with zeros.
    fn least_digits(&self, is_negative: bool) -> usize {
        if self.fills_with_zeros() { self.width.saturating_sub(self.sign(is_negative).len()) } else { 0 }
    }

    fn number(&self, is_negative: bool, digits: &str) -> Vec<u8> {
        let least = self.least_digits(is_negative);
        self.padded(format!("{}{digits:0>least$}", self.sign(is_negative)).into(), b' ')
    }

    fn integer(&self, number: i128) -> Vec<u8> {
        if number == 0 && self.precision == Some(0) {
            return self.padded(Vec::new(), b' ');
        }
        let (size, least) = (number.unsigned_abs(), self.precision.unwrap_or(self.least_digits(number < 0)));
        let (prefix, digits) = match self.verb {
            'b' => ("0b", format!("{size:0least$b}")),
            'o' | 'O' => ("0", format!("{size:0least$o}")),
            'x' => ("0x", format!("{size:0least$x}")),
            'X' => ("0X", format!("{size:0least$X}")),
            _ => ("", format!("{size:0least$}")),
        };
        let prefix = if self.has('#') && !digits.starts_with(prefix) { prefix } else { "" };
        self.padded(
            format!("{}{}{prefix}{digits}", self.sign(number < 0), if self.verb == 'O' { "0o" } else { "" }).into(),
            b' ',
        )
    }

    fn code_point(&self, code: u64) -> Vec<u8> {
        let mut text = format!("U+{code:0least$X}", least = self.precision.unwrap_or(0).max(4));
        let character = u32::try_from(code).ok().and_then(char::from_u32);
        if let Some(character) = character.filter(|character| self.has('#') && quote::is_printable(*character)) {
            text += &format!(" '{character}'");
        }
        self.padded(text.into(), b' ')
    }

    fn float(&self, number: f64) -> Vec<u8> {
        let (size, places) = (number.abs(), self.precision.unwrap_or(6));
        let mut digits = match self.verb.to_ascii_lowercase() {
            'f' => format!("{size:.places$}"),
            'e' => float::exponent(size, places),
            _ => float::general(size, self.precision),
        };
        if self.has('#') && self.verb != 'v' {
            let (mut start, end) = digits
                .split_once('e')
                .map_or((digits.clone(), String::new()), |(start, power)| (start.to_owned(), format!("e{power}")));
            start.extend((!start.contains('.')).then_some('.'));
            let significant = start.replace('.', "").trim_start_matches('0').len().max(1);
            let missing = if self.verb.eq_ignore_ascii_case(&'g') { places.saturating_sub(significant) } else { 0 };
            digits = start + &"0".repeat(missing) + &end;
        }
        self.number(
            number.is_sign_negative(),
            &if self.verb.is_ascii_uppercase() { digits.to_uppercase() } else { digits },
        )
    }

    /// The precision counts characters.
    fn cut(&self, data: &Data) -> Vec<u8> {
        match self.precision.filter(|_| matches!(data, Data::Text(..) | Data::List(..) | Data::Object(_))) {
            Some(length) => String::from_iter(data.string().chars().take(length)).into(),
            None => data.text().into_owned(),
        }
    }

    fn hex(&self, bytes: &[u8]) -> String {
        let (bytes, prefix) =
            (&bytes[..self.precision.unwrap_or(usize::MAX).min(bytes.len())], if self.has('#') { "0x" } else { "" });
        let groups = bytes.chunks(if self.has(' ') { 1 } else { usize::MAX });
        let mut text = String::new();
        for group in groups {
            text.extend([if text.is_empty() { "" } else { " " }, prefix, &hex::encode(group)]);
        }
        if self.verb == 'X' { text.to_uppercase() } else { text }
    }

    /// In a JSON body it keeps to the escapes that JSON has.
    fn quoted(&self, text: &[u8], place: &Place) -> Vec<u8> {
        let needs_escape = |character: char| character == '`' || (character.is_ascii_control() && character != '\t');
        match std::str::from_utf8(text) {
            Ok(plain) if self.has('#') && !plain.contains(needs_escape) => format!("`{plain}`").into(),
            _ if matches!(place, Place::Json { .. }) && !self.has('+') => value::quote(text),
            _ => quote::quote(text, self.has('+')).into(),
        }
    }
}
