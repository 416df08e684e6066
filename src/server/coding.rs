//! `Content-Encoding`.

use std::io::Read;

use bytes::Bytes;
use flate2::bufread::MultiGzDecoder;
use http::{HeaderMap, StatusCode, header};

use super::body::{ReadError, Share};
use super::reply::Refusal;

const STEP_BYTES: usize = 64 << 10;

/// Whether the body is in gzip. Any other coding is refused.
pub fn is_gzip(headers: &HeaderMap) -> Result<bool, Refusal> {
    let all = headers.get_all(header::CONTENT_ENCODING).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
    let all = Vec::from_iter(all).join(",").to_ascii_lowercase();
    match Vec::from_iter(all.split(',').map(str::trim).filter(|coding| !["", "identity"].contains(coding)))[..] {
        [] => Ok(false),
        ["gzip" | "x-gzip"] => Ok(true),
        _ => {
            let cause =
                format!("Content-Encoding {} is not supported: send gzip, or none", crate::text::clip(&all, 64));
            Err(Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, cause))
        }
    }
}

/// What comes out is held to the limits of a body that came so.
pub async fn gunzip(packed: &[u8], limit: usize, share: &mut Share<'_>) -> Result<Bytes, ReadError> {
    let (mut decoder, mut bytes) = (MultiGzDecoder::new(packed), Vec::new());
    loop {
        let read = (&mut decoder).take(STEP_BYTES as u64).read_to_end(&mut bytes);
        let read = read.map_err(|error| {
            ReadError::Other(Refusal::new(StatusCode::BAD_REQUEST, format!("the body is not gzip: {error}")))
        })?;
        if bytes.len() > limit {
            return Err(ReadError::TooLarge);
        }
        // The packed body goes in a moment, so the larger of the two counts.
        share.grow_to(packed.len().max(bytes.len()))?;
        if read < STEP_BYTES {
            return Ok(bytes.into_boxed_slice().into());
        }
        tokio::task::yield_now().await;
    }
}
