//! Answering DeliveryQueries. Nothing else depends on this, so it may lack its CRD or its rights.

mod line;
mod sweeper;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use kube::api::ListParams;
use kube::runtime::watcher::Event;
use kube::{Api, ResourceExt};
use line::Line;
use sweeper::Sweeper;

use super::leader::Leader;
use crate::api::{DeliveryQuery, DeliveryQueryStatus, RequestOutcome};
use crate::cluster::watch::{self, Changes};
use crate::cluster::{ApiError, Scope};
use crate::query::{self, MAX_ANSWER_BYTES, size_in_cluster};

/// The objects can be large.
const PAGE_SIZE: u32 = 50;
const AT_ONCE: usize = 4;
const LOOK_AGAIN_AFTER: Duration = Duration::from_secs(5);

pub async fn run(leader: Arc<Leader>) {
    let sweepers = Vec::from_iter(leader.scopes.iter().map(|scope| Sweeper::new(scope.clone())));
    let sweeping = futures::future::join_all(sweepers.iter().map(|sweeper| sweeper.run(&leader)));
    tokio::join!(sweeping, serve(&leader, &sweepers));
}

async fn serve(leader: &Leader, sweepers: &[Sweeper]) {
    let watches =
        leader.scopes.iter().enumerate().map(|(at, scope)| changes(leader, scope).map(move |seen| (at, seen)));
    let mut changes = futures::stream::select_all(watches);
    let (mut line, mut answering, mut has_said) = (Line::default(), FuturesUnordered::new(), false);
    loop {
        while answering.len() < AT_ONCE
            && let Some(query) = line.next(Instant::now())
        {
            answering.push(Box::pin(answer(leader, query)));
        }
        let ration_at = line.next_ration().filter(|_| answering.len() < AT_ONCE);
        tokio::select! {
            Some((at, change)) = changes.next() => match change {
                Ok(Event::Apply(query) | Event::InitApply(query)) => {
                    sweepers[at].note(&query);
                    if query.status.is_none() {
                        line.add(query.namespace().unwrap_or_default(), query.uid().unwrap_or_default(), lighten(query));
                    }
                }
                Ok(Event::Delete(query)) => line.remove(&query.namespace().unwrap_or_default(), &query.uid().unwrap_or_default()),
                Err(error) if is_missing(&error) && !has_said => {
                    has_said = true;
                    tracing::warn!(%error, "DeliveryQueries go unanswered until their CRD and the operator's role are brought up to date");
                }
                Ok(Event::Init | Event::InitDone) | Err(_) => {}
            },
            Some(Answered { namespace, bytes, took }) = answering.next() => line.pay(&namespace, bytes, took, Instant::now()),
            () = tokio::time::sleep_until(ration_at.unwrap_or_else(Instant::now).into()), if ration_at.is_some() => {}
        }
    }
}

fn is_missing(error: &ApiError) -> bool {
    matches!(error.code, Some(403 | 404))
}

fn changes(leader: &Leader, scope: &Scope) -> Changes<DeliveryQuery> {
    let changes = watch::quietly(scope.api(&leader.client), ListParams::default().limit(PAGE_SIZE));
    let calmed = changes.then(async |change| {
        if change.as_ref().is_err_and(is_missing) {
            tokio::time::sleep(LOOK_AGAIN_AFTER).await;
        }
        change
    });
    calmed.boxed()
}

/// Annotations can be far larger than any question.
fn lighten(mut query: DeliveryQuery) -> DeliveryQuery {
    let kube::api::ObjectMeta { name, namespace, uid, resource_version, .. } = std::mem::take(&mut query.metadata);
    query.metadata = kube::api::ObjectMeta { name, namespace, uid, resource_version, ..Default::default() };
    query
}

struct Answered {
    namespace: String,
    bytes: usize,
    took: Duration,
}

async fn answer(leader: &Leader, mut query: DeliveryQuery) -> Answered {
    let (namespace, began) = (query.namespace().unwrap_or_default(), Instant::now());
    let answered = query::answer(&leader.registry, &leader.store, &namespace, &query.spec, MAX_ANSWER_BYTES).await;
    let status = match answered {
        Ok(answer) => DeliveryQueryStatus { outcome: RequestOutcome::Succeeded, message: None, answer: Some(answer) },
        Err(error) => {
            DeliveryQueryStatus { outcome: RequestOutcome::Failed, message: Some(error.to_string()), answer: None }
        }
    };
    let (bytes, took) = (size_in_cluster(&status), began.elapsed());
    query.status = Some(status);
    let api = Api::<DeliveryQuery>::namespaced(leader.client.clone(), &namespace);
    match leader.write(api.replace_status(&query.name_any(), &Default::default(), &query)).await {
        // One that has changed comes round again.
        Ok(_) | Err(ApiError { code: Some(404 | 409), .. }) => {}
        Err(error) => crate::warn_calmly!(namespace, %error, "cannot answer a DeliveryQuery"),
    }
    Answered { namespace, bytes, took }
}
