//! Making a request with an annotation, and waiting for its outcome in the status.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use kube::api::{ApiResource, DynamicObject, Patch};
use kube::{Api, Client, Resource};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::api::{self, RequestOutcome, RequestStatus};
use crate::clock::{self, Micros, SECOND};
use crate::cluster::{self, ApiError};

#[derive(Clone, Serialize)]
pub struct Report {
    pub namespace: String,
    pub name: String,
    #[serde(flatten)]
    pub status: RequestStatus,
}

#[derive(Clone)]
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
        progress: &(dyn Fn(&RequestStatus) + Sync),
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
        progress: &(dyn Fn(&RequestStatus) + Sync),
    ) -> Result<RequestStatus, ApiError> {
        let mut last =
            RequestStatus::new(value, RequestOutcome::InProgress, "the operator has not answered: is it running?");
        let (mut since, mut pause) = (Instant::now(), Duration::from_millis(20));
        while since.elapsed() < timeout {
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(Duration::from_millis(400));
            let object = cluster::call(self.api.get(&self.name)).await?;
            let status = &object.data["status"];
            let shown = RequestStatus::deserialize(&status["requests"][request])
                .ok()
                .filter(|shown| shown.value == api::echoed(value));
            let annotated = kube::ResourceExt::annotations(&object).get(&api::annotation(request));
            match shown {
                Some(shown) if shown.outcome != RequestOutcome::InProgress => return Ok(shown),
                Some(shown) if shown != last => {
                    progress(&shown);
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

/// This machine's time, unless the cluster's clock shows it to be wrong. That one is known only to the second.
pub async fn present(client: &Client) -> anyhow::Result<Micros> {
    let asked = clock::now();
    let answer = cluster::call(client.send(http::Request::get("/version").body(Vec::new().into())?)).await?;
    let date = answer.headers().get(http::header::DATE).and_then(|date| date.to_str().ok());
    let date = date.and_then(|date| jiff::Timestamp::try_from(httpdate::parse_http_date(date).ok()?).ok());
    Ok(match (date.map(|date| date.as_microsecond()), clock::now()) {
        (Some(date), now) if now < date || asked > date + SECOND => date + SECOND,
        (_, now) => now,
    })
}

/// An instant, to the microsecond.
pub fn instant(time: Micros) -> String {
    jiff::Timestamp::from_microsecond(time).unwrap_or_default().to_string()
}

/// The annotation `test-event`, if anything is given. The data goes in as text, so that it keeps its spelling.
pub fn test_event(type_: Option<&str>, object: Option<&str>, data: Option<&str>) -> Option<String> {
    let texts = [("type", type_), ("object", object)].into_iter();
    let texts = texts.filter_map(|(name, text)| Some(format!("\"{name}\":{}", Value::from(text?))));
    let fields: Vec<String> = texts.chain(data.map(|data| format!("\"data\":{}", data.trim()))).collect();
    (!fields.is_empty()).then(|| format!("{{{}}}", fields.join(",")))
}
