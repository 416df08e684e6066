//! The labelled Secrets. No other Secret is ever listed or held.

use std::collections::HashSet;
use std::sync::Arc;

use futures::StreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use kube::runtime::watcher::Event;
use tokio::sync::oneshot;

use super::context::{Context, Key};
use crate::api::{PREVIOUS_UNTIL_ANNOTATION, USABLE_LABEL};
use crate::cluster::{self, Scope};
use crate::trigger::credentials::UsableSecret;

pub fn usable(secret: &Secret) -> UsableSecret {
    let until = secret.annotations().get(PREVIOUS_UNTIL_ANNOTATION);
    UsableSecret {
        data: secret.data.iter().flatten().map(|(key, value)| (key.clone(), value.0.clone().into())).collect(),
        owner_uids: secret.owner_references().iter().map(|owner| owner.uid.clone()).collect(),
        previous_until: until.map(|until| until.parse::<jiff::Timestamp>().map_or(0, |until| until.as_second())),
    }
}

/// Keeps the cache in step. `listed` is told when the first list is in.
pub async fn watch(context: Arc<Context>, scope: Scope, listed: oneshot::Sender<()>) {
    let key = |secret: &Secret| (secret.namespace().unwrap_or_default(), secret.name_any());
    let (labels, failures) = (format!("{USABLE_LABEL}=true"), context.metrics.failures.load.clone());
    let selectors = kube::api::ListParams::default().labels(&labels);
    let mut events = cluster::watch::endless::<Secret>(scope.api(&context.client), selectors, failures);
    let (mut listed, mut in_list) = (Some(listed), HashSet::new());
    while let Some(event) = events.next().await {
        match event {
            Ok(Event::Init) => in_list.clear(),
            Ok(Event::InitApply(secret)) => {
                in_list.insert(key(&secret));
                set(&context, key(&secret), Some(usable(&secret)));
            }
            Ok(Event::InitDone) => {
                let in_list = std::mem::take(&mut in_list);
                let gone: Vec<Key> = context
                    .secrets
                    .0
                    .read()
                    .keys()
                    .filter(|key| scope.contains(&key.0) && !in_list.contains(*key))
                    .cloned()
                    .collect();
                gone.into_iter().for_each(|key| set(&context, key, None));
                let _ = listed.take().map(|listed| listed.send(()));
            }
            Ok(Event::Apply(secret)) => set(&context, key(&secret), Some(usable(&secret))),
            Ok(Event::Delete(secret)) => set(&context, key(&secret), None),
            Err(error) if listed.is_some() => context.registry.note_break(&scope, &error),
            // Events can still be taken, and are sent with the Secrets as they last were.
            Err(_) => {}
        }
    }
}

fn set(context: &Context, key: Key, secret: Option<UsableSecret>) {
    let secret = secret.map(Arc::new);
    let old = match secret.clone() {
        Some(secret) => context.secrets.0.write().insert(key.clone(), secret),
        None => context.secrets.0.write().remove(&key),
    };
    if let Some(view) = context.registry.view(&key.0).filter(|_| old != secret) {
        view.triggers
            .iter()
            .filter(|(_, trigger)| trigger.secret_names.includes(&key.1))
            .for_each(|(entry, _)| entry.prepare.notify_one());
    }
}
