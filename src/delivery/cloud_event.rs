//! What `cloudEvents` makes of a request.

use std::ops::Range;

use bytes::Bytes;
use http::HeaderName;

use crate::api::CloudEventsMode;
use crate::event::{Event, Spelling, encode};

pub struct CloudEvent {
    pub body: Bytes,
    pub content_type: String,
    /// A trigger's own headers take the place of these.
    pub headers: Vec<(HeaderName, String)>,
    data: Range<usize>,
}

impl CloudEvent {
    /// `rendered` is the data that replaces the event's, with its type.
    pub fn new(mode: CloudEventsMode, event: &Event, rendered: Option<(Bytes, String)>) -> Result<Self, String> {
        if mode == CloudEventsMode::Binary {
            let (body, content_type) = rendered.unwrap_or_else(|| encode::own_body(event));
            return Ok(Self { data: 0..body.len(), body, content_type, headers: encode::headers(event)? });
        }
        let (body, data) = match rendered {
            Some((data, content_type)) => {
                let spelling = Spelling { unquoted: event.spelling.unquoted.clone(), ..Spelling::default() };
                encode::envelope(&Event { data, content_type: Some(content_type), spelling, ..event.clone() })?
            }
            None => encode::envelope(event)?,
        };
        Ok(Self { body, content_type: encode::STRUCTURED.to_owned(), headers: Vec::new(), data })
    }

    /// Makes places in the data places in the body. Where the data is encoded, any of them becomes all of it.
    pub fn move_ranges(&self, data: &[u8], ranges: &mut Vec<Range<usize>>) {
        let is_as_it_was = self.body[self.data.clone()] == *data;
        for range in ranges.iter_mut() {
            *range = if is_as_it_was {
                range.start + self.data.start..range.end + self.data.start
            } else {
                self.data.clone()
            };
        }
        ranges.dedup();
    }
}
