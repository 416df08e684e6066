//! Triggers that this version cannot decode, as when the CRDs are a later version's. Nothing of theirs is changed or
//! erased, and one that was read before goes on as it was.

use std::collections::HashMap;

use kube::api::{ApiResource, DynamicObject};
use kube::core::error_boundary::InvalidObject;
use kube::{Api, Client};
use serde_json::json;

use super::Context;
use super::printable::printable;
use crate::api::WebhookTrigger;
use crate::cluster::{self, ApiError};
use crate::trigger::Reason;
use crate::{clock, text};

/// By UID.
#[derive(Default)]
pub struct Unreadable(HashMap<String, Case>);

struct Case {
    namespace: String,
    name: String,
    generation: Option<i64>,
    message: String,
    is_shown: bool,
}

impl Unreadable {
    pub fn note(&mut self, InvalidObject { error, metadata }: InvalidObject) {
        let [namespace, name, uid] = [metadata.namespace, metadata.name, metadata.uid].map(Option::unwrap_or_default);
        let cause = text::clip(&error, 500);
        let message = printable(format!("this version of Hookyard cannot read it. Are the CRDs its own? {cause}"));
        crate::warn_calmly!(namespace, trigger = name, "a trigger is not loaded: {message}");
        self.0.insert(uid, Case { namespace, name, generation: metadata.generation, message, is_shown: false });
    }

    pub fn has(&self, uid: &str) -> bool {
        self.0.contains_key(uid)
    }

    pub fn forget(&mut self, uid: &str) {
        self.0.remove(uid);
    }

    /// Keeps the alert firing, and writes the cause into each status.
    pub async fn report(&mut self, context: &Context) -> Result<(), ApiError> {
        context.metrics.failures.load.inc_by(self.0.len() as u64);
        for case in self.0.values_mut().filter(|case| !case.is_shown) {
            case.show(&context.client).await?;
            case.is_shown = true;
        }
        Ok(())
    }
}

impl Case {
    async fn show(&self, client: &Client) -> Result<(), ApiError> {
        let kind = ApiResource::erase::<WebhookTrigger>(&());
        let api = Api::<DynamicObject>::namespaced_with(client.clone(), &self.namespace, &kind);
        let mut object = cluster::call(api.get(&self.name)).await?;
        let status = &mut object.data["status"];
        let is_shown = status["observedGeneration"].as_i64() == self.generation
            && status["conditions"][0]["message"] == self.message;
        if is_shown || object.metadata.generation != self.generation {
            return Ok(());
        }
        let condition = |type_: &str, holds: &str| {
            json!({
                "type": type_, "status": holds, "reason": format!("{:?}", Reason::InvalidSpec), "message": self.message,
                "observedGeneration": self.generation, "lastTransitionTime": clock::format(clock::now()),
            })
        };
        status["observedGeneration"] = self.generation.into();
        status["conditions"] = json!([condition("Ready", "False"), condition("Stalled", "True")]);
        cluster::call(api.replace_status(&self.name, &Default::default(), &object)).await.map(drop)
    }
}
