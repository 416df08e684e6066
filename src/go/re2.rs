//! From RE2's syntax to that of the `regex` crate. What only the crate knows is passed on as it is, where that is no clash.

use std::fmt::Write;

pub fn translate(source: &str) -> Result<String, String> {
    let mut reader = Reader { rest: source, out: String::new() };
    while let Some(character) = reader.next() {
        match character {
            '\\' if reader.take("Q") => {
                let (quoted, rest) = reader.rest.split_once("\\E").unwrap_or((reader.rest, ""));
                reader.out += &regex_syntax::escape(quoted);
                reader.rest = rest;
            }
            '\\' => {
                let item = reader.escape()?;
                reader.push(&item);
            }
            '[' => reader.class()?,
            '{' => reader.braces(),
            other => reader.out.push(other),
        }
    }
    Ok(reader.out)
}

enum Item {
    Character(char),
    /// In the crate's syntax.
    Other(String),
}

struct Reader<'a> {
    rest: &'a str,
    out: String,
}

impl<'a> Reader<'a> {
    fn next(&mut self) -> Option<char> {
        let character = self.rest.chars().next()?;
        self.rest = &self.rest[character.len_utf8()..];
        Some(character)
    }

    fn take(&mut self, start: &str) -> bool {
        self.rest.strip_prefix(start).map(|rest| self.rest = rest).is_some()
    }

    /// What is in braces, or else so many characters.
    fn argument(&mut self, length: usize) -> Option<&'a str> {
        let (argument, rest) = match self.rest.strip_prefix('{') {
            Some(inside) => inside.split_once('}')?,
            None => self.rest.split_at_checked(length)?,
        };
        self.rest = rest;
        Some(argument)
    }

    fn push(&mut self, item: &Item) {
        let _ = match item {
            Item::Character(character) => write!(self.out, "\\x{{{:X}}}", u32::from(*character)),
            Item::Other(text) => write!(self.out, "{text}"),
        };
    }

    /// After a backslash.
    fn escape(&mut self) -> Result<Item, String> {
        let (start, bad) = (self.rest, || "an escape is not valid".to_owned());
        let letter = self.next().ok_or_else(bad)?;
        let not = if letter.is_ascii_uppercase() { "^" } else { "" };
        let code =
            |digits: &str, radix| u32::from_str_radix(digits, radix).ok().and_then(char::from_u32).map(Item::Character);
        let item = match letter {
            // These are ASCII in RE2.
            'w' | 'W' => Some(Item::Other(format!("[[:{not}word:]]"))),
            'd' | 'D' => Some(Item::Other(format!("[{not}0-9]"))),
            's' | 'S' => Some(Item::Other(format!(r"[{not}\t\n\f\r\x20]"))),
            'b' | 'B' => Some(Item::Other(format!("(?-u:\\{letter})"))),
            'p' | 'P' => self.argument(1).map(|name| {
                let is_negated = name.starts_with('^') != (letter == 'P');
                Item::Other(format!("\\{}{{{}}}", if is_negated { 'P' } else { 'p' }, name.trim_start_matches('^')))
            }),
            'x' => self.argument(2).and_then(|digits| code(digits, 16)),
            'u' => self.argument(4).and_then(|digits| code(digits, 16)),
            'U' => self.argument(8).and_then(|digits| code(digits, 16)),
            '0'..='7' => {
                let length = start.bytes().take(3).take_while(|byte| matches!(byte, b'0'..=b'7')).count();
                self.rest = &start[length..];
                code(&start[..length], 8).filter(|_| letter == '0' || length > 1)
            }
            _ if let Some(at) = "atnvfr".find(letter) => Some(Item::Character(char::from([7, 9, 10, 11, 12, 13][at]))),
            _ if letter.is_ascii() && !letter.is_ascii_alphanumeric() => Some(Item::Character(letter)),
            _ => Some(Item::Other(format!("\\{letter}"))),
        };
        item.ok_or_else(bad)
    }

    /// After a `{`, which is a character like any other unless it starts a count.
    fn braces(&mut self) {
        let is_number = |text: &str| {
            !text.is_empty()
                && text.bytes().all(|byte| byte.is_ascii_digit())
                && (text == "0" || !text.starts_with('0'))
        };
        let inside = self.rest.split_once('}').map_or("", |(inside, _)| inside);
        let (least, most) = inside.split_once(',').unwrap_or((inside, ""));
        self.out += if is_number(least) && (most.is_empty() || is_number(most)) { "{" } else { "\\{" };
    }

    /// After a `[`. RE2 has no classes within classes, and no operators between them.
    fn class(&mut self) -> Result<(), String> {
        let negation = if self.take("^") { "[^" } else { "[" };
        self.out += negation;
        let mut is_first = true;
        while std::mem::take(&mut is_first) || !self.take("]") {
            if let Some((name, rest)) = self.rest.strip_prefix("[:").and_then(|inside| inside.split_once(":]")) {
                regex_syntax::ast::ClassAsciiKind::from_name(name.strip_prefix('^').unwrap_or(name))
                    .ok_or("a class has an unknown name")?;
                let _ = write!(self.out, "[:{name}:]");
                self.rest = rest;
                continue;
            }
            let first = self.member()?;
            self.push(&first);
            if matches!(first, Item::Character(_)) && !self.rest.starts_with("-]") && self.take("-") {
                let last = self.member()?;
                self.out.push('-');
                self.push(&last);
            }
        }
        self.out.push(']');
        Ok(())
    }

    fn member(&mut self) -> Result<Item, String> {
        match self.next().ok_or("unclosed character class")? {
            '\\' => self.escape(),
            other => Ok(Item::Character(other)),
        }
    }
}
