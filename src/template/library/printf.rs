//! Go's `print` and its kin, over JSON values.

use super::directive::{Directive, MAX_WIDTH};
use super::function::{Function, helper};
use crate::template::call::{Answer, Call};
use crate::template::place::escape;
use crate::template::value::{Data, Form};

pub const ALL: &[Function] = &[
    helper("print [value] …", |call| print(call, false).map(Data::owned)),
    helper("println [value] …", |call| print(call, true).map(Data::owned)),
    helper("printf format [value] …", printf),
    helper("html text …", |call| {
        let escaped = String::from_utf8_lossy(&escape::markup(&print(call, false)?)).replace("&quot;", "&#34;");
        Ok(Data::Text(escaped.into_bytes().into(), Form::Markup))
    }),
    helper("js text …", |call| Ok(Data::owned(escape::script(&print(call, false)?)))),
    helper("urlquery text …", |call| Ok(Data::Text(escape::percent(&print(call, false)?).into(), Form::Percent))),
];

/// `print` puts a space between two values that are not strings. `println` puts one between all, and ends the line.
fn print(call: &Call, line: bool) -> Result<Vec<u8>, String> {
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

fn printf<'a>(call: &Call<'a, '_>) -> Answer<'a> {
    let (format, mut out) = (call.string(0)?, Vec::new());
    let mut reader = Reader { call, rest: &format, next: 1 };
    while let Some((literal, after)) = reader.rest.split_once('%') {
        out.extend(literal.as_bytes());
        reader.rest = after;
        let directive = reader.directive()?;
        if directive.verb == '%' {
            out.push(b'%');
            continue;
        }
        let value = call.at(reader.argument()?);
        call.budget.bytes(value.size() + directive.width + directive.precision.unwrap_or(0) * 16)?;
        out.extend(directive.write(value, call.place)?);
    }
    out.extend(reader.rest.as_bytes());
    Ok(Data::owned(out))
}

struct Reader<'f, 'a> {
    call: &'f Call<'a, 'f>,
    rest: &'f str,
    /// The argument that is used next.
    next: usize,
}

impl<'f> Reader<'f, '_> {
    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'f str {
        let taken;
        (taken, self.rest) =
            self.rest.split_at(self.rest.find(|character| !wanted(character)).unwrap_or(self.rest.len()));
        taken
    }

    fn take(&mut self, wanted: char) -> bool {
        self.rest.strip_prefix(wanted).map(|rest| self.rest = rest).is_some()
    }

    fn argument(&mut self) -> Result<usize, String> {
        let at = Some(self.next)
            .filter(|at| *at < self.call.values.len())
            .ok_or("the format has more verbs than there are values")?;
        self.next += 1;
        Ok(at)
    }

    /// `[2]` says which argument comes next.
    fn index(&mut self) -> Result<(), String> {
        if self.take('[') {
            let number = self.take_while(|digit| digit.is_ascii_digit()).parse().ok();
            self.next = number
                .filter(|number| *number > 0 && self.take(']'))
                .ok_or("write an argument's number as in %[1]s")?;
        }
        Ok(())
    }

    /// Digits, or `*` for an argument.
    fn number(&mut self) -> Result<i64, String> {
        self.index()?;
        let number = match self.take('*') {
            true => self.call.integer(self.argument()?)?,
            false => format!("0{}", self.take_while(|digit| digit.is_ascii_digit())).parse().unwrap_or(i64::MAX),
        };
        Some(number)
            .filter(|number| number.unsigned_abs() <= MAX_WIDTH)
            .ok_or(format!("a width or precision may be at most {MAX_WIDTH}"))
    }

    fn directive(&mut self) -> Result<Directive, String> {
        let (flags, width) = (self.take_while(|flag| "+-# 0".contains(flag)), self.number()?);
        let precision = if self.take('.') { usize::try_from(self.number()?).ok() } else { None };
        self.index()?;
        let verb = self.rest.chars().next().ok_or("the format ends in the middle of a verb")?;
        self.take(verb);
        let flags = format!("{flags}{}", if width < 0 { "-" } else { "" });
        Ok(Directive { flags, width: width.unsigned_abs() as usize, precision, verb })
    }
}
