//! The places where a template's output lands, and how each joins text and values.

pub mod escape;
mod json;
mod multipart;
mod output;
mod url;

pub use output::Output;

use super::value::{Form, Piece};
use crate::event::media;

pub const MAX_BODY_BYTES: usize = 8 << 20;
pub const MAX_URL_BYTES: usize = 16 << 10;
pub const MAX_HEADER_BYTES: usize = 16 << 10;

#[derive(Clone, Debug, PartialEq)]
pub enum Place {
    Url,
    Header,
    Json {
        interpolate_strings: bool,
    },
    Markup,
    Form,
    /// With the boundary that the template is written with.
    Multipart {
        boundary: String,
    },
    Plain,
}

impl Place {
    /// The place that a `Content-Type` names for the body `template`.
    pub fn of_body(content_type: &str, template: &str, interpolate_strings: bool) -> Result<Self, String> {
        let essence = media::essence(content_type);
        Ok(match essence.as_str() {
            _ if media::is_json(&essence) => Self::Json { interpolate_strings },
            _ if essence.ends_with("/xml") || essence.ends_with("+xml") || essence == "text/html" => Self::Markup,
            _ if essence.starts_with("multipart/") => {
                Self::Multipart { boundary: multipart::boundary(content_type, template)? }
            }
            "application/x-www-form-urlencoded" => Self::Form,
            _ => Self::Plain,
        })
    }

    pub fn is_body(&self) -> bool {
        !matches!(self, Self::Url | Self::Header)
    }

    /// Drops the final newline that YAML adds, where it would be wrong.
    pub(super) fn trim<'a>(&self, source: &'a str) -> &'a str {
        match self {
            Self::Url | Self::Header => source.trim(),
            Self::Form => source.trim_end_matches(['\r', '\n']),
            _ => source,
        }
    }

    pub(super) fn join(&self, pieces: &[Piece]) -> Result<Output, String> {
        let limit = match self {
            Self::Url => MAX_URL_BYTES,
            Self::Header => MAX_HEADER_BYTES,
            _ => MAX_BODY_BYTES,
        };
        let mut output = Output::within(limit);
        match self {
            Self::Url => url::join(pieces, &mut output)?,
            Self::Json { interpolate_strings } => json::join(pieces, *interpolate_strings, &mut output)?,
            Self::Multipart { boundary } => multipart::join(pieces, boundary, &mut output)?,
            Self::Header | Self::Markup | Self::Form | Self::Plain => {
                for piece in pieces {
                    self.write_flat(piece, &mut output)?;
                }
            }
        }
        Ok(output)
    }

    /// For the places in which every position is escaped alike.
    fn write_flat(&self, piece: &Piece, output: &mut Output) -> Result<(), String> {
        let value = match piece {
            Piece::Text(text) if *self == Self::Header => return output.text(&escape::header(text.as_bytes())),
            Piece::Text(text) => return output.text(text.as_bytes()),
            Piece::Value(value) => value,
        };
        let text = value.data.text();
        match (self, value.data.form()) {
            (Self::Header, _) => output.value(value, &escape::header(&text)),
            (Self::Markup, Form::Markup) | (Self::Form, Form::Percent) | (_, Form::Raw) => output.value(value, &text),
            (Self::Markup, _) => output.value(value, &escape::markup(&text)),
            (Self::Form, _) => output.value(value, &escape::percent(&text)),
            _ => output.value(value, &text),
        }
    }
}
