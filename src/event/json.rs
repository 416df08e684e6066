//! A view of JSON text in which every value keeps its spelling.
//!
//! serde_json judges what is JSON. Its tree would respell `1.10` and round 30-digit numbers, so this one only points
//! into the text.

use std::borrow::Cow;

/// How deep posted data may nest.
pub const MAX_DEPTH: usize = 100;
/// Watched objects may nest deeper than posted data.
const MAX_TREE_DEPTH: usize = 160;

/// Checks the syntax and the depth of `text`.
pub fn validate(text: &str) -> Result<(), String> {
    check_syntax(text.as_bytes())?;
    check_depth(text)
}

pub fn check_syntax(bytes: &[u8]) -> Result<(), String> {
    serde_json::from_slice::<serde::de::IgnoredAny>(bytes).map(drop).map_err(|error| format!("malformed JSON: {error}"))
}

pub fn check_depth(text: &str) -> Result<(), String> {
    // Counting is much quicker than scanning, and most events have too few brackets to nest that deep.
    if text
        .as_bytes()
        .chunks(255)
        .map(|chunk| usize::from(chunk.iter().map(|byte| u8::from(byte | 0x20 == b'{')).sum::<u8>()))
        .sum::<usize>()
        <= MAX_DEPTH
    {
        return Ok(());
    }
    let mut cursor = Cursor { text, at: 0 };
    let mut depth = 0_usize;
    while let Some(byte) = cursor.peek() {
        match byte {
            b'"' => {
                cursor.skip_string();
                continue;
            }
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > MAX_DEPTH {
            return Err(format!("the JSON nests more than {MAX_DEPTH} deep"));
        }
        cursor.at += 1;
    }
    Ok(())
}

/// Valid JSON with no white space between its tokens.
pub fn compact(text: &str) -> String {
    let (mut cursor, mut out) = (Cursor { text, at: 0 }, String::with_capacity(text.len()));
    loop {
        cursor.skip(|byte| byte.is_ascii_whitespace());
        let start = cursor.at;
        match cursor.peek() {
            Some(b'"') => drop(cursor.skip_string()),
            Some(_) => cursor.skip(|byte| byte != b'"' && !byte.is_ascii_whitespace()),
            None => return out,
        }
        out += &text[start..cursor.at];
    }
}

#[derive(Debug)]
pub struct Node<'a> {
    /// The value's JSON text. It is empty for a string that was not made from JSON.
    pub raw: &'a str,
    pub kind: Kind<'a>,
}

#[derive(Debug)]
pub enum Kind<'a> {
    Null,
    Bool(bool),
    Number,
    String(Cow<'a, str>),
    Array(Vec<Node<'a>>),
    Object(Vec<(Cow<'a, str>, Node<'a>)>),
}

impl<'a> Node<'a> {
    pub const NULL: Self = Self { raw: "null", kind: Kind::Null };

    pub fn text(text: Cow<'a, str>) -> Self {
        Self { raw: "", kind: Kind::String(text) }
    }

    /// The tree of `text`, which has been validated. Of anything else it gives nothing or nonsense, and does no harm.
    pub fn parse(text: &'a str) -> Option<Self> {
        Cursor { text, at: 0 }.value(0)
    }

    /// An object's field. Of repeated keys the last counts, as in most parsers.
    pub fn field(&self, name: &str) -> Option<&Node<'a>> {
        let Kind::Object(fields) = &self.kind else { return None };
        fields.iter().rev().find(|(key, _)| key == name).map(|(_, value)| value)
    }
}

/// The keys of a validated object, each with its value's text. It builds no tree.
pub fn fields(text: &str) -> Option<Vec<(Cow<'_, str>, &str)>> {
    let mut cursor = Cursor { text, at: 0 };
    cursor.next_token().filter(|first| *first == b'{')?;
    cursor.members(b'}', |cursor| Some((cursor.string()?, cursor.skip_value()?)))
}

struct Cursor<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Cursor<'a> {
    fn peek(&self) -> Option<u8> {
        self.text.as_bytes().get(self.at).copied()
    }

    fn skip(&mut self, wanted: impl Fn(u8) -> bool) {
        while self.peek().is_some_and(&wanted) {
            self.at += 1;
        }
    }

    /// The first byte of the next token. The syntax is known to be right, so separators are as good as space.
    fn next_token(&mut self) -> Option<u8> {
        self.skip(|byte| byte.is_ascii_whitespace() || byte == b',' || byte == b':');
        self.peek()
    }

    /// Moves past the string that starts here. Returns whether it has an escape, or `None` if it has no end.
    fn skip_string(&mut self) -> Option<bool> {
        let (bytes, mut escaped) = (self.text.as_bytes(), false);
        self.at += 1;
        while let Some(found) =
            bytes.get(self.at..).and_then(|rest| rest.iter().position(|byte| matches!(byte, b'"' | b'\\')))
        {
            self.at += found + 1;
            if bytes[self.at - 1] == b'"' {
                return Some(escaped);
            }
            (self.at, escaped) = (self.at + 1, true);
        }
        self.at = bytes.len();
        None
    }

    fn string(&mut self) -> Option<Cow<'a, str>> {
        let start = self.at;
        let escaped = self.skip_string()?;
        let quoted = self.text.get(start..self.at).filter(|quoted| quoted.starts_with('"'))?;
        if !escaped {
            return Some(Cow::Borrowed(&quoted[1..quoted.len() - 1]));
        }
        // Read as bytes, half of a surrogate pair is no error.
        let mut parser = serde_json::Deserializer::from_str(quoted);
        serde::Deserializer::deserialize_bytes(&mut parser, LossyString).ok().map(Cow::Owned)
    }

    fn skip_value(&mut self) -> Option<&'a str> {
        self.next_token()?;
        let (start, mut depth) = (self.at, 0_usize);
        loop {
            match self.peek()? {
                b'"' => {
                    self.skip_string()?;
                    continue;
                }
                b',' | b'}' if depth == 0 => return self.text.get(start..self.at),
                b'[' | b'{' => depth += 1,
                b']' | b'}' => depth = depth.checked_sub(1)?,
                _ => {}
            }
            self.at += 1;
        }
    }

    fn value(&mut self, depth: usize) -> Option<Node<'a>> {
        let first = self.next_token().filter(|_| depth <= MAX_TREE_DEPTH)?;
        let start = self.at;
        let kind = match first {
            b'"' => Kind::String(self.string()?),
            b'[' => Kind::Array(self.members(b']', |cursor| cursor.value(depth + 1))?),
            b'{' => Kind::Object(self.members(b'}', |cursor| Some((cursor.string()?, cursor.value(depth + 1)?)))?),
            _ => {
                self.skip(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte));
                match first {
                    b'n' => Kind::Null,
                    b't' | b'f' => Kind::Bool(first == b't'),
                    _ if self.at == start => return None,
                    _ => Kind::Number,
                }
            }
        };
        Some(Node { raw: &self.text[start..self.at], kind })
    }

    fn members<T>(&mut self, close: u8, read: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let mut members = Vec::new();
        self.at += 1;
        while self.next_token()? != close {
            members.push(read(self)?);
        }
        self.at += 1;
        Some(members)
    }
}

struct LossyString;

impl serde::de::Visitor<'_> for LossyString {
    type Value = String;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("a string")
    }

    fn visit_bytes<E>(self, bytes: &[u8]) -> Result<String, E> {
        Ok(String::from_utf8_lossy(bytes).into_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_keep_their_spelling() {
        let tree = Node::parse(r#" {"b": 1.10, "a": [ 1e400, "x\\" ], "c\n": "\ud83d\ude00\ud800"} "#).unwrap();
        assert_eq!(tree.field("b").unwrap().raw, "1.10");
        assert_eq!(tree.field("a").unwrap().raw, r#"[ 1e400, "x\\" ]"#);
        assert!(matches!(&tree.field("c\n").unwrap().kind, Kind::String(text) if text.starts_with("😀\u{FFFD}")));
    }

    #[test]
    fn text_that_is_not_json_does_no_harm() {
        for text in ["", "[}", "{é\"}", "\"\\", "[é]", "{\"a\"", "[1,"] {
            assert!(Node::parse(text).is_none(), "{text}");
        }
    }

    #[test]
    fn fields_are_found_with_no_tree() {
        let found = fields(r#" {"a": [1, {"b": "},"}] , "c\n":2}"#).unwrap();
        assert_eq!(found, [("a".into(), r#"[1, {"b": "},"}] "#), ("c\n".into(), "2")]);
        assert_eq!(fields("[1]"), None);
    }

    #[test]
    fn depth_ignores_brackets_in_strings() {
        let nested = |depth| format!("{}{}", "[".repeat(depth), "]".repeat(depth));
        assert_eq!(validate(&nested(100)), Ok(()));
        assert!(validate(&nested(101)).unwrap_err().contains("100 deep"));
        assert!(validate(&nested(500_000)).is_err());
        assert_eq!(validate(&format!(r#""\"{}""#, "[".repeat(200))), Ok(()));
    }
}
