//! Keeping secrets out of what is written down.
//!
//! In a request we know where they are. A receiver can echo them cut short, re-encoded or in pieces, so in what comes
//! back every run of eight bytes is hidden that also occurs in a secret or in one of its usual encodings. So is every
//! such run of eight letters and digits, whatever stands between them, which sees through layers of escaping.

use std::ops::Range;

use base64::prelude::{BASE64_STANDARD_NO_PAD, BASE64_URL_SAFE_NO_PAD, Engine};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode, percent_encode};

pub const MASK: &str = "***";
const WINDOW: usize = 8;
/// No more of an answer is written down than this, so no more of a secret can be echoed.
pub const MAX_RESPONSE_BYTES: usize = 4096;

#[derive(Default)]
pub struct Needles {
    /// Sorted, in lower case.
    windows: Vec<u64>,
    whole: Vec<Vec<u8>>,
}

impl Needles {
    /// For values that are safe in any encoding, such as signatures.
    pub fn literal<'a>(values: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let whole: Vec<Vec<u8>> = values
            .into_iter()
            .map(|value| value[..value.len().min(MAX_RESPONSE_BYTES)].to_ascii_lowercase())
            .filter(|value| !value.is_empty())
            .collect();
        let mut windows = Vec::new();
        for value in &whole {
            let letters: Vec<u8> = value.iter().copied().filter(u8::is_ascii_alphanumeric).collect();
            windows
                .extend(value.array_windows().chain(letters.array_windows()).map(|window| u64::from_be_bytes(*window)));
        }
        windows.sort_unstable();
        windows.dedup();
        Self { windows, whole }
    }

    pub fn encoded<'a>(values: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let spellings: Vec<Vec<u8>> = values
            .into_iter()
            .flat_map(|value| spellings(value[..value.len().min(MAX_RESPONSE_BYTES)].trim_ascii()))
            .collect();
        Self::literal(spellings.iter().map(Vec::as_slice))
    }

    fn find(&self, text: &[u8], cut_short: bool, hidden: &mut [bool]) {
        let (all, letters): (Vec<usize>, Vec<usize>) =
            ((0..text.len()).collect(), (0..text.len()).filter(|at| text[*at].is_ascii_alphanumeric()).collect());
        for places in all.array_windows::<WINDOW>().chain(letters.array_windows()) {
            if self.windows.binary_search(&u64::from_be_bytes(places.map(|at| text[at]))).is_ok() {
                hidden[places[0]..=places[WINDOW - 1]].fill(true);
            }
        }
        for value in &self.whole {
            if value.len() < WINDOW {
                for (at, _) in text.windows(value.len()).enumerate().filter(|(_, window)| window == value) {
                    hidden[at..at + value.len()].fill(true);
                }
            }
            if let Some(length) =
                (1..value.len().min(WINDOW)).rev().find(|length| cut_short && text.ends_with(&value[..*length]))
            {
                hidden[text.len() - length..].fill(true);
            }
        }
    }
}

fn spellings(value: &[u8]) -> Vec<Vec<u8>> {
    let text = String::from_utf8_lossy(value);
    let json = serde_json::Value::from(&*text).to_string();
    let json = &json[1..json.len() - 1];
    let percent = percent_encode(value, NON_ALPHANUMERIC).to_string();
    let usual_percent = [("%2D", "-"), ("%2E", "."), ("%5F", "_"), ("%7E", "~")]
        .iter()
        .fold(percent.clone(), |text, (from, to)| text.replace(from, to));
    let ascii_json = json.encode_utf16().map(|unit| match u8::try_from(unit) {
        Ok(byte) if byte.is_ascii() && !b"<>&".contains(&byte) => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    });
    let markup = text
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;");
    let texts = [
        json.to_owned(),
        json.replace('/', "\\/"),
        ascii_json.collect(),
        usual_percent.replace("%20", "+"),
        usual_percent,
        percent,
        markup,
        hex::encode(value),
    ];
    let mut all: Vec<Vec<u8>> =
        texts.into_iter().map(String::into_bytes).chain([value.to_vec(), percent_decode(value).collect()]).collect();
    // Inside a longer base64 text, a value can start at any of three offsets.
    for tail in (0..3).filter_map(|skip| value.get(skip..).filter(|tail| skip == 0 || tail.len() >= 6)) {
        all.extend([
            BASE64_STANDARD_NO_PAD.encode(tail).into_bytes(),
            BASE64_URL_SAFE_NO_PAD.encode(tail).into_bytes(),
        ]);
    }
    all.sort_unstable();
    all.dedup();
    all
}

/// `text` with whatever the needles find masked. With `cut_short`, so is an end that could be a secret's start.
pub fn hide(text: &[u8], needles: &[&Needles], cut_short: bool) -> String {
    let lower = text.to_ascii_lowercase();
    let mut hidden = vec![false; text.len()];
    needles.iter().for_each(|needles| needles.find(&lower, cut_short, &mut hidden));
    let mut ranges = Vec::new();
    let mut at = 0;
    for run in hidden.chunk_by(|a, b| a == b) {
        ranges.extend(run[0].then_some(at..at + run.len()));
        at += run.len();
    }
    hide_ranges(text, &ranges)
}

/// `text` with these ranges masked. They are in order, and may reach past its end.
pub fn hide_ranges(text: &[u8], ranges: &[Range<usize>]) -> String {
    let mut out = String::with_capacity(text.len());
    let mut at = 0;
    for range in ranges.iter().take_while(|range| range.start < text.len()) {
        out += &String::from_utf8_lossy(&text[at..range.start]);
        out += MASK;
        at = range.end.min(text.len());
    }
    match std::str::from_utf8(&text[at..]) {
        Ok(rest) => out + rest,
        Err(_) => out + &String::from_utf8_lossy(&text[at..]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn echoes_are_hidden_in_any_shape() {
        let needles = Needles::encoded([&b"https://hooks.test/T01/s3cr3t-t0ken\n"[..], b"p&w d"]);
        let hide = |text: &str, cut_short| hide(text.as_bytes(), &[&needles], cut_short);
        assert_eq!(hide("no route /T01/S3CR3T-T0KEN here", false), "no route *** here");
        assert_eq!(hide(r#"{"u":"\/T01\/s3cr3t-t0ken"}"#, false), r#"{"u":"***"}"#);
        assert_eq!(hide("a=p%26w+d&b=p&amp;w d", false), "a=***&b=***");
        assert_eq!(hide(r"<T01\\\/s3cr3t\\-t0ken>", false), "<***>");
        assert_eq!(hide("got p&w", true), "got ***");
        assert_eq!(hide("all is well", false), "all is well");
        let basic = BASE64_STANDARD_NO_PAD.encode("user:https://hooks.test/T01/s3cr3t-t0ken");
        assert!(hide(&basic, false).len() < 16, "{}", hide(&basic, false));
    }
}
