//! Small tools for talking to the API server.

pub mod watch;

use std::time::Duration;

use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::authorization::v1::{SubjectAccessReview, SubjectAccessReviewSpec};
use k8s_openapi::api::core::v1::Namespace;
use kube::{Api, Client, Resource};

/// The API server ends each watch after this long, so a connection that stays silent for longer is known to be dead.
pub const WATCH_SECONDS: u32 = 25;
pub const SILENCE_LIMIT: Duration = Duration::from_secs(30);
pub const CALL_LIMIT: Duration = Duration::from_secs(10);

/// One namespace, or all.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Scope {
    All,
    Namespace(String),
}

impl Scope {
    pub fn namespace(&self) -> Option<&str> {
        if let Self::Namespace(name) = self { Some(name) } else { None }
    }

    pub fn contains(&self, namespace: &str) -> bool {
        self.namespace().is_none_or(|own| own == namespace)
    }

    pub fn api<K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>>(&self, client: &Client) -> Api<K> {
        self.namespace().map_or_else(|| Api::all(client.clone()), |name| Api::namespaced(client.clone(), name))
    }
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct ApiError {
    /// `None` if the API server did not answer.
    pub code: Option<u16>,
    pub message: String,
}

impl From<kube::Error> for ApiError {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => Self { code: Some(status.code), message: status.message },
            // The parser's message can quote the object, which may be a Secret.
            kube::Error::SerdeError(_) => {
                Self { code: None, message: "the API server's answer cannot be read".to_owned() }
            }
            other => Self {
                code: None,
                message: format!("the API server cannot be reached: {}", crate::text::causes(&other)),
            },
        }
    }
}

/// Makes a call with a deadline. The client by itself retries some errors for minutes.
pub fn call<T>(request: impl Future<Output = kube::Result<T>>) -> impl Future<Output = Result<T, ApiError>> {
    call_within(CALL_LIMIT, request)
}

/// The request is boxed at once: it is kilobytes, and would otherwise be part of every task that may ever make it.
pub fn call_within<T>(
    limit: Duration,
    request: impl Future<Output = kube::Result<T>>,
) -> impl Future<Output = Result<T, ApiError>> {
    let request = Box::pin(request);
    async move {
        let silent =
            |_| ApiError { code: None, message: format!("the API server did not answer within {} s", limit.as_secs()) };
        Ok(tokio::time::timeout(limit, request).await.map_err(silent)??)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Presence {
    Live { uid: String },
    Terminating { uid: String },
    Absent,
}

pub async fn namespace(client: &Client, name: &str) -> Result<Presence, ApiError> {
    let Some(found) = call(Api::<Namespace>::all(client.clone()).get_opt(name)).await? else {
        return Ok(Presence::Absent);
    };
    let uid = found.metadata.uid.unwrap_or_default();
    Ok(if found.metadata.deletion_timestamp.is_some() { Presence::Terminating { uid } } else { Presence::Live { uid } })
}

/// A live namespace's UID. One that is being deleted counts as gone.
pub async fn namespace_uid(client: &Client, name: &str) -> Result<Option<String>, ApiError> {
    Ok(if let Presence::Live { uid } = namespace(client, name).await? { Some(uid) } else { None })
}

/// The UID of the trigger that has this name now.
pub async fn trigger_uid(client: &Client, namespace: &str, name: &str) -> Result<Option<String>, ApiError> {
    let trigger =
        call(Api::<crate::api::WebhookTrigger>::namespaced(client.clone(), namespace).get_metadata_opt(name)).await?;
    Ok(trigger.and_then(|trigger| trigger.metadata.uid))
}

/// Whether a kind's CRD is gone or going. Discovery tells that to anyone: the kind can no longer be created.
pub async fn is_being_removed<K: Resource<DynamicType = ()>>(client: &Client) -> Result<bool, ApiError> {
    match call(client.list_api_group_resources(&K::api_version(&()))).await {
        Ok(list) => {
            let found = list.resources.iter().find(|resource| resource.name == K::plural(&()));
            Ok(found.is_none_or(|resource| !resource.verbs.iter().any(|verb| verb == "create")))
        }
        Err(ApiError { code: Some(404), .. }) => Ok(true),
        Err(error) => Err(error),
    }
}

/// An authorizer that could not be asked is an error, and not a no.
pub async fn is_allowed(client: &Client, spec: SubjectAccessReviewSpec) -> Result<bool, ApiError> {
    let review = SubjectAccessReview { spec, ..SubjectAccessReview::default() };
    let status = call(Api::all(client.clone()).create(&Default::default(), &review)).await?.status.unwrap_or_default();
    match status.evaluation_error.filter(|cause| !status.allowed && !cause.is_empty()) {
        Some(cause) => Err(ApiError { code: Some(500), message: format!("an authorizer cannot be asked: {cause}") }),
        None => Ok(status.allowed),
    }
}
