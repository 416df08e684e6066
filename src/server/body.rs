//! Reading request bodies within limits of size, time and memory.

use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use parking_lot::Mutex;

use super::reply::Refusal;

const READ_LIMIT: Duration = Duration::from_secs(30);
const DRAIN_LIMIT: Duration = Duration::from_secs(5);
const DRAIN_BYTES: u64 = 64 << 20;
/// A body up to this size is always taken. The cap on connections bounds the sum of those.
const SMALL_BYTES: usize = 16 << 10;
const TOTAL_BYTES: usize = 32 << 20;
const NAMESPACE_BYTES: usize = 24 << 20;

pub struct Body {
    incoming: Incoming,
    /// The caller waits for our word before it sends.
    awaits_continue: bool,
}

pub enum ReadError {
    TooLarge,
    Other(Refusal),
}

impl Body {
    pub fn new(incoming: Incoming, headers: &HeaderMap) -> Self {
        Self { incoming, awaits_continue: headers.contains_key(header::EXPECT) }
    }

    pub async fn read(&mut self, limit: usize, share: &mut Share<'_>) -> Result<Bytes, ReadError> {
        if self.incoming.size_hint().lower() > limit as u64 {
            return Err(ReadError::TooLarge);
        }
        self.awaits_continue = false;
        let refuse = |status, detail: &str| ReadError::Other(Refusal::new(status, detail));
        let reading = async {
            // Copying frees the connection's buffer for the next request, which a slice of it would pin.
            let mut bytes = Vec::with_capacity((self.incoming.size_hint().lower() as usize).min(SMALL_BYTES));
            while let Some(frame) = self.incoming.frame().await {
                let frame = frame.map_err(|_| refuse(StatusCode::BAD_REQUEST, "the body was cut off"))?;
                let Some(data) = frame.data_ref() else { continue };
                if bytes.len() + data.len() > limit {
                    return Err(ReadError::TooLarge);
                }
                share.grow_to(bytes.len() + data.len())?;
                bytes.extend_from_slice(data);
                if self.incoming.is_end_stream() {
                    break;
                }
            }
            Ok(bytes.into_boxed_slice().into())
        };
        tokio::time::timeout(READ_LIMIT, reading)
            .await
            .unwrap_or_else(|_| Err(refuse(StatusCode::REQUEST_TIMEOUT, "the body did not arrive within 30 s")))
    }

    /// Reads and drops the rest. A caller that is still sending would otherwise see a broken pipe, not our answer.
    pub async fn drain(&mut self) {
        if self.awaits_continue || self.incoming.is_end_stream() || self.incoming.size_hint().lower() > DRAIN_BYTES {
            return;
        }
        let draining = async {
            let mut drained = 0;
            while let (Some(Ok(frame)), ..DRAIN_BYTES) = (self.incoming.frame().await, drained) {
                drained += frame.data_ref().map_or(0, |data| data.len() as u64);
            }
        };
        let _ = tokio::time::timeout(DRAIN_LIMIT, draining).await;
    }
}

/// The bytes of large bodies in memory, by namespace. They are counted as they arrive, so a caller that announces much
/// and sends little holds nothing.
#[derive(Default)]
pub struct BodyBudget(Mutex<HashMap<String, usize>>);

pub struct Share<'a> {
    budget: &'a BodyBudget,
    namespace: &'a str,
    bytes: usize,
}

impl BodyBudget {
    pub fn share<'a>(&'a self, namespace: &'a str) -> Share<'a> {
        Share { budget: self, namespace, bytes: 0 }
    }
}

impl Share<'_> {
    pub fn grow_to(&mut self, bytes: usize) -> Result<(), ReadError> {
        if bytes <= SMALL_BYTES {
            return Ok(());
        }
        let mut used = self.budget.0.lock();
        let more = bytes - self.bytes;
        let fits = used.values().sum::<usize>() + more <= TOTAL_BYTES
            && used.get(self.namespace).unwrap_or(&0) + more <= NAMESPACE_BYTES;
        if !fits {
            let cause = "too many large bodies are being received at once";
            return Err(ReadError::Other(Refusal::new(StatusCode::TOO_MANY_REQUESTS, cause)));
        }
        *used.entry(self.namespace.to_owned()).or_default() += more;
        self.bytes = bytes;
        Ok(())
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        if self.bytes > 0 {
            self.budget.0.lock().retain(|namespace, used| {
                *used -= if namespace == self.namespace { self.bytes } else { 0 };
                *used > 0
            });
        }
    }
}
