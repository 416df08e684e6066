//! The two kinds, as the console keeps them.

use kube::api::ObjectMeta;
use kube::{Resource, ResourceExt};
use serde::Deserialize;
use serde_json::Value;

use crate::api::{
    DeliveryCounts, FailedDelivery, FailureReason, Phase, Resolution, WebhookTrigger, WebhookTriggerStatus,
};
use crate::clock::Micros;
use crate::cluster::watch::Kind;

pub trait Mirrored: Kind + Resource<Scope = k8s_openapi::NamespaceResourceScope> {
    type Kept: Send + Sync;

    fn keep(self) -> Self::Kept;
}

/// Its spec stays JSON, so that one with a field that this version cannot read is still shown and edited whole.
#[derive(Clone, Debug, Default, Deserialize, Resource)]
#[resource(inherit = WebhookTrigger)]
pub struct Trigger {
    pub metadata: ObjectMeta,
    #[serde(default)]
    pub spec: Value,
    #[serde(default)]
    pub status: WebhookTriggerStatus,
}

impl Trigger {
    pub fn name(&self) -> &str {
        self.metadata.name.as_deref().unwrap_or_default()
    }

    pub fn place(&self) -> &str {
        self.metadata.namespace.as_deref().unwrap_or_default()
    }

    /// Its page.
    pub fn path(&self) -> String {
        format!("triggers/{}/{}", self.place(), self.name())
    }

    /// It changes with the status, and so whenever the store has something new.
    pub fn stamp(&self) -> &str {
        self.metadata.resource_version.as_deref().unwrap_or_default()
    }

    pub fn is_suspended(&self) -> bool {
        self.spec["suspend"] == true
    }

    pub fn counts(&self) -> DeliveryCounts {
        self.status.deliveries.clone().unwrap_or_default()
    }

    /// Those that are pending, with the ones in the store.
    pub fn dead_letters(&self) -> i64 {
        self.status.dead_letters.as_ref().map_or(0, |letters| letters.pending)
    }

    pub fn letters_in_store(&self) -> i64 {
        self.status.dead_letters.as_ref().map_or(0, |letters| letters.in_store)
    }
}

impl Mirrored for Trigger {
    type Kept = Self;

    fn keep(mut self) -> Self {
        for entry in self.managed_fields_mut() {
            entry.fields_v1 = None;
        }
        self
    }
}

/// A FailedDelivery, without its data and its attempts.
pub struct Letter {
    pub namespace: String,
    pub name: String,
    pub version: String,
    pub trigger: String,
    pub delivery_id: String,
    pub event_id: String,
    pub event_type: String,
    pub phase: Phase,
    pub resolution: Option<Resolution>,
    pub reason: Option<FailureReason>,
    pub message: String,
    pub attempts: i64,
    pub failed_at: Micros,
}

pub fn micros_of(time: &str) -> Micros {
    time.parse::<jiff::Timestamp>().map_or(0, |time| time.as_microsecond())
}

impl Mirrored for FailedDelivery {
    type Kept = Letter;

    fn keep(self) -> Letter {
        let (metadata, spec, status) = (self.metadata, self.spec, self.status.unwrap_or_default());
        let made_at = metadata.creation_timestamp.map_or(0, |time| time.0.as_microsecond());
        Letter {
            namespace: metadata.namespace.unwrap_or_default(),
            name: metadata.name.unwrap_or_default(),
            version: metadata.resource_version.unwrap_or_default(),
            trigger: spec.trigger_name,
            delivery_id: spec.delivery_id,
            event_id: spec.event.id,
            event_type: spec.event.type_,
            phase: status.phase.unwrap_or(Phase::Pending),
            resolution: status.resolution,
            reason: status.reason,
            message: status.message.unwrap_or_default(),
            attempts: status.attempt_count.unwrap_or(0),
            failed_at: status.failed_time.as_deref().map_or(made_at, micros_of),
        }
    }
}
