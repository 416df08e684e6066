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

/// The line and column, from 1, of a byte offset.
pub fn position(source: &str, offset: usize) -> (usize, usize) {
    let before = clip(source, offset);
    let line_start = before.rfind('\n').map_or(0, |newline| newline + 1);
    (before.matches('\n').count() + 1, before[line_start..].chars().count() + 1)
}

/// `; did you mean "x"?` with the candidate nearest to `name`, or nothing if there are no candidates.
pub fn suggest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    let name = clip(name, 64).to_lowercase();
    candidates
        .into_iter()
        .min_by_key(|candidate| strsim::osa_distance(&name, &candidate.to_lowercase()))
        .map(|nearest| format!("; did you mean {nearest:?}?"))
        .unwrap_or_default()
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
}
