//! `POST /v1/namespaces/{namespace}/events`.

use http::StatusCode;

use super::auth::Caller;
use super::body::{Body, BodyBudget, ReadError};
use super::coding;
use super::reply::{self, Refusal, Reply};
use crate::event::decode::{DecodeError, Mode, decode};
use crate::source::posted::{Intake, IntakeError};

pub async fn post(
    intake: &Intake,
    budget: &BodyBudget,
    caller: &Caller,
    namespace: &str,
    head: &http::request::Parts,
    body: &mut Body,
) -> Result<Reply, Refusal> {
    let (mode, is_gzip) = (Mode::of(&head.headers)?, coding::is_gzip(&head.headers)?);
    // The share is held until the events are stored.
    let mut share = budget.share(namespace);
    let refusal = |error| match error {
        ReadError::TooLarge => mode.too_large().into(),
        ReadError::Other(refusal) => refusal,
    };
    // What cannot be packed grows a little.
    let limit = mode.body_limit() + if is_gzip { mode.body_limit() / 100 } else { 0 };
    let mut bytes = body.read(limit, &mut share).await.map_err(refusal)?;
    if is_gzip && !bytes.is_empty() {
        bytes = Box::pin(coding::gunzip(&bytes, mode.body_limit(), &mut share)).await.map_err(refusal)?;
    }
    let posted = decode(&head.headers, head.uri.query().unwrap_or_default(), &bytes, caller.name())?;
    drop(bytes);
    Ok(reply::json(StatusCode::ACCEPTED, &intake.accept(namespace, posted).await?))
}

impl From<DecodeError> for Refusal {
    fn from(error: DecodeError) -> Self {
        let status = match error {
            DecodeError::Malformed(_) => StatusCode::BAD_REQUEST,
            DecodeError::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            DecodeError::UnsupportedMedia(_) => StatusCode::UNSUPPORTED_MEDIA_TYPE,
        };
        Self::new(status, error)
    }
}

impl From<IntakeError> for Refusal {
    fn from(error: IntakeError) -> Self {
        match error {
            IntakeError::NoNamespace => Self::new(StatusCode::NOT_FOUND, error),
            IntakeError::TooManyDeliveries => Self::new(StatusCode::PAYLOAD_TOO_LARGE, error),
            IntakeError::Store(error) => error.into(),
            IntakeError::Api(_) => Self::unavailable("the Kubernetes API server does not answer"),
        }
    }
}
