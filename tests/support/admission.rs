//! A webhook that the API server calls: for admission, or to convert between versions.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::pki::{Authority, https};
use super::*;

pub struct Hook {
    pub receiver: Receiver,
    pub client_config: Value,
}

pub fn json_reply(body: Value) -> Reply {
    Reply { body: body.to_string().into(), ..Reply::status(200) }.with("content-type", "application/json")
}

impl Hook {
    /// It starts up, allowing and converting everything.
    pub async fn start() -> Self {
        let authority = Authority::generate();
        let receiver = authority.receiver(None).await;
        let client_config =
            json!({"url": https(&receiver, "hook"), "caBundle": BASE64_STANDARD.encode(authority.pem())});
        let hook = Self { receiver, client_config };
        hook.up();
        hook
    }

    pub fn up(&self) {
        self.receiver.script(|received| {
            let mut review = received.json();
            let mut request = review["request"].take();
            for object in request["objects"].as_array_mut().into_iter().flatten() {
                object["apiVersion"] = received.json()["request"]["desiredAPIVersion"].take();
            }
            review["response"] = json!({
                "uid": request["uid"], "allowed": true, "result": {"status": "Success"}, "convertedObjects": request["objects"],
            });
            json_reply(review)
        });
    }

    pub fn down(&self) {
        self.receiver.answer(502);
    }

    /// Has it see writes of these resources in the site's namespace, as they are sent. Returns once it does.
    pub async fn admit(&self, site: &Site, resources: &[&str]) {
        let rule = |resources: &[&str]| json!({"operations": ["CREATE", "UPDATE"], "apiGroups": ["*"], "apiVersions": ["*"], "resources": resources});
        let webhook = json!({
            "name": "hook.example.com", "clientConfig": self.client_config, "sideEffects": "None", "timeoutSeconds": 10,
            "admissionReviewVersions": ["v1"], "rules": [rule(resources), rule(&["limitranges"])],
            "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": site.namespace}},
        });
        let (version, kind) = ("admissionregistration.k8s.io/v1", "MutatingWebhookConfiguration");
        site.kube.apply(&json!({"apiVersion": version, "kind": kind, "metadata": {"name": site.namespace}, "webhooks": [webhook]})).await;
        let (probe, object) = (site.path("LimitRange", "") + "?dryRun=All", json!({"metadata": {"name": "probe"}}));
        until!(site.kube.post(&probe, &object).await.is_ok() && self.receiver.count("hook") > 0);
        self.receiver.forget();
    }
}
