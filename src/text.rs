//! Small helpers for text that people wrote, and for messages to them.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Decodes a document by its byte-order mark, else by the declared charset, else as UTF-8. JSON and YAML start with an
/// ASCII character, so a zero beside it gives away UTF-16 that has no mark.
pub fn decode<'a>(bytes: &'a [u8], charset: Option<&str>) -> Result<Cow<'a, str>, String> {
    let (encoding, mark) = match (Encoding::for_bom(bytes), bytes, charset) {
        (_, [0xFF, 0xFE, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..], _) => {
            return Err("the text is UTF-32 or binary: save it as UTF-8".to_owned());
        }
        (Some(found), _, _) => found,
        (None, [1..=255, 0, ..], _) => (UTF_16LE, 0),
        (None, [0, 1..=255, ..], _) => (UTF_16BE, 0),
        (None, _, Some(label)) => {
            (Encoding::for_label(label.as_bytes()).ok_or_else(|| format!("unknown charset {label:?}"))?, 0)
        }
        (None, _, None) => (UTF_8, 0),
    };
    let bytes = &bytes[mark..];
    encoding.decode_without_bom_handling_and_without_replacement(bytes).ok_or_else(|| {
        match std::str::from_utf8(bytes) {
            Err(error) if encoding == UTF_8 => {
                let line = bytes[..error.valid_up_to()].iter().filter(|byte| **byte == b'\n').count() + 1;
                format!("line {line} is not valid UTF-8: save the text as UTF-8")
            }
            _ => format!("the text is not valid {}", encoding.name()),
        }
    })
}

/// At most `limit` bytes of `text`, cut between characters.
pub fn clip(text: &str, limit: usize) -> &str {
    &text[..text.floor_char_boundary(limit)]
}

/// At most `limit` parts, the last of which is the rest. An empty separator is between all characters.
pub fn split<'a>(text: &'a str, separator: &str, limit: usize) -> impl Iterator<Item = &'a str> {
    let mut rest = Some(text).filter(|text| !text.is_empty() || !separator.is_empty());
    (1..=limit).map_while(move |number| {
        let text = rest?;
        let cut = match separator {
            _ if number == limit => None,
            "" => Some(text.split_at(text.ceil_char_boundary(1))).filter(|(_, rest)| !rest.is_empty()),
            _ => text.split_once(separator),
        };
        rest = cut.map(|(_, rest)| rest);
        Some(cut.map_or(text, |(part, _)| part))
    })
}

/// The line and column, from 1, of a byte offset.
pub fn position(source: &str, offset: usize) -> (usize, usize) {
    let before = clip(source, offset);
    let line_start = before.rfind('\n').map_or(0, |newline| newline + 1);
    (before.matches('\n').count() + 1, before[line_start..].chars().count() + 1)
}

/// `; did you mean "x"?` with the candidate nearest to `name`, or nothing if none is close.
pub fn suggest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    let typed = clip(name, 64).to_lowercase();
    // `Prague` is close to `Europe/Prague`.
    let distance = |candidate: &str| {
        let candidate = candidate.to_lowercase();
        let last_part = candidate.rsplit('/').next().unwrap_or_default();
        strsim::osa_distance(&typed, &candidate).min(strsim::osa_distance(&typed, last_part))
    };
    let scored =
        candidates.into_iter().filter(|candidate| *candidate != name).map(|candidate| (distance(candidate), candidate));
    match scored.min_by_key(|(distance, _)| *distance) {
        Some((distance, nearest)) if distance <= (typed.len() / 3).clamp(1, 3) => {
            format!("; did you mean {nearest:?}?")
        }
        _ => String::new(),
    }
}

/// An error followed by those of its causes that it does not already spell out.
pub fn causes(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    let mut source = error.source();
    while let Some(cause) = source {
        let words = cause.to_string();
        if !text.contains(&words) {
            text = format!("{text}: {words}");
        }
        source = cause.source();
    }
    text
}

/// JSON leaves these as they are, and YAML does not allow them.
pub fn breaks_yaml(character: char) -> bool {
    matches!(character, '\u{7F}'..='\u{9F}' | '\u{FFFE}' | '\u{FFFF}')
}

/// `1 dead letter`, `2 dead letters`.
pub fn count(number: i64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_charsets_decide_the_encoding() {
        assert_eq!(decode(b"\xEF\xBB\xBF{}", None).unwrap(), "{}");
        assert_eq!(decode(b"\xFF\xFE{\0}\0", Some("utf-8")).unwrap(), "{}");
        assert_eq!(decode(b"\0{\0}", None).unwrap(), "{}");
        assert_eq!(decode(b"\"\xE9\"", Some("ISO-8859-1")).unwrap(), "\"é\"");
        assert!(decode(b"a\n\xE9", None).unwrap_err().contains("line 2"));
    }

    #[test]
    fn a_hint_is_given_only_when_it_is_close() {
        let hint = |name| suggest(name, ["jwt", "exists", "startsWith", "Europe/Prague"]);
        assert_eq!(["sub", "exists", "finishesWith"].map(hint), ["", "", ""]);
        assert!(["exist", "startswith", "starts_with", "Prag ue", "jtw"].map(hint).iter().all(|hint| !hint.is_empty()));
    }
}
