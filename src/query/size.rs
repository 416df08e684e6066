//! Keeping an answer within what an object in the cluster should hold.

use serde::Serialize;

use crate::store::AttemptRecord;
use crate::text::clip;

/// This leaves room for the rest of the object within 256 KiB.
pub const MAX_ANSWER_BYTES: usize = 248 << 10;

/// The bytes of its JSON as Go writes that, with six for each of a few characters.
pub fn size_in_cluster(value: &impl Serialize) -> usize {
    let json = serde_json::to_string(value).unwrap_or_default();
    json.len() + 5 * json.matches(['<', '>', '&', '\u{2028}', '\u{2029}']).count()
}

/// Cuts the URL and the headers of a record that is too large. Its bodies alone always fit.
pub fn shrink(record: &mut AttemptRecord, max_bytes: usize) {
    for keep in [2048, 256] {
        if size_in_cluster(record) < max_bytes {
            return;
        }
        let cut = |text: &str| if text.len() > keep { format!("{}…", clip(text, keep)) } else { text.to_owned() };
        if let Some(request) = &mut record.request {
            request.url = cut(&request.url);
            for (_, value) in &mut request.headers {
                *value = cut(&String::from_utf8_lossy(value)).into();
            }
        }
    }
}
