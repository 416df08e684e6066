//! Gets one trigger ready to send, and again whenever its spec or its Secrets change. It makes no API server request.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use url::Url;

use super::Context;
use crate::delivery::egress::{Blocked, Egress};
use crate::registry::Entry;
use crate::trigger::prepared::Prepared;
use crate::trigger::{Problem, Reason};

const LOOKUP_LIMIT: Duration = Duration::from_secs(2);
const RECHECK_BLOCKED_EVERY: Duration = Duration::from_secs(15);
/// Each lookup takes a thread.
static LOOKUPS: Semaphore = Semaphore::const_new(16);

pub async fn run(context: Arc<Context>, entry: Arc<Entry>) {
    let mut previous: Option<Arc<Prepared>> = None;
    loop {
        let trigger = entry.trigger();
        let find = |name: &str| context.secrets.get(&entry.namespace, name);
        let prepared = match Prepared::new(trigger.clone(), find).map(Arc::new) {
            Ok(new) if previous.as_ref().is_some_and(|previous| has_same_hosts(previous, &new)) => Ok(new),
            Ok(new) => Box::pin(check_hosts(&context, &new)).await.map(|()| new),
            Err(problem) => Err(problem),
        };
        previous = prepared.as_ref().ok().cloned();
        let blocked = prepared.as_ref().is_err_and(|problem| problem.reason == Reason::DestinationBlocked);
        {
            // Under the lock, so that the store is told in the same order as the state changes.
            let mut state = entry.state.write();
            if Arc::ptr_eq(&state.trigger, &trigger) {
                context.store.serve(
                    entry.queue,
                    Some(trigger.policy.pace).filter(|_| prepared.is_ok() && !trigger.policy.suspended),
                );
                state.prepared = Some(prepared);
            }
        }
        entry.reconcile.notify_one();
        tokio::select! {
            () = entry.prepare.notified() => {}
            () = tokio::time::sleep(RECHECK_BLOCKED_EVERY), if blocked => {}
        }
    }
}

fn has_same_hosts(one: &Prepared, other: &Prepared) -> bool {
    one.destination.origin() == other.destination.origin() && one.token_url() == other.token_url()
}

async fn check_hosts(context: &Context, prepared: &Prepared) -> Result<(), Problem> {
    let egress = &context.outbound.egress;
    let problem = |field, cause| Problem::new(Reason::DestinationBlocked, field, cause);
    let own = check(egress, &prepared.destination).await;
    own.map_err(|blocked| problem("spec.url", blocked.describe(prepared.host_is_secret)))?;
    let Some(url) = prepared.token_url() else { return Ok(()) };
    check(egress, url).await.map_err(|blocked| problem("spec.oauth2.tokenUrl", blocked.to_string()))
}

/// A slow lookup holds nothing up: the address is checked again when it is dialled.
async fn check(egress: &Egress, url: &Url) -> Result<(), Blocked> {
    let looked_up = async {
        let _turn = LOOKUPS.acquire().await;
        egress.check(url).await
    };
    tokio::time::timeout(LOOKUP_LIMIT, looked_up).await.unwrap_or_else(|_| egress.check_literal(url))
}
