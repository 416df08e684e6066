//! A multipart body: the template's framing gets CRLF and a fresh boundary, and values are kept as they are.

use super::Output;
use crate::event::media;
use crate::template::value::{Piece, Value};

/// The boundary that the template is written with: the header's, or else the first line's.
pub fn boundary(content_type: &str, template: &str) -> Result<String, String> {
    let first_line = || template.lines().find(|line| !line.trim().is_empty())?.trim_end().strip_prefix("--");
    let found = media::parameter(content_type, "boundary").or_else(first_line);
    let boundary = found
        .filter(|boundary| !boundary.is_empty() && !boundary.contains("{{"))
        .ok_or("a multipart body needs a boundary: start the template with --BOUNDARY, or name it in Content-Type")?;
    if !template.contains(&format!("--{boundary}")) {
        return Err(format!("the template has no line --{boundary}, which Content-Type names as the boundary"));
    }
    Ok(boundary.to_owned())
}

/// A line of the template. Newlines inside values end no line.
type Line<'p> = Vec<Span<'p>>;

enum Span<'p> {
    Text(&'p str),
    Value(&'p Value<'p>),
}

pub fn join(pieces: &[Piece], written: &str, output: &mut Output) -> Result<(), String> {
    // 122 random bits, drawn after the values were fixed: none of them contains it.
    let boundary = format!("hookyard-{}", uuid::Uuid::new_v4().simple());
    let mut in_headers = false;
    let mut closed = false;
    // Whether the line break that is due belongs to the framing. Those within a part's content stay LF.
    let mut framing = None;
    for line in lines(pieces) {
        let literal: Option<String> =
            line.iter().map(|span| if let Span::Text(text) = span { Some(*text) } else { None }).collect();
        let delimiter = literal.as_deref().and_then(|text| text.trim_end().strip_prefix("--")?.strip_prefix(written));
        let delimiter = delimiter.filter(|suffix| ["", "--"].contains(suffix));
        let blank = literal.as_deref() == Some("");
        if blank && (closed || framing.is_none()) {
            continue;
        }
        if let Some(framing) = framing {
            output.text(if framing || delimiter.is_some() { b"\r\n" } else { b"\n" })?;
        }
        framing = Some(in_headers || delimiter.is_some());
        if let Some(suffix) = delimiter {
            output.text(format!("--{boundary}{suffix}").as_bytes())?;
            (in_headers, closed) = (suffix.is_empty(), !suffix.is_empty());
            continue;
        }
        for span in line {
            match span {
                Span::Text(text) => output.text(text.as_bytes())?,
                Span::Value(value) if in_headers => output.value(value, &part_header(&value.data.text()))?,
                Span::Value(value) => output.value(value, &value.data.text())?,
            }
        }
        in_headers &= !blank;
    }
    let end = if closed { "\r\n".to_owned() } else { format!("\r\n--{boundary}--\r\n") };
    output.boundary = Some(boundary);
    output.text(end.as_bytes())
}

fn lines<'p>(pieces: &'p [Piece<'p, 'p>]) -> impl Iterator<Item = Line<'p>> {
    // `None` stands for the end of a line.
    let mut spans = pieces
        .iter()
        .flat_map(|piece| -> Box<dyn Iterator<Item = Option<Span<'p>>>> {
            match piece {
                Piece::Value(value) => Box::new(std::iter::once(Some(Span::Value(value)))),
                Piece::Text(text) => Box::new(text.split_inclusive('\n').flat_map(|line| {
                    let content = line.strip_suffix('\n').map(|line| line.trim_end_matches('\r'));
                    std::iter::once(Some(Span::Text(content.unwrap_or(line)))).chain(content.map(|_| None))
                })),
            }
        })
        .peekable();
    std::iter::from_fn(move || {
        spans.peek()?;
        Some(spans.by_ref().map_while(|span| span).collect())
    })
}

/// As browsers escape a field's name or a file's.
fn part_header(text: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(text.len());
    for byte in text {
        if byte.is_ascii_control() || b"\"\\".contains(byte) {
            out.extend(percent_encoding::percent_encode_byte(*byte).bytes());
        } else {
            out.push(*byte);
        }
    }
    out
}
