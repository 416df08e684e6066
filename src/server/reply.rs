//! Answers, and refusals as RFC 9457 problem documents.

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, StatusCode, header};
use http_body_util::Full;

use crate::store::StoreError;

pub type Reply = http::Response<Full<Bytes>>;

pub fn with_type(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut reply = Reply::new(Full::new(body.into()));
    *reply.status_mut() = status;
    reply.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    reply
}

pub fn ok() -> Reply {
    with_type(StatusCode::OK, "text/plain", "ok\n")
}

pub fn json(status: StatusCode, value: &impl serde::Serialize) -> Reply {
    with_type(status, "application/json", line(value))
}

fn line(value: &impl serde::Serialize) -> Vec<u8> {
    let mut line = serde_json::to_vec(value).unwrap_or_default();
    line.push(b'\n');
    line
}

#[derive(Clone, Debug)]
pub struct Refusal {
    pub status: StatusCode,
    detail: String,
    header: Option<(HeaderName, &'static str)>,
}

impl Refusal {
    pub fn new(status: StatusCode, detail: impl ToString) -> Self {
        let header = match status {
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => Some((header::RETRY_AFTER, "2")),
            _ => None,
        };
        Self { status, detail: detail.to_string(), header }
    }

    pub fn unavailable(detail: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, detail)
    }

    pub fn method_not_allowed(allowed: &Method) -> Self {
        let header = Some((header::ALLOW, if allowed == Method::POST { "POST" } else { "GET, HEAD" }));
        Self { header, ..Self::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route takes {allowed}")) }
    }

    pub fn into_reply(self) -> Reply {
        let document = serde_json::json!({
            "type": "about:blank", "title": self.status.canonical_reason(), "status": self.status.as_u16(), "detail": self.detail,
        });
        let mut reply = with_type(self.status, "application/problem+json", line(&document));
        reply.headers_mut().extend(self.header.map(|(name, value)| (name, HeaderValue::from_static(value))));
        reply
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Full(detail) => Self::new(StatusCode::TOO_MANY_REQUESTS, detail),
            StoreError::TooLarge(detail) => Self::new(StatusCode::PAYLOAD_TOO_LARGE, detail),
            StoreError::NoSpace => {
                Self::unavailable("the store is out of space, and takes events again once it has drained")
            }
            StoreError::Stale(_) => Self::unavailable(error),
            StoreError::NoQueue => Self::unavailable("a trigger has just been deleted: try again"),
            // The cause is in the operator's log. It can name hosts and users, which are no caller's business.
            _ => Self::unavailable("the store is down or out of space"),
        }
    }
}
