//! Gets one trigger ready to send, and again whenever its spec or its Secrets change. It makes no API server request.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use super::Context;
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
        let prepared = match Prepared::new(trigger.clone(), find) {
            Ok(new)
                if previous
                    .as_ref()
                    .is_some_and(|previous| previous.destination.origin() == new.destination.origin()) =>
            {
                Ok(Arc::new(new))
            }
            Ok(new) => Box::pin(check_destination(&context, &new)).await.map(|()| Arc::new(new)),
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

/// A slow lookup holds nothing up: the address is checked again when it is dialled.
async fn check_destination(context: &Context, prepared: &Prepared) -> Result<(), Problem> {
    let (egress, url) = (&context.outbound.egress, &prepared.destination);
    let looked_up = async {
        let _turn = LOOKUPS.acquire().await;
        egress.check(url).await
    };
    let verdict = tokio::time::timeout(LOOKUP_LIMIT, looked_up).await.unwrap_or_else(|_| egress.check_literal(url));
    verdict.map_err(|blocked| {
        Problem::new(Reason::DestinationBlocked, "spec.url", blocked.describe(prepared.host_is_secret))
    })
}
