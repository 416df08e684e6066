//! Requests, responses and events' data.

use bytes::Bytes;
use http::HeaderName;
use maud::{Markup, html};

use crate::delivery::rehearsal::wire_name;
use crate::store::LoggedRequest;

const DEEPEST_INDENT: usize = 24;

#[derive(Debug, PartialEq)]
enum Piece<'a> {
    Key(&'a str),
    Text(&'a str),
    /// A number, a word, or a mask.
    Bare(&'a str),
    Mark(&'a str),
    Break(usize),
}

/// It changes only the white space between tokens. So numbers keep their spelling, and JSON that is masked or cut short
/// is laid out too.
fn lay_out(json: &str) -> Vec<Piece<'_>> {
    let (mut pieces, mut rest, mut depth) = (Vec::new(), json.trim_start(), 0_usize);
    while !rest.is_empty() {
        let (token, after) = rest.split_at(token_length(rest));
        rest = after.trim_start();
        match token {
            "{" | "[" => {
                depth += 1;
                pieces.extend([Piece::Mark(token), Piece::Break(depth)]);
            }
            "}" | "]" => {
                depth = depth.saturating_sub(1);
                if pieces.pop_if(|last| matches!(last, Piece::Break(_))).is_none() {
                    pieces.push(Piece::Break(depth));
                }
                pieces.push(Piece::Mark(token));
            }
            "," => pieces.extend([Piece::Mark(token), Piece::Break(depth)]),
            ":" => pieces.push(Piece::Mark(": ")),
            _ if !token.starts_with('"') => pieces.push(Piece::Bare(token)),
            _ if rest.starts_with(':') => pieces.push(Piece::Key(token)),
            _ => pieces.push(Piece::Text(token)),
        }
    }
    pieces
}

fn token_length(text: &str) -> usize {
    if !text.starts_with('"') {
        let end = text.find(['{', '}', '[', ']', ',', ':', '"']).unwrap_or(text.len());
        return text[..end].trim_end().len().max(1);
    }
    let mut is_escaped = false;
    let end = text.bytes().skip(1).position(|byte| {
        let ends = byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        ends
    });
    end.map_or(text.len(), |end| end + 2)
}

fn looks_like_json(text: &str, is_cut: bool) -> bool {
    let is_whole = || crate::event::json::check_syntax(text.replace("***", "1").as_bytes()).is_ok();
    text.trim_start().starts_with(['{', '[']) && (is_cut || is_whole())
}

pub fn body(text: &str, is_cut: bool) -> Markup {
    html! {
        @if text.is_empty() {
            p.hint { "No body" }
        } @else {
            pre.body tabindex="0" {
                @if looks_like_json(text, is_cut) {
                    @for piece in lay_out(text) {
                        @match piece {
                            Piece::Key(token) => span.key { (token) },
                            Piece::Text(token) => span.text { (token) },
                            Piece::Bare(token) => span.bare { (token) },
                            Piece::Mark(token) => (token),
                            Piece::Break(depth) => { "\n" ("  ".repeat(depth.min(DEEPEST_INDENT))) }
                        }
                    }
                } @else { (text) }
            }
            @if is_cut {
                p.hint { "Only the start is shown." }
            }
        }
    }
}

/// The body comes before the headers, since the cause is mostly there.
pub fn message(first_line: Markup, headers: &[(HeaderName, Bytes)], text: &str, is_cut: bool) -> Markup {
    let mut headers = Vec::from_iter(headers);
    headers.sort_by_key(|(name, _)| name.as_str());
    html! {
        p.first-line { (first_line) }
        (body(text, is_cut))
        dl.headers {
            @for (name, value) in headers {
                dt { (wire_name(name)) }
                dd { (String::from_utf8_lossy(value)) }
            }
        }
    }
}

pub fn request(request: &LoggedRequest) -> Markup {
    message(
        html! {
            strong { (request.method) }
            " "
            (request.url)
        },
        &request.headers,
        &request.body,
        request.body_truncated,
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(json: &str, is_cut: bool) -> String {
        let tags = regex::Regex::new("<p .*</p>|<[^>]*>").unwrap();
        tags.replace_all(&body(json, is_cut).into_string(), "").replace("&quot;", "\"")
    }

    #[test]
    fn only_white_space_changes() {
        let expected = "{\n  \"a\": 1.10,\n  \"a\": [],\n  \"\\\",é\\\\\": [\n    ***,\n    1e999\n  ]\n}";
        assert_eq!(shown(r#" {"a":1.10,"a":[ ],"\",é\\" :[***,1e999]}"#, false), expected);
        assert_eq!(shown(r#"{"a":"cut, sh"#, true), "{\n  \"a\": \"cut, sh");
        assert_eq!(shown("[error] a, b", false), "[error] a, b");
    }
}
