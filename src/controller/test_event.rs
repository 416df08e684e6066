//! The event that a `test` request sends.

use serde::Deserialize;
use serde_json::value::RawValue;

use super::leader::Leader;
use crate::api;
use crate::event::Event;
use crate::source::Health;
use crate::source::watched::trial;
use crate::store::QueueId;
use crate::text::clip;
use crate::trigger::Trigger;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Wanted {
    #[serde(rename = "type")]
    type_: Option<String>,
    subject: Option<String>,
    data: Option<Box<RawValue>>,
    /// The name of a watched object.
    object: Option<String>,
}

fn parse(annotation: &str) -> Result<Wanted, String> {
    let wanted: Wanted = serde_json::from_str(annotation).map_err(|error| error.to_string())?;
    match (&wanted.data, &wanted.object) {
        (Some(_), Some(_)) => Err("give data or object, and not both".to_owned()),
        (Some(data), None) => crate::event::json::check_depth(data.get()).map(|()| wanted),
        (None, _) => Ok(wanted),
    }
}

/// The inner error fails the request.
pub async fn make(
    leader: &Leader,
    queue: QueueId,
    trigger: &Trigger,
    sources: &Health,
    annotation: Option<&String>,
) -> anyhow::Result<Result<Event, String>> {
    let Wanted { type_, subject, data, object } = match annotation.map(|text| parse(text)).transpose() {
        Ok(wanted) => wanted.unwrap_or_default(),
        Err(cause) => {
            let name = api::annotation(api::TEST_EVENT);
            return Ok(Err(format!(r#"{name} must be JSON such as {{"type": "a.b", "data": {{}}}}: {cause}"#)));
        }
    };
    if data.is_none()
        && !trigger.watches.is_empty()
        && *sources == Health::Collecting
        && let Some(event) = trial::sample(&leader.hub, queue, trigger, type_.as_deref(), object.as_deref()).await?
    {
        return Ok(Ok(Event { subject: subject.or(event.subject), ..event }));
    }
    if let Some(name) = object {
        let cause = match (sources, type_) {
            (Health::Collecting, Some(type_)) => format!("it is not among those that make events of type {type_}"),
            (Health::Collecting, None) => "it is not among those that the trigger watches".to_owned(),
            _ => "the trigger's watches are not running".to_owned(),
        };
        return Ok(Err(format!("cannot test with the object {}: {cause}", clip(&name, 320))));
    }
    let data = data.map_or(r#"{"test":true}"#.to_owned(), |data| data.get().to_owned());
    let type_ = clip(type_.as_deref().unwrap_or("hookyard.test"), 1024).to_owned();
    let source = api::trigger_path(&trigger.namespace, &trigger.name);
    Ok(Ok(Event { subject, ..Event::new(uuid::Uuid::new_v4().to_string(), type_, source, data) }))
}
