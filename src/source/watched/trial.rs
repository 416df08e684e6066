//! Events for trying a trigger out, made of real objects.

use hmac::{Hmac, KeyInit};
use kube::core::SelectorExt;
use serde_json::Value;

use super::halt::Halt;
use super::hub::Hub;
use super::kind::Kind;
use super::namespaces::Chooser;
use super::{change, object};
use crate::alert::{self, Message};
use crate::api::Operation;
use crate::clock;
use crate::event::Event;
use crate::filter::ObjectVariables;
use crate::store::{FeedId, ObjectState, Page, QueueId, Sighting};
use crate::trigger::{Trigger, Watch};

/// Once it has an object, it looks at so many for one whose alert holds.
const LOOK_AT: usize = 2000;

/// An event of this type, if the entry makes such. By default it is a Firing, or else an Update if it can be.
pub fn event(
    watch: &Watch,
    type_: Option<&str>,
    source: &str,
    name: &str,
    object: &ObjectState,
    old: &ObjectState,
) -> Option<Event> {
    let id = uuid::Uuid::new_v4().to_string();
    if watch.is_for_alerts() {
        let operation = type_.map_or(Some(alert::Operation::Firing), alert::Operation::of_type)?;
        return Some(Message { operation, since: clock::now(), repeat: 0 }.event(
            id,
            source,
            name,
            object.object.get(),
        ));
    }
    let operation =
        [Operation::Update, Operation::Create, Operation::Delete].into_iter().find(|operation| match type_ {
            Some(type_) => watch.event_type(*operation) == type_,
            None => watch.operations.contains(operation),
        })?;
    Some(Event { id, ..change::event(watch, operation, source, name, object, Some(old)) })
}

/// An object from a file, as a watch would have it. Two Secrets get digests that can be compared.
pub fn from_file(document: &Value) -> Result<Sighting, String> {
    let text = |pointer: &str| document.pointer(pointer).and_then(Value::as_str).unwrap_or_default().to_owned();
    let (api_version, kind) = (text("/apiVersion"), text("/kind"));
    if api_version.is_empty() || kind.is_empty() || text("/metadata/name").is_empty() {
        return Err("it is no Kubernetes object: that has apiVersion, kind and metadata.name".to_owned());
    }
    let group = api_version.split_once('/').map_or("", |(group, _)| group).to_owned();
    let kind =
        Kind { api_version, group, kind, plural: String::new(), namespaced: !text("/metadata/namespace").is_empty() };
    let key = Hmac::new_from_slice(b"stand-in").map_err(|error| error.to_string())?;
    let seen = object::observe(document.to_string().as_bytes(), &kind, &key, false);
    seen.map_err(|_| "it nests too deep")?.ok_or_else(|| "Hookyard's own objects are no events".to_owned())
}

/// An event about one of the objects that a trigger's entries follow, or about the one with this name. The entries must
/// be collecting, as only then is it known that the trigger may see them.
pub async fn sample(
    hub: &Hub,
    queue: QueueId,
    trigger: &Trigger,
    type_: Option<&str>,
    wanted: Option<&str>,
) -> anyhow::Result<Option<Event>> {
    let followed = hub.sink.store.followed(queue).await?;
    let mut found = None;
    for watch in &trigger.watches {
        for (source, feed) in followed.iter().filter(|(source, _)| source.starts_with(&watch.source)) {
            let namespace = source.rsplit('/').next().filter(|scope| *scope != "*").unwrap_or(&trigger.namespace);
            let names = wanted.map(|wanted| spellings(wanted, watch, namespace));
            let Some((event, holds)) = search(hub, trigger, watch, *feed, type_, names).await? else { continue };
            if holds || found.is_none() {
                found = Some((event, watch));
            }
            if holds {
                return with_source(hub, found).await;
            }
        }
    }
    with_source(hub, found).await
}

async fn with_source(hub: &Hub, found: Option<(Event, &Watch)>) -> anyhow::Result<Option<Event>> {
    let Some((event, watch)) = found else { return Ok(None) };
    match Kind::discover(&hub.client, watch).await {
        Ok(kind) => Ok(Some(Event { source: kind.origin().path, ..event })),
        Err(Halt::Undecided(error)) => Err(error.into()),
        Err(Halt::Problem(..)) => Ok(None),
    }
}

/// What `name`, `namespace/name` or `kind/name` can stand for in a feed.
fn spellings(wanted: &str, watch: &Watch, namespace: &str) -> Vec<String> {
    let is_kind = |first: &str| first.split('.').next().is_some_and(|kind| kind.eq_ignore_ascii_case(&watch.kind));
    let bare = wanted.split_once('/').filter(|(first, _)| is_kind(first)).map_or(wanted, |(_, rest)| rest);
    vec![wanted.to_owned(), bare.to_owned(), format!("{namespace}/{bare}")]
}

/// Also returns whether there is no better object to look for.
async fn search(
    hub: &Hub,
    trigger: &Trigger,
    watch: &Watch,
    feed: FeedId,
    type_: Option<&str>,
    names: Option<Vec<String>>,
) -> anyhow::Result<Option<(Event, bool)>> {
    let (store, mut chooser) = (&hub.sink.store, Chooser::new(&hub.namespaces));
    let (mut after, mut looked_at, mut first) = (String::new(), 0, None);
    while first.is_none() || looked_at < LOOK_AT {
        let page: Page = match &names {
            Some(names) if after.is_empty() => store.objects_named(feed, names.clone()).await?,
            Some(_) => break,
            None => store.objects_after(feed, &after).await?,
        };
        let Some((last, _)) = page.last() else { break };
        after.clone_from(last);
        for (name, object) in page {
            let Some(object) = object.filter(|object| watch.selector.matches(&object.labels)) else { continue };
            if !chooser.admits(watch, &name).await? {
                continue;
            }
            let Some(event) = event(watch, type_, "", &name, &object, &object) else { return Ok(None) };
            let when = trigger.alert.rule().map(|rule| &rule.when);
            if when
                .is_none_or(|when| when.matches(&ObjectVariables::new(object.object.get(), clock::now())) == Ok(true))
            {
                return Ok(Some((event, true)));
            }
            first.get_or_insert((event, false));
            looked_at += 1;
            tokio::task::yield_now().await;
        }
    }
    Ok(first)
}
