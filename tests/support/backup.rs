//! Backing up and restoring a namespace's objects the way that Velero does by default.

use super::cluster::path;
use super::*;

pub struct Backup(Vec<Value>);

impl Backup {
    /// Labels and annotations are kept. UIDs, owners and status are not. The kinds are in Velero's order.
    pub async fn of(site: &Site) -> Self {
        let mut objects = Vec::new();
        for (version, kind) in
            [("v1", "Secret"), ("hookyard.dev/v1alpha1", "FailedDelivery"), ("hookyard.dev/v1alpha1", "WebhookTrigger")]
        {
            for mut object in site.kube.list(&site.path(kind, "")).await {
                (object["apiVersion"], object["kind"]) = (version.into(), kind.into());
                object.as_object_mut().unwrap().remove("status");
                let metadata = object["metadata"].as_object_mut().unwrap();
                metadata.retain(|field, _| ["name", "namespace", "labels", "annotations"].contains(&field.as_str()));
                objects.push(object);
            }
        }
        Self(objects)
    }

    /// An object that is there is left as it is.
    pub async fn restore(&self, site: &Site) {
        site.kube.namespace(&site.namespace).await;
        for object in &self.0 {
            let made = site
                .kube
                .post(&path(text(&object["apiVersion"]), text(&object["kind"]), &site.namespace), object)
                .await;
            assert!(made.as_ref().err().is_none_or(|error| error.starts_with("409")), "{made:?}");
        }
    }
}

pub async fn delete_namespace(site: &Site, name: &str) {
    let path = format!("/api/v1/namespaces/{name}");
    site.kube.delete(&path).await;
    until!(site.kube.get(&path).await.is_null());
}
