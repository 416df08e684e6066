//! A JSON body: a value is escaped text inside a string, and a JSON value outside one.

use super::Output;
use crate::template::value::{Form, Piece, quote};

#[derive(Clone, Copy, PartialEq)]
enum State {
    Outside,
    /// Just after a string's opening quote.
    Opened,
    InString,
    AfterBackslash,
}

impl State {
    fn after(self, text: &[u8]) -> Self {
        text.iter().fold(self, |state, byte| match (state, byte) {
            (Self::Outside, b'"') => Self::Opened,
            (Self::Outside, _) | (Self::Opened | Self::InString, b'"') => Self::Outside,
            (Self::Opened | Self::InString, b'\\') => Self::AfterBackslash,
            _ => Self::InString,
        })
    }
}

pub fn join(pieces: &[Piece], interpolate_strings: bool, output: &mut Output) -> Result<(), String> {
    let mut state = State::Outside;
    let mut rest = pieces;
    while let [piece, after @ ..] = rest {
        rest = after;
        match (piece, state) {
            (Piece::Text(text), _) => {
                state = state.after(text.as_bytes());
                output.text(text.as_bytes())?;
            }
            (Piece::Value(value), _) if value.data.form() == Form::Raw => {
                state = state.after(&value.data.text());
                output.value(value, &value.data.text())?;
            }
            (Piece::Value(value), State::Outside) => output.value(value, &value.data.json())?,
            (Piece::Value(_), State::AfterBackslash) => {
                return Err("an action follows a backslash in a JSON string".to_owned());
            }
            (Piece::Value(value), _) => {
                match closing_text(rest).filter(|_| interpolate_strings && state == State::Opened) {
                    Some(text) => {
                        output.bytes.pop();
                        output.value(value, &value.data.json())?;
                        output.text(text.as_bytes())?;
                        state = State::Outside.after(text.as_bytes());
                        rest = &rest[1..];
                    }
                    None => {
                        let quoted = quote(&value.data.text());
                        output.value(value, &quoted[1..quoted.len() - 1])?;
                        state = State::InString;
                    }
                }
            }
        }
    }
    crate::event::json::check_syntax(&output.bytes).map_err(|cause| format!("the rendered body is {cause}"))
}

/// The text after the closing quote, if the string ends here and is not an object's key.
fn closing_text<'t>(rest: &[Piece<'t, '_>]) -> Option<&'t str> {
    let Piece::Text(text) = rest.first()? else { return None };
    text.strip_prefix('"').filter(|after| !after.trim_start().starts_with(':'))
}
