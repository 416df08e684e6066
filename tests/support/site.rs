//! One test's corner of a cluster: a namespace, the chart's roles, a store and a receiver.

use std::path::PathBuf;

use super::cluster::{documents, path};
use super::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StoreKind {
    Sqlite,
    Postgres,
}

pub struct Site {
    pub cluster: Arc<Cluster>,
    pub kube: Kube,
    pub namespace: String,
    /// The chart's full name, and so the ServiceAccount's.
    pub instance: String,
    pub receiver: Receiver,
    /// As for `--store`.
    pub store: String,
    /// Of the ServiceAccount `app`, which may post events and read attempts.
    pub token: String,
    /// The namespaces that the operator is confined to. None means all.
    pub watched: Vec<String>,
    pub folder: tempfile::TempDir,
    pub operator_token: String,
}

impl Site {
    pub async fn new() -> Self {
        Self::on(StoreKind::Sqlite).await
    }

    pub async fn on(store: StoreKind) -> Self {
        Self::build(Cluster::shared().await, store, Some(&[]), json!({})).await
    }

    /// With a cluster of its own, all of which the operator serves.
    pub async fn private(store: StoreKind) -> Self {
        Self::build(Cluster::private(true).await, store, None, json!({})).await
    }

    /// A site with an operator that is ready.
    pub async fn started() -> (Self, Operator) {
        Self::started_on(StoreKind::Sqlite).await
    }

    pub async fn started_on(store: StoreKind) -> (Self, Operator) {
        let site = Self::on(store).await;
        let operator = site.operator(&[]).await;
        (site, operator)
    }

    /// `also` are namespaces to make and serve beside the site's own, or `None` to serve all.
    pub async fn build(cluster: Arc<Cluster>, kind: StoreKind, also: Option<&[&str]>, values: Value) -> Self {
        Self::build_in(cluster, unique("t"), kind, also, values).await
    }

    pub async fn build_in(
        cluster: Arc<Cluster>,
        namespace: String,
        kind: StoreKind,
        also: Option<&[&str]>,
        mut values: Value,
    ) -> Self {
        let (kube, folder) = (cluster.admin(), tempfile::tempdir().unwrap());
        let instance = format!("hookyard-{namespace}");
        let watched: Vec<String> =
            also.map(|also| also.iter().copied().chain([&*namespace]).map(str::to_owned).collect()).unwrap_or_default();
        each(watched.iter().chain([&namespace]), |name| kube.namespace(name)).await;

        (values["watchNamespaces"], values["crds"], values["rbac"]) =
            (json!(watched), json!({"enabled": false}), json!({"aggregate": false}));
        let store = match kind {
            StoreKind::Sqlite => folder.path().join("store/hookyard.db").to_str().unwrap().to_owned(),
            StoreKind::Postgres => {
                values["store"] = json!({"postgres": {"existingSecret": "database"}});
                Postgres::shared().await.database().await
            }
        };
        let rendered = cluster
            .run("helm", &format!("template {instance} charts/hookyard -n {namespace} -f -"), values.to_string())
            .await
            .ok();
        let objects = documents(&rendered);
        each(objects.iter().filter(|object| text(&object["kind"]).contains("Role")), |object| kube.apply(object)).await;
        for role in ["event-sender", "dead-letter-viewer"] {
            kube.bind(&format!("{instance}-{role}"), &namespace, &namespace, "app").await;
        }
        let (token, operator_token) =
            (kube.token(&namespace, "app", &["hookyard"]).await, kube.token(&namespace, &instance, &[]).await);
        // On a new cluster, `view` is empty until the controller manager has filled it.
        until!(
            kube.may(&namespace, &instance, json!({"namespace": namespace, "verb": "watch", "resource": "configmaps"}))
                .await
        );
        Self {
            cluster,
            kube,
            namespace,
            instance,
            receiver: Receiver::start().await,
            store,
            token,
            watched,
            folder,
            operator_token,
        }
    }

    /// A kubeconfig with the chart's ServiceAccount, for the API server or a relay to it on this port.
    pub fn kubeconfig(&self, port: u16) -> PathBuf {
        self.kubeconfig_of(json!({"token": self.operator_token}), port)
    }

    /// A kubeconfig for a new user who has this ClusterRole in this namespace, and nothing else.
    pub async fn user_with(&self, role: &str) -> PathBuf {
        let account = unique("user-");
        self.kube.bind(role, &self.namespace, &self.namespace, &account).await;
        self.kubeconfig_of(json!({"token": self.kube.token(&self.namespace, &account, &[]).await}), self.cluster.port)
    }

    pub fn kubeconfig_of(&self, user: Value, port: u16) -> PathBuf {
        let config = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "test",
            "clusters": [{"name": "test", "cluster": {"server": format!("https://127.0.0.1:{port}"), "certificate-authority": self.cluster.authority()}}],
            "users": [{"name": "test", "user": user}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test", "namespace": self.namespace}}],
        });
        self.file(&unique("kubeconfig-"), config.to_string()).into()
    }

    pub fn file(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.folder.path().join(name);
        std::fs::write(&path, content).unwrap();
        path.to_str().unwrap().to_owned()
    }

    pub async fn operator(&self, arguments: &[&str]) -> Operator {
        Operator::spawn(self, arguments, &[]).ready().await
    }

    /// One that reaches the API server through `relay`.
    pub async fn operator_through(&self, relay: &Relay) -> Operator {
        self.operator(&["--kubeconfig", self.kubeconfig(relay.port).to_str().unwrap()]).await
    }

    /// What the operator has asked of the API server.
    pub fn api_requests(&self) -> Vec<String> {
        self.cluster.requests_of(&format!("system:serviceaccount:{}:{}", self.namespace, self.instance))
    }

    /// Takes from the operator the right to write these resources. With none, it has all its rights again.
    pub async fn refuse_writes(&self, resources: &[&str]) {
        let role = format!("/apis/rbac.authorization.k8s.io/v1/clusterroles/{}-operator", self.instance);
        let mut object = self.kube.get(&role).await;
        let original =
            object["metadata"]["annotations"]["rules"].as_str().map_or(object["rules"].to_string(), str::to_owned);
        object["rules"] = serde_json::from_str(&original).unwrap();
        for rule in object["rules"].as_array_mut().unwrap() {
            if rule["resources"].as_array().unwrap().iter().any(|resource| resources.contains(&text(resource))) {
                rule["verbs"] = json!(["get", "list", "watch"]);
            }
        }
        self.kube
            .patch(&role, json!({"metadata": {"annotations": {"rules": original}}, "rules": object["rules"]}))
            .await;
    }

    pub fn path(&self, kind: &str, name: &str) -> String {
        let version = if ["WebhookTrigger", "FailedDelivery", "DeliveryQuery"].contains(&kind) {
            "hookyard.dev/v1alpha1"
        } else {
            "v1"
        };
        format!("{}/{name}", path(version, kind, &self.namespace)).trim_end_matches('/').to_owned()
    }

    /// Unless the spec says otherwise, the trigger takes events whose type is its name, and sends them to `/<name>`.
    pub fn manifest(&self, name: &str, mut spec: Value) -> Value {
        if spec.get("url").is_none() {
            spec["url"] = self.receiver.url(name).into();
        }
        if ["eventTypes", "resources", "schedules"].iter().all(|source| spec.get(source).is_none()) {
            spec["eventTypes"] = json!([name]);
        }
        json!({"apiVersion": "hookyard.dev/v1alpha1", "kind": "WebhookTrigger", "metadata": {"namespace": self.namespace, "name": name}, "spec": spec})
    }

    /// Applies a trigger, and waits until it is Ready.
    pub async fn trigger(&self, name: &str, spec: Value) {
        self.trigger_in_state(name, spec, "Ready").await;
    }

    /// Applies triggers named `<prefix>-0` and so on, and waits until every trigger that the operator has is Ready.
    pub async fn triggers(&self, operator: &Operator, prefix: &str, count: usize, spec: impl Fn(usize) -> Value) {
        let before = self.kube.list(&self.path("WebhookTrigger", "")).await.len();
        each(0..count, async |n| self.kube.apply(&self.manifest(&format!("{prefix}-{n}"), spec(n))).await).await;
        let mut ready;
        until!(
            {
                // A scrape of thousands of triggers is no small work.
                tokio::time::sleep(Duration::from_micros(200) * count as u32).await;
                ready = operator.metric("hookyard_trigger_ready", "").await;
                ready == (before + count) as f64
            },
            "{ready} are Ready\n{}",
            self.logs()
        );
    }

    /// Returns the message of the Ready condition.
    pub async fn trigger_in_state(&self, name: &str, spec: Value, reason: &str) -> String {
        self.kube.apply(&self.manifest(name, spec)).await;
        self.state(name, reason).await
    }

    /// Merges into a trigger's spec, and waits until it is Ready.
    pub async fn edit(&self, name: &str, spec: Value) {
        self.edit_into(name, spec, "Ready").await;
    }

    pub async fn edit_into(&self, name: &str, spec: Value, reason: &str) {
        self.kube.patch(&self.path("WebhookTrigger", name), json!({"spec": spec})).await;
        self.state(name, reason).await;
    }

    /// Waits until the Ready condition has this reason for the current generation. Returns its message.
    pub async fn state(&self, name: &str, reason: &str) -> String {
        let has_reason = |trigger: &Value| {
            trigger["status"]["observedGeneration"] == trigger["metadata"]["generation"]
                && condition(&trigger["status"], "Ready")["reason"] == reason
        };
        text(&condition(&self.wait_for("WebhookTrigger", name, has_reason).await["status"], "Ready")["message"])
            .to_owned()
    }

    pub async fn wait_for(&self, kind: &str, name: &str, holds: impl Fn(&Value) -> bool) -> Value {
        let mut object;
        until!(
            {
                object = self.kube.get(&self.path(kind, name)).await;
                holds(&object)
            },
            "{kind} {name} has status {}\n{}",
            object["status"],
            self.logs()
        );
        object
    }

    pub async fn status_when(&self, name: &str, holds: impl Fn(&Value) -> bool) -> Value {
        self.wait_for("WebhookTrigger", name, |trigger| holds(&trigger["status"])).await["status"].take()
    }

    /// Waits until the Delivering condition has this reason. Returns its message.
    pub async fn delivering(&self, name: &str, reason: &str) -> String {
        let status = self.status_when(name, |status| condition(status, "Delivering")["reason"] == reason).await;
        text(&condition(&status, "Delivering")["message"]).to_owned()
    }

    /// Waits until the trigger has nothing pending, and these counts.
    pub async fn settled(&self, name: &str, succeeded: usize, failed: usize) -> Value {
        let wanted = [("succeeded", succeeded), ("failed", failed), ("pending", 0)];
        self.status_when(name, |status| wanted.iter().all(|(counter, count)| status["deliveries"][counter] == *count))
            .await
    }

    /// Waits until there are exactly so many FailedDeliveries, all with a status.
    pub async fn dead_letters(&self, count: usize) -> Vec<Value> {
        let all_there = |list: &Value| {
            list["items"].as_array().is_some_and(|items| {
                items.len() == count && items.iter().all(|item| item["status"]["phase"].is_string())
            })
        };
        self.wait_for("FailedDelivery", "", all_there).await["items"].as_array().unwrap().clone()
    }

    pub async fn annotate(&self, kind: &str, name: &str, request: &str, value: &str) {
        self.kube
            .patch(
                &self.path(kind, name),
                json!({"metadata": {"annotations": {format!("hookyard.dev/{request}"): value}}}),
            )
            .await;
    }

    /// Makes a request, and returns its status once it has ended.
    pub async fn request(&self, kind: &str, name: &str, request: &str, value: &str) -> Value {
        self.annotate(kind, name, request, value).await;
        let ended = |object: &Value| {
            let shown = &object["status"]["requests"][request];
            shown["value"] == value && shown["outcome"] != "InProgress"
        };
        self.wait_for(kind, name, ended).await["status"].take()
    }

    /// Makes a DeliveryQuery, and returns it once it is answered.
    pub async fn query(&self, spec: Value) -> Value {
        let name = unique("query-");
        self.kube.post(&self.path("DeliveryQuery", ""), &query(&name, spec)).await.unwrap();
        self.wait_for("DeliveryQuery", &name, |query| query["status"].is_object()).await
    }

    pub async fn secret(&self, name: &str, values: Value) {
        let metadata = json!({"namespace": self.namespace, "name": name, "labels": {"hookyard.dev/usable": "true"}});
        self.kube
            .apply(&json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": values}))
            .await;
    }

    pub async fn signing_key(&self, trigger: &str) -> String {
        use base64::Engine;
        let secret = self.kube.get(&self.path("Secret", &format!("{trigger}-signing"))).await;
        String::from_utf8(base64::prelude::BASE64_STANDARD.decode(text(&secret["data"]["SIGNING_SECRET"])).unwrap())
            .unwrap()
    }

    pub async fn config_map(&self, name: &str, value: &str) -> Value {
        self.kube.apply(&json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"namespace": self.namespace, "name": name}, "data": {"value": value}})).await
    }

    pub async fn events(&self) -> String {
        self.kube.get(&self.path("Event", "")).await.to_string()
    }

    /// Runs the binary as the administrator, in this namespace.
    pub async fn hookyard(&self, arguments: &str, input: &str) -> Ran {
        self.cluster.run(BINARY, &format!("{arguments} -n {}", self.namespace), input).await
    }

    /// Of every operator that this site has had.
    pub fn logs(&self) -> String {
        let files = self.folder.path().read_dir().unwrap().map(|entry| entry.unwrap().path());
        files
            .filter(|path| path.extension().is_some_and(|extension| extension == "log"))
            .map(|path| std::fs::read_to_string(path).unwrap())
            .collect()
    }
}

pub fn condition<'a>(status: &'a Value, name: &str) -> &'a Value {
    status["conditions"]
        .as_array()
        .and_then(|all| all.iter().find(|condition| condition["type"] == name))
        .unwrap_or(&Value::Null)
}

pub fn name_of(object: &Value) -> &str {
    text(&object["metadata"]["name"])
}

pub fn query(name: &str, spec: Value) -> Value {
    json!({"apiVersion": "hookyard.dev/v1alpha1", "kind": "DeliveryQuery", "metadata": {"name": name}, "spec": spec})
}
