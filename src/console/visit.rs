//! One request, and what its page needs to know.

use std::sync::Arc;

use http::StatusCode;
use maud::Markup;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use super::remote::answers::Ask;
use super::remote::mirror::Freshness;
use super::remote::objects::Trigger;
use super::remote::rights::Right;
use super::rules::command::Command;
use super::rules::params::Params;
use super::state::Console;
use crate::api::{self, DeliveryQuerySpec, Question};
use crate::client::query::Unanswered;
use crate::cluster::{self, ApiError, Scope};

pub const READ_ONLY: &str = "The console was started with --read-only.";

pub struct Visit {
    pub console: Arc<Console>,
    /// Below the secret.
    pub path: String,
    pub query: Params,
    pub form: Params,
    /// Whether a page is updating itself.
    pub is_update: bool,
    /// As it was before anything was read.
    pub version: u64,
    troubles: Mutex<Vec<Trouble>>,
}

/// What keeps a page from showing all that there is.
#[derive(Clone, PartialEq)]
pub enum Trouble {
    Loading,
    ClusterAway(String),
    OperatorSilent(String),
}

pub enum Reply {
    Page(Markup),
    Redirect(String),
}

/// It is shown as a page of its own.
pub struct Failure {
    pub status: StatusCode,
    pub message: String,
}

pub type Handled = Result<Reply, Failure>;

impl Failure {
    pub fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status, message: message.to_string() }
    }
}

impl From<ApiError> for Failure {
    fn from(error: ApiError) -> Self {
        let status = error.code.filter(|code| [403, 404].contains(code)).and_then(|code| code.try_into().ok());
        Self::new(status.unwrap_or(StatusCode::BAD_GATEWAY), error.message)
    }
}

/// What the operator has said to a question.
pub enum Heard<T> {
    Answer(T),
    NothingYet,
    No(Unanswered),
}

impl<T> Heard<T> {
    pub fn answer(&self) -> Option<&T> {
        if let Self::Answer(answer) = self { Some(answer) } else { None }
    }
}

impl Visit {
    pub fn new(console: Arc<Console>, path: &str, query: Params, is_update: bool) -> Self {
        let version = *console.connection.version.borrow();
        Self {
            console,
            path: path.to_owned(),
            query,
            form: Params::default(),
            is_update,
            version,
            troubles: Mutex::default(),
        }
    }

    /// Parameters with no value are left out.
    pub fn link(&self, path: &str, params: &[(&str, &str)]) -> String {
        format!("/{}/{path}{}", self.console.secret, Params::default().with(params).to_query())
    }

    /// This page with other values. The notice of an action stays behind.
    pub fn here(&self, changes: &[(&str, &str)]) -> String {
        self.link(&self.path, &[]) + &self.query.with(&[("job", "")]).with(changes).to_query()
    }

    pub fn scope(&self) -> Result<Scope, Failure> {
        match self.query.get("ns").trim() {
            "" => Ok(Scope::All),
            name if api::is_dns_label(name) => Ok(Scope::Namespace(name.to_owned())),
            name => Err(Failure::new(StatusCode::BAD_REQUEST, format!("{name:?} is not a namespace's name."))),
        }
    }

    pub fn command(&self, words: &str) -> Command {
        Command::new(words, &self.console.settings.flags)
    }

    pub fn troubles(&self) -> Vec<Trouble> {
        self.troubles.lock().clone()
    }

    fn note(&self, trouble: Trouble) {
        let mut troubles = self.troubles.lock();
        if !troubles.iter().any(|known| std::mem::discriminant(known) == std::mem::discriminant(&trouble)) {
            troubles.push(trouble);
        }
    }

    pub fn note_freshness(&self, freshness: &Freshness) {
        match freshness {
            Freshness::Loading => self.note(Trouble::Loading),
            Freshness::Stale(cause) => self.note(Trouble::ClusterAway(cause.clone())),
            Freshness::Current | Freshness::Forbidden | Freshness::NotInstalled => {}
        }
    }

    /// Why an action is not offered, if it is not.
    pub async fn refusal(&self, right: Right, namespace: &str, name: &str) -> Option<String> {
        if self.console.settings.read_only {
            return Some(READ_ONLY.to_owned());
        }
        let (verb, resource) = right.words();
        let is_allowed = self.console.rights.has(right, namespace, name).await;
        (!is_allowed).then(|| format!("You may not {verb} {resource} in {namespace}."))
    }

    pub async fn require(&self, right: Right, namespace: &str, name: &str) -> Result<(), Failure> {
        self.refusal(right, namespace, name)
            .await
            .map_or(Ok(()), |cause| Err(Failure::new(StatusCode::FORBIDDEN, cause)))
    }

    pub async fn trigger(&self, namespace: &str, name: &str) -> Result<Arc<Trigger>, Failure> {
        let listing = self.console.triggers.list(&Scope::Namespace(namespace.to_owned())).await;
        if let Some(found) = listing.items.into_iter().find(|trigger| trigger.name() == name) {
            self.note_freshness(&listing.freshness);
            return Ok(found);
        }
        // It may be too new for the watch, or the only one that the user may read.
        self.fresh_trigger(namespace, name).await.map(Arc::new)
    }

    pub async fn fresh_trigger(&self, namespace: &str, name: &str) -> Result<Trigger, Failure> {
        let api = kube::Api::namespaced(self.console.connection.client().await, namespace);
        let missing = || Failure::new(StatusCode::NOT_FOUND, format!("Namespace {namespace} has no trigger {name}."));
        cluster::call(api.get_opt(name)).await?.ok_or_else(missing)
    }

    pub async fn ask<T: DeserializeOwned>(&self, ask: Ask<'_>) -> Heard<T> {
        let unreadable = |_| Heard::No(Unanswered::Failed("the operator's answer cannot be read".to_owned()));
        match self.console.answers.get(ask, self.is_update).await {
            Some(Ok(answer)) => T::deserialize(&*answer).map_or_else(unreadable, Heard::Answer),
            Some(Err(cause)) => {
                if let Unanswered::Silence(namespace) = &cause {
                    self.note(Trouble::OperatorSilent(namespace.clone()));
                }
                Heard::No(cause)
            }
            None => Heard::NothingYet,
        }
    }

    pub async fn ask_about<T: DeserializeOwned>(&self, trigger: &Trigger, spec: DeliveryQuerySpec) -> Heard<T> {
        self.ask(Ask { namespace: trigger.place(), spec, stamp: trigger.stamp(), pace: Default::default() }).await
    }

    /// For a page that has no other question. This one does not touch the store.
    pub async fn look_for_operator(&self, namespace: &str) {
        let spec = DeliveryQuerySpec { ask: Question::Counts, ..DeliveryQuerySpec::default() };
        self.ask::<serde::de::IgnoredAny>(Ask { namespace, spec, stamp: "", pace: Default::default() }).await;
    }
}
