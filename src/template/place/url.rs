//! A URL: an event's values fill the path and the query, and nothing else.

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::{Output, escape};
use crate::template::value::{Form, Piece};

/// What would end a path. Slashes stay.
const ENDS_PATH: &AsciiSet = &CONTROLS.add(b' ').add(b'?').add(b'#').add(b'\\');

#[derive(Clone, Copy, PartialEq)]
enum Part {
    /// The scheme and the authority, with the slashes seen so far.
    Origin(u8),
    Path,
    Query,
}

impl Part {
    fn after(self, text: &[u8]) -> Self {
        text.iter().fold(self, |part, byte| match (part, byte) {
            (_, b'?' | b'#') => Self::Query,
            (Self::Origin(2), b'/') => Self::Path,
            (Self::Origin(slashes), b'/') => Self::Origin(slashes + 1),
            _ => part,
        })
    }
}

pub fn join(pieces: &[Piece], output: &mut Output) -> Result<(), String> {
    let mut part = Part::Origin(0);
    let mut event_values_in_path = Vec::new();
    for (index, piece) in pieces.iter().enumerate() {
        let start = output.bytes.len();
        match piece {
            Piece::Text(text) => output.text(text.as_bytes())?,
            Piece::Value(value) => {
                let text = value.data.text();
                let escaped = match (part, value.origin.event, value.data.form()) {
                    (Part::Origin(_), true, _) => {
                        return Err("an event's value cannot be in the scheme, host or port".to_owned());
                    }
                    (_, _, Form::Raw | Form::Percent) => text.into_owned(),
                    (Part::Origin(2), false, _) if in_user_info(&pieces[index..]) => escape::percent(&text),
                    (Part::Origin(_), false, _) => text.into_owned(),
                    (Part::Path, false, _) => percent_encode(&text, ENDS_PATH).flat_map(str::bytes).collect(),
                    _ => escape::percent(&text),
                };
                output.value(value, &escaped)?;
                if value.origin.event && part == Part::Path {
                    event_values_in_path.push(start..output.bytes.len());
                }
            }
        }
        part = part.after(&output.bytes[start..]);
    }
    refuse_dot_segments(&output.bytes, &event_values_in_path)
}

/// Whether the template's text has an `@` before the authority ends.
fn in_user_info(pieces: &[Piece]) -> bool {
    let texts = pieces.iter().take(8).filter_map(|piece| if let Piece::Text(text) = piece { Some(text) } else { None });
    texts.flat_map(|text| text.chars()).find(|character| "@/?#".contains(*character)) == Some('@')
}

/// URL parsers resolve `.` and `..` even when they are percent-encoded, so there is no way to send them.
fn refuse_dot_segments(url: &[u8], event_values: &[std::ops::Range<usize>]) -> Result<(), String> {
    let mut start = 0;
    for segment in url.split(|byte| b"/\\?#".contains(byte)) {
        let end = start + segment.len();
        let as_parsed: Vec<u8> = segment.iter().copied().filter(|byte| !b"\t\r\n".contains(byte)).collect();
        let decoded: Vec<u8> = percent_encoding::percent_decode(&as_parsed).collect();
        let first_touching = event_values.get(event_values.partition_point(|value| value.end < start));
        if matches!(&decoded[..], b"." | b"..") && first_touching.is_some_and(|value| value.start <= end) {
            return Err("an event's value makes a path segment \".\" or \"..\"".to_owned());
        }
        start = end + 1;
    }
    Ok(())
}
