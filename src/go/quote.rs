//! The verb `%q`.

use std::fmt::Write;

pub fn is_printable(character: char) -> bool {
    match character {
        ' '..='~' => true,
        // Rust leaves as they are the characters that it can show, unless a mark has no letter before it.
        _ => !character.is_ascii() && format!("a{character}").escape_debug().count() == 2,
    }
}

pub fn quote(text: &[u8], only_ascii: bool) -> String {
    let mut out = String::from('"');
    for chunk in text.utf8_chunks() {
        for character in chunk.valid().chars() {
            let _ = match (character, u32::from(character)) {
                ('"' | '\\', _) => write!(out, "\\{character}"),
                _ if is_printable(character) && (character.is_ascii() || !only_ascii) => write!(out, "{character}"),
                (_, code @ 7..=13) => write!(out, "\\{}", char::from(b"abtnvfr"[code as usize - 7])),
                (_, code @ ..0x80) => write!(out, "\\x{code:02x}"),
                (_, code @ ..0x1_0000) => write!(out, "\\u{code:04x}"),
                (_, code) => write!(out, "\\U{code:08x}"),
            };
        }
        for byte in chunk.invalid() {
            let _ = write!(out, "\\x{byte:02x}");
        }
    }
    out + "\""
}
