//! Actions: proposed, under way, and done. They go on when their page is left.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use kube::Api;
use kube::api::{DeleteParams, Patch, Preconditions};
use parking_lot::Mutex;
use serde_json::json;

use super::remote::connection::Connection;
use super::remote::objects::Trigger;
use crate::api::{FailedDelivery, RequestOutcome, RequestStatus, WebhookTrigger};
use crate::client::request::Target;
use crate::cluster;

const MOST_KEPT: usize = 100;
const STEPS_AT_ONCE: usize = 16;
/// With no progress.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Clone)]
pub struct Step {
    pub namespace: String,
    pub name: String,
    pub work: Work,
}

#[derive(Clone)]
pub enum Work {
    /// A request to a trigger. `also` are further annotations.
    Request {
        name: &'static str,
        value: String,
        also: Vec<(&'static str, Option<String>)>,
    },
    /// A request to a FailedDelivery.
    LetterRequest {
        name: &'static str,
        value: String,
    },
    SetSuspended(bool),
    Delete {
        uid: Option<String>,
    },
}

#[derive(Clone, Default)]
pub struct Job {
    pub title: String,
    /// The commands that do the same.
    pub command: String,
    /// Set while it waits for a yes.
    pub proposal: Option<Proposal>,
    pub steps: Arc<[Step]>,
    /// What is known of each step, by its place.
    pub reports: BTreeMap<usize, RequestStatus>,
    pub ended: usize,
}

#[derive(Clone, Default)]
pub struct Proposal {
    pub explanation: String,
    /// How many dead letters of each trigger it covers.
    pub counts: Vec<(String, i64)>,
    pub is_destructive: bool,
    /// The pages that follow a no and a yes.
    pub back: String,
    pub then: String,
}

impl Job {
    pub fn count(&self, outcome: RequestOutcome) -> usize {
        self.reports.values().filter(|report| report.outcome == outcome).count()
    }

    pub fn has_ended(&self) -> bool {
        self.ended == self.steps.len()
    }
}

type Shared = Arc<Mutex<Job>>;

pub struct Jobs {
    connection: Arc<Connection>,
    /// With their ids, oldest first.
    recent: Mutex<VecDeque<(u64, Shared)>>,
}

impl Jobs {
    pub fn new(connection: Arc<Connection>) -> Self {
        Self { connection, recent: Mutex::default() }
    }

    /// Starts it, unless it is a proposal. Returns its id.
    pub fn add(&self, job: Job) -> String {
        let (starts, job, mut recent) = (job.proposal.is_none(), Arc::new(Mutex::new(job)), self.recent.lock());
        let id = recent.back().map_or(1, |(last, _)| last + 1);
        recent.push_back((id, job.clone()));
        if recent.len() > MOST_KEPT {
            recent.pop_front();
        }
        if starts {
            tokio::spawn(run(self.connection.clone(), job));
        }
        id.to_string()
    }

    fn find(&self, id: &str) -> Option<Shared> {
        self.recent.lock().iter().find(|(own, _)| id.parse() == Ok(*own)).map(|(_, job)| job.clone())
    }

    pub fn get(&self, id: &str) -> Option<Job> {
        self.find(id).map(|job| job.lock().clone())
    }

    /// A second yes starts nothing.
    pub fn confirm(&self, id: &str) -> Option<Proposal> {
        let job = self.find(id)?;
        let proposal = job.lock().proposal.take()?;
        tokio::spawn(run(self.connection.clone(), job));
        Some(proposal)
    }
}

async fn run(connection: Arc<Connection>, job: Shared) {
    let (steps, connection, job) = (job.lock().steps.to_vec(), &*connection, &job);
    let running =
        futures::stream::iter(steps).enumerate().for_each_concurrent(STEPS_AT_ONCE, |(at, step)| async move {
            let report = |status: &RequestStatus| {
                job.lock().reports.insert(at, status.clone());
                connection.changed();
            };
            let status = take(connection, &step, &report).await;
            let mut job = job.lock();
            job.reports.insert(at, status);
            job.ended += 1;
            drop(job);
            connection.changed();
        });
    running.await;
}

async fn take(connection: &Connection, step: &Step, report: &(dyn Fn(&RequestStatus) + Sync)) -> RequestStatus {
    let (client, Step { namespace, name: object, work }) = (connection.client().await, step);
    let triggers = Api::<Trigger>::namespaced(client.clone(), namespace);
    let done = match work {
        Work::Request { name, value, also } => {
            let target = Target::new::<WebhookTrigger>(&client, namespace, object);
            return target.request(name, value, also, PATIENCE, report).await.status;
        }
        Work::LetterRequest { name, value } => {
            let target = Target::new::<FailedDelivery>(&client, namespace, object);
            return target.request(name, value, &[], PATIENCE, report).await.status;
        }
        Work::SetSuspended(suspended) => {
            let patch = Patch::Merge(json!({"spec": {"suspend": suspended.then_some(true)}}));
            let said = if *suspended { "events are kept, and nothing is sent" } else { "what was kept is sent now" };
            cluster::call(triggers.patch(object, &Default::default(), &patch)).await.map(|_| said)
        }
        Work::Delete { uid } => {
            let own = DeleteParams::default().preconditions(Preconditions { uid: uid.clone(), resource_version: None });
            cluster::call(triggers.delete(object, &own)).await.map(|_| "deleted")
        }
    };
    match done {
        Ok(message) => RequestStatus::new("", RequestOutcome::Succeeded, message),
        Err(error) => RequestStatus::new("", RequestOutcome::Failed, error.message),
    }
}
