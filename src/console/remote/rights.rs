//! What the user may do. This only decides what is offered: the API server judges each call.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::api::authorization::v1::{ResourceAttributes, SelfSubjectAccessReview, SelfSubjectAccessReviewSpec};
use kube::Api;
use parking_lot::Mutex;

use super::connection::Connection;
use crate::api::GROUP;
use crate::cluster;

const TRUST_FOR: Duration = Duration::from_secs(30);
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Right {
    ListTriggers,
    CreateTrigger,
    EditTrigger,
    DeleteTrigger,
    EditLetter,
    ReadSecret,
}

impl Right {
    /// The verb and the resource.
    pub fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::ListTriggers => ("list", "webhooktriggers"),
            Self::CreateTrigger => ("create", "webhooktriggers"),
            Self::EditTrigger => ("patch", "webhooktriggers"),
            Self::DeleteTrigger => ("delete", "webhooktriggers"),
            Self::EditLetter => ("patch", "faileddeliveries"),
            Self::ReadSecret => ("get", "secrets"),
        }
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Question {
    right: Right,
    namespace: String,
    name: String,
}

pub struct Rights {
    connection: Arc<Connection>,
    known: Mutex<HashMap<Question, (bool, Instant)>>,
}

impl Rights {
    pub fn new(connection: Arc<Connection>) -> Self {
        Self { connection, known: Mutex::default() }
    }

    /// An empty namespace or name stands for all. What cannot be asked is not refused.
    pub async fn has(&self, right: Right, namespace: &str, name: &str) -> bool {
        if !name.is_empty() && self.ask(right, namespace, "").await {
            return true;
        }
        self.ask(right, namespace, name).await
    }

    async fn ask(&self, right: Right, namespace: &str, name: &str) -> bool {
        let question = Question { right, namespace: namespace.to_owned(), name: name.to_owned() };
        if let Some((allowed, _)) = self.known.lock().get(&question).filter(|(_, at)| at.elapsed() < TRUST_FOR) {
            return *allowed;
        }
        let (verb, resource) = right.words();
        let attributes = ResourceAttributes {
            group: Some(if right == Right::ReadSecret { "" } else { GROUP }.to_owned()),
            verb: Some(verb.to_owned()),
            resource: Some(resource.to_owned()),
            namespace: Some(namespace.to_owned()),
            name: Some(name.to_owned()),
            ..ResourceAttributes::default()
        };
        let spec = SelfSubjectAccessReviewSpec { resource_attributes: Some(attributes), ..Default::default() };
        let (api, review) =
            (Api::all(self.connection.client().await), SelfSubjectAccessReview { spec, ..Default::default() });
        let status =
            cluster::call_within(PATIENCE, api.create(&Default::default(), &review)).await.map(|review| review.status);
        let allowed = status.ok().flatten().is_none_or(|status| status.allowed);
        let mut known = self.known.lock();
        known.retain(|_, (_, at)| at.elapsed() < TRUST_FOR);
        known.insert(question, (allowed, Instant::now()));
        allowed
    }
}
