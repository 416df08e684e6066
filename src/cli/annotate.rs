//! Making a request with an annotation, and waiting for its outcome in the status.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use kube::api::{ApiResource, DynamicObject, Patch};
use kube::{Api, Client, Resource};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::output::{self, Output};
use crate::api::{self, RequestOutcome, RequestStatus};
use crate::cluster::{self, ApiError};

#[derive(Clone, Copy, clap::Args)]
pub struct Waiting {
    /// Stop waiting when there has been no progress for this long. The request goes on
    #[arg(long, default_value = "60s", value_parser = api::duration::parse, value_name = "DURATION")]
    pub timeout: Duration,
    #[command(flatten)]
    pub output: Output,
}

#[derive(Clone, Serialize)]
pub struct Report {
    pub namespace: String,
    pub name: String,
    #[serde(flatten)]
    pub status: RequestStatus,
}

pub struct Target {
    api: Api<DynamicObject>,
    pub namespace: String,
    pub name: String,
}

pub fn new_value() -> String {
    format!("{}-{:04x}", crate::clock::format(crate::clock::now()), rand::random::<u16>())
}

impl Target {
    pub fn new<K: Resource<DynamicType = ()>>(client: &Client, namespace: &str, name: &str) -> Self {
        // Names can be piped in from `kubectl get -o name`.
        let name = name.rsplit('/').next().unwrap_or(name).to_owned();
        Self {
            api: Api::namespaced_with(client.clone(), namespace, &ApiResource::erase::<K>(&())),
            namespace: namespace.to_owned(),
            name,
        }
    }

    /// Makes the request. `also` are further annotations to set, or with `None` to remove. An error is a failed outcome.
    pub async fn request(
        &self,
        request: &str,
        value: &str,
        also: &[(&str, Option<String>)],
        timeout: Duration,
        progress: bool,
    ) -> Report {
        let mut annotations: BTreeMap<_, _> =
            also.iter().map(|(name, value)| (api::annotation(name), value.as_deref())).collect();
        annotations.insert(api::annotation(request), Some(value));
        let patch = Patch::Merge(json!({"metadata": {"annotations": annotations}}));
        let ended = async {
            cluster::call(self.api.patch(&self.name, &Default::default(), &patch)).await?;
            self.wait(request, value, timeout, progress).await
        };
        let status =
            ended.await.unwrap_or_else(|error| RequestStatus::new(value, RequestOutcome::Failed, error.message));
        Report { namespace: self.namespace.clone(), name: self.name.clone(), status }
    }

    async fn wait(
        &self,
        request: &str,
        value: &str,
        timeout: Duration,
        progress: bool,
    ) -> Result<RequestStatus, ApiError> {
        let mut last =
            RequestStatus::new(value, RequestOutcome::InProgress, "the operator has not answered: is it running?");
        let (mut since, mut pause) = (Instant::now(), Duration::from_millis(20));
        while since.elapsed() < timeout {
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(Duration::from_millis(400));
            let object = cluster::call(self.api.get(&self.name)).await?;
            let status = &object.data["status"];
            let shown =
                RequestStatus::deserialize(&status["requests"][request]).ok().filter(|shown| shown.value == value);
            let annotated = kube::ResourceExt::annotations(&object).get(&api::annotation(request));
            match shown {
                Some(shown) if shown.outcome != RequestOutcome::InProgress => return Ok(shown),
                Some(shown) if shown != last => {
                    if progress {
                        eprintln!("{}: {} so far", self.name, shown.message);
                    }
                    (last, since) = (shown, Instant::now());
                }
                Some(shown) => {
                    if let Some(obstacle) = obstacle(&object.data) {
                        return Ok(RequestStatus {
                            message: format!("{}, and waits: {obstacle}", shown.message),
                            ..shown
                        });
                    }
                }
                None if annotated.is_none_or(|annotated| annotated != value) => {
                    return Ok(RequestStatus::new(
                        value,
                        RequestOutcome::Failed,
                        "a later request has taken its place",
                    ));
                }
                None => {}
            }
        }
        Ok(RequestStatus { message: format!("{} (stopped waiting; the request goes on)", last.message), ..last })
    }
}

/// Why a trigger sends nothing, if waiting cannot help.
fn obstacle(trigger: &Value) -> Option<String> {
    if trigger["spec"]["suspend"] == true {
        return Some("the trigger is suspended".to_owned());
    }
    let not_ready = trigger["status"]["conditions"]
        .as_array()?
        .iter()
        .find(|condition| condition["type"] == "Ready" && condition["status"] == "False")?;
    Some(format!("the trigger is not Ready: {}", not_ready["message"].as_str()?))
}

/// Prints the outcomes. Returns whether all succeeded.
pub fn print(reports: &[Report], output: Output) -> anyhow::Result<bool> {
    let row = |report: &Report| {
        [
            report.namespace.clone(),
            report.name.clone(),
            format!("{:?}", report.status.outcome),
            report.status.message.clone(),
        ]
    };
    output.print(&json!({"items": reports}), || match reports {
        [] => "No pending dead letters found.\n".to_owned(),
        _ => output::table(["NAMESPACE", "NAME", "OUTCOME", "MESSAGE"], reports.iter().map(row)),
    })?;
    Ok(reports.iter().all(|report| report.status.outcome == RequestOutcome::Succeeded))
}
