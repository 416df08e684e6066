//! The Lease that picks a leader among replicas.
//!
//! No clock of one replica is compared with another's. A follower takes over when it has seen the Lease stand still
//! for its whole duration, and the holder stops acting well before that.

use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::ObjectMeta;
use kube::{Api, ResourceExt};

use super::Context;
use crate::api::{MANAGED_BY_LABEL, MANAGER};
use crate::cluster::{ApiError, call_within};

const DURATION: Duration = Duration::from_secs(15);
/// How long after starting a renewal the holder may act on it.
pub const TRUSTED_FOR: Duration = Duration::from_secs(10);
/// It ends the name of a holder that can use the store. One that knows only format 1 cannot, once a newer replica has
/// started, so nobody waits for it.
const FORMAT_MARK: &str = "_f2";
const CALL_LIMIT: Duration = Duration::from_secs(3);

pub struct Election {
    api: Api<Lease>,
    name: String,
    identity: String,
    /// The version last seen, and since when.
    unchanged: Option<(Option<String>, Instant)>,
}

impl Election {
    pub fn new(context: &Context) -> Self {
        let api = Api::namespaced(context.client.clone(), &context.namespace);
        Self { api, name: context.instance.clone(), identity: context.identity.clone() + FORMAT_MARK, unchanged: None }
    }

    /// Takes or renews the Lease if it may. Returns whether it is ours.
    pub async fn try_hold(&mut self) -> Result<bool, ApiError> {
        let now = Some(MicroTime(k8s_openapi::jiff::Timestamp::now()));
        let found = call_within(CALL_LIMIT, self.api.get_opt(&self.name)).await?;
        let labels = Some([(MANAGED_BY_LABEL.to_owned(), MANAGER.to_owned())].into());
        let fresh = Lease {
            metadata: ObjectMeta { name: Some(self.name.clone()), labels, ..ObjectMeta::default() },
            spec: None,
        };
        let exists = found.is_some();
        let mut lease = found.unwrap_or(fresh);
        let version = lease.resource_version();
        let (_, since) = self
            .unchanged
            .insert(self.unchanged.clone().filter(|(seen, _)| *seen == version).unwrap_or((version, Instant::now())));

        let spec = lease.spec.get_or_insert_with(LeaseSpec::default);
        match spec.holder_identity.as_deref() {
            Some(holder) if holder == self.identity => {}
            Some(holder) if holder.ends_with(FORMAT_MARK) && since.elapsed() < DURATION => return Ok(false),
            _ => {
                (spec.acquire_time, spec.lease_transitions) =
                    (now.clone(), Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1))))
            }
        }
        (spec.holder_identity, spec.renew_time) = (Some(self.identity.clone()), now);
        spec.lease_duration_seconds = Some(DURATION.as_secs() as i32);
        let written = match exists {
            true => call_within(CALL_LIMIT, self.api.replace(&self.name, &Default::default(), &lease)).await,
            false => call_within(CALL_LIMIT, self.api.create(&Default::default(), &lease)).await,
        };
        match written {
            Err(ApiError { code: Some(409), .. }) => Ok(false),
            other => other.map(|_| true),
        }
    }

    /// Lets a follower take over at once.
    pub async fn release(&self) -> Result<(), ApiError> {
        let mut lease = call_within(CALL_LIMIT, self.api.get(&self.name)).await?;
        if let Some(spec) = lease.spec.as_mut().filter(|spec| spec.holder_identity.as_ref() == Some(&self.identity)) {
            spec.holder_identity = None;
            call_within(CALL_LIMIT, self.api.replace(&self.name, &Default::default(), &lease)).await?;
        }
        Ok(())
    }
}
