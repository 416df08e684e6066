//! The three kinds, as Kubernetes stores them, and the names that users type.
//!
//! Field comments here become the CRDs' descriptions, `kubectl explain` and docs/reference.md.

pub mod crds;
pub mod duration;
mod failed_delivery;
mod query;
pub mod reference;
mod requests;
mod trigger;
mod trigger_status;

pub use failed_delivery::*;
pub use query::*;
pub use requests::*;
pub use trigger::*;
pub use trigger_status::*;

pub const GROUP: &str = "hookyard.dev";
/// The audience of a caller's ServiceAccount token.
pub const AUDIENCE: &str = "hookyard";
/// How the operator signs its Kubernetes Events.
pub const REPORTER: &str = "hookyard.dev/operator";

/// A trigger may use a Secret only if this label is `"true"`.
pub const USABLE_LABEL: &str = "hookyard.dev/usable";
pub const TRIGGER_LABEL: &str = "hookyard.dev/trigger";
pub const MANAGED_BY_LABEL: &str = "app.kubernetes.io/managed-by";
pub const MANAGER: &str = "hookyard";

pub const SIGNING_KEY: &str = "SIGNING_SECRET";
pub const PREVIOUS_SIGNING_KEY: &str = "PREVIOUS_SIGNING_SECRET";
pub const ENDPOINT_ID_KEY: &str = "ENDPOINT_ID";
pub const CLIENT_ID_KEY: &str = "CLIENT_ID";
pub const CLIENT_SECRET_KEY: &str = "CLIENT_SECRET";
/// On a signing Secret: the instant at which the previous key stops co-signing.
pub const PREVIOUS_UNTIL_ANNOTATION: &str = "hookyard.dev/previous-key-until";

/// Whether `name` can be a namespace's name.
pub fn is_dns_label(name: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    (1..=63).contains(&name.len()) && name.bytes().all(allowed) && !name.starts_with('-') && !name.ends_with('-')
}

/// A trigger's path in the API server, which is the `source` of the events that it makes itself.
pub fn trigger_path(namespace: &str, name: &str) -> String {
    format!("/apis/{GROUP}/v1alpha1/namespaces/{namespace}/webhooktriggers/{name}")
}
