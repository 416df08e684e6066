//! What a template has rendered so far.

use std::ops::Range;

use crate::template::value::Value;

/// Rendered bytes, and which of them are secret.
#[derive(Debug, Default)]
pub struct Output {
    pub bytes: Vec<u8>,
    pub secret_ranges: Vec<Range<usize>>,
    /// The secret values before they were escaped, since a receiver may echo them decoded.
    pub secret_values: Vec<Vec<u8>>,
    /// The boundary that a multipart body was given.
    pub boundary: Option<String>,
    limit: usize,
}

impl Output {
    pub(super) fn within(limit: usize) -> Self {
        Self { limit, ..Self::default() }
    }

    pub(super) fn text(&mut self, bytes: &[u8]) -> Result<(), String> {
        if self.bytes.len() + bytes.len() > self.limit {
            return Err(format!("the output is over {} KiB", self.limit >> 10));
        }
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    pub(super) fn value(&mut self, value: &Value, escaped: &[u8]) -> Result<(), String> {
        let start = self.bytes.len();
        self.text(escaped)?;
        if value.origin.secret {
            self.secret_ranges.push(start..self.bytes.len());
            self.secret_values.push(value.data.text().into_owned());
        }
        Ok(())
    }
}
