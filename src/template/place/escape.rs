//! The escapes themselves.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub fn percent(text: &[u8]) -> Vec<u8> {
    percent_encode(text, RESERVED).flat_map(str::bytes).collect()
}

/// Safe in element text and in quoted attributes. White space other than a blank becomes a character reference,
/// because parsers normalise it. Characters that XML 1.0 cannot hold at all become U+FFFD.
pub fn markup(text: &[u8]) -> Vec<u8> {
    let mut out = String::with_capacity(text.len());
    for character in String::from_utf8_lossy(text).chars() {
        match character {
            '&' => out.push_str("&amp;"),
            '<' => out.push_str("&lt;"),
            '>' => out.push_str("&gt;"),
            '"' => out.push_str("&quot;"),
            '\'' => out.push_str("&#39;"),
            '\t' => out.push_str("&#9;"),
            '\n' => out.push_str("&#10;"),
            '\r' => out.push_str("&#13;"),
            '\0'..='\x1F' | '\u{FFFE}' | '\u{FFFF}' => out.push('\u{FFFD}'),
            other => out.push(other),
        }
    }
    out.into_bytes()
}

pub fn header(text: &[u8]) -> Vec<u8> {
    text.iter().map(|byte| if byte.is_ascii_control() { b' ' } else { *byte }).collect()
}

/// For a JavaScript string, as Go's `js` does.
pub fn script(text: &[u8]) -> Vec<u8> {
    let mut out = String::with_capacity(text.len());
    for character in String::from_utf8_lossy(text).chars() {
        match character {
            '\\' | '\'' | '"' => out.extend(['\\', character]),
            '<' | '>' | '&' | '=' | '\0'..='\x1F' | '\u{2028}' | '\u{2029}' => {
                out.push_str("\\u");
                let digit =
                    |shift: u32| char::from(b"0123456789ABCDEF"[(u32::from(character) >> shift & 0xF) as usize]);
                out.extend([12, 8, 4, 0].map(digit));
            }
            other => out.push(other),
        }
    }
    out.into_bytes()
}
