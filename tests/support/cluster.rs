//! A control plane, and a plain client of it.

use std::path::PathBuf;
use std::sync::OnceLock;

use reqwest::Method;

use super::script::{Keeper, command, feed};
use super::*;

pub struct Cluster {
    pub keeper: Arc<Keeper>,
    pub folder: PathBuf,
    pub port: u16,
}

impl Cluster {
    /// The one that most tests share, each in a namespace of its own.
    pub async fn shared() -> Arc<Self> {
        static SHARED: OnceLock<Arc<Cluster>> = OnceLock::new();
        tokio::task::spawn_blocking(|| SHARED.get_or_init(|| Self::start(true)).clone()).await.unwrap()
    }

    /// One for a test that breaks its cluster or runs an operator over all of it.
    pub async fn private(with_crds: bool) -> Arc<Self> {
        tokio::task::spawn_blocking(move || Self::start(with_crds)).await.unwrap()
    }

    fn start(with_crds: bool) -> Arc<Self> {
        let keeper = Arc::new(Keeper::start("control_plane.py"));
        let cluster = Self {
            folder: text(&keeper.facts["folder"]).into(),
            port: keeper.facts["port"].as_u64().unwrap() as u16,
            keeper,
        };
        if with_crds {
            for arguments in [&["apply", "-f", "crds"][..], &["wait", "--for=condition=Established", "crd", "--all"]] {
                // `wait` fails if it comes before the CRD has any condition.
                let succeeds = || cluster.command("kubectl", arguments).as_std_mut().output().unwrap().status.success();
                assert!((0..5).any(|_| succeeds()), "kubectl {arguments:?} failed");
            }
        }
        cluster.keeper.tell_and_block("controllers");
        Arc::new(cluster)
    }

    /// kubectl, helm or a full path, run as the cluster's administrator.
    pub fn command(&self, program: &str, arguments: &[&str]) -> tokio::process::Command {
        let mut command =
            command(PathBuf::from(text(&self.keeper.facts["programs"])).join(program).to_str().unwrap(), arguments);
        command.env("KUBECONFIG", self.folder.join("kubeconfig")).env("KUBERC", "off");
        for variable in ["KUBECACHEDIR", "HELM_CACHE_HOME", "HELM_CONFIG_HOME", "HELM_DATA_HOME"] {
            command.env(variable, self.folder.join("cache"));
        }
        command
    }

    pub async fn run(&self, program: &str, arguments: &str, input: impl AsRef<[u8]>) -> Ran {
        feed(&mut self.command(program, &Vec::from_iter(arguments.split_whitespace())), input).await
    }

    pub fn authority(&self) -> PathBuf {
        self.folder.join("certs/apiserver.crt")
    }

    pub fn admin(&self) -> Kube {
        let token =
            std::fs::read_to_string(self.folder.join("tokens.csv")).unwrap().split(',').next().unwrap().to_owned();
        Kube { http: http_client(Some(&std::fs::read(self.authority()).unwrap())), port: self.port, token }
    }

    /// The requests that a user has made so far, from the audit log, as `verb resource[/subresource]`.
    pub fn requests_of(&self, user: &str) -> Vec<String> {
        let (log, mark) =
            (std::fs::read_to_string(self.folder.join("audit.log")).unwrap(), format!("\"username\":\"{user}\""));
        let entries =
            log.lines().filter(|line| line.contains(&mark)).filter_map(|line| serde_json::from_str::<Value>(line).ok());
        let describe = |entry: Value| {
            let object = &entry["objectRef"];
            format!("{} {}/{}", text(&entry["verb"]), text(&object["resource"]), text(&object["subresource"]))
                .trim_end_matches('/')
                .to_owned()
        };
        entries.map(describe).collect()
    }
}

#[derive(Clone)]
pub struct Kube {
    http: reqwest::Client,
    port: u16,
    pub token: String,
}

pub fn path(api_version: &str, kind: &str, namespace: &str) -> String {
    let kind = kind.to_lowercase();
    let plural = kind.strip_suffix('y').map_or(format!("{kind}s"), |stem| format!("{stem}ies"));
    let place = if namespace.is_empty() { String::new() } else { format!("/namespaces/{namespace}") };
    format!("/{}/{api_version}{place}/{plural}", if api_version == "v1" { "api" } else { "apis" })
}

impl Kube {
    /// The error is the API server's message.
    pub async fn call(&self, method: Method, path: &str, content_type: &str, body: &Value) -> Result<Value, String> {
        let request =
            self.http.request(method, format!("https://127.0.0.1:{}{path}", self.port)).bearer_auth(&self.token);
        let request =
            if body.is_null() { request } else { request.header("content-type", content_type).body(body.to_string()) };
        let response = request.send().await.map_err(|error| error.to_string())?;
        let status = response.status();
        let answer: Value =
            serde_json::from_slice(&response.bytes().await.map_err(|error| error.to_string())?).unwrap_or_default();
        if status.is_success() { Ok(answer) } else { Err(format!("{status}: {}", text(&answer["message"]))) }
    }

    /// Null if it is not there.
    pub async fn get(&self, path: &str) -> Value {
        self.call(Method::GET, path, "", &Value::Null).await.unwrap_or_default()
    }

    /// The changes to a collection from now on.
    pub async fn watch(&self, path: &str) -> reqwest::Response {
        let version = self.get(&format!("{path}?limit=1")).await["metadata"]["resourceVersion"].take();
        let url = format!("https://127.0.0.1:{}{path}?watch=true&resourceVersion={}", self.port, text(&version));
        self.http.get(url).bearer_auth(&self.token).send().await.unwrap()
    }

    pub async fn list(&self, path: &str) -> Vec<Value> {
        self.get(path).await["items"].as_array().cloned().unwrap_or_default()
    }

    pub async fn try_apply(&self, object: &Value, query: &str) -> Result<Value, String> {
        let metadata = &object["metadata"];
        let collection = path(text(&object["apiVersion"]), text(&object["kind"]), text(&metadata["namespace"]));
        let path = format!("{collection}/{}?fieldManager=test&force=true{query}", text(&metadata["name"]));
        self.call(Method::PATCH, &path, "application/apply-patch+yaml", object).await
    }

    pub async fn apply(&self, object: &Value) -> Value {
        self.try_apply(object, "").await.unwrap()
    }

    pub async fn post(&self, path: &str, object: &Value) -> Result<Value, String> {
        self.call(Method::POST, path, "application/json", object).await
    }

    pub async fn patch(&self, path: &str, patch: Value) -> Value {
        self.call(Method::PATCH, path, "application/merge-patch+json", &patch).await.unwrap()
    }

    pub async fn delete(&self, path: &str) {
        self.call(Method::DELETE, path, "", &Value::Null).await.unwrap();
    }

    pub async fn namespace(&self, name: &str) {
        self.apply(&json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name}})).await;
    }

    /// Makes the ServiceAccount if need be. Returns its path.
    pub async fn account(&self, namespace: &str, name: &str) -> String {
        let accounts = path("v1", "ServiceAccount", namespace);
        let _ = self.post(&accounts, &json!({"metadata": {"name": name}})).await;
        format!("{accounts}/{name}")
    }

    pub async fn token(&self, namespace: &str, account: &str, audiences: &[&str]) -> String {
        let account = self.account(namespace, account).await;
        let request = json!({"spec": {"audiences": audiences, "expirationSeconds": 86_400}});
        text(&self.post(&format!("{account}/token"), &request).await.unwrap()["status"]["token"]).to_owned()
    }

    /// Binds a ClusterRole to a ServiceAccount in `place`, or with "" everywhere. Returns the binding's path.
    pub async fn bind(&self, role: &str, place: &str, namespace: &str, account: &str) -> String {
        self.account(namespace, account).await;
        let (version, kind) =
            ("rbac.authorization.k8s.io/v1", if place.is_empty() { "ClusterRoleBinding" } else { "RoleBinding" });
        let binding = json!({
            "metadata": {"name": unique("binding-")},
            "roleRef": {"apiGroup": "rbac.authorization.k8s.io", "kind": "ClusterRole", "name": role},
            "subjects": [{"kind": "ServiceAccount", "namespace": namespace, "name": account}],
        });
        self.post(&path(version, kind, place), &binding).await.unwrap();
        format!("{}/{}", path(version, kind, place), text(&binding["metadata"]["name"]))
    }

    pub async fn may(&self, namespace: &str, account: &str, attributes: Value) -> bool {
        let spec =
            json!({"user": format!("system:serviceaccount:{namespace}:{account}"), "resourceAttributes": attributes});
        self.post("/apis/authorization.k8s.io/v1/subjectaccessreviews", &json!({"spec": spec})).await.unwrap()["status"]
            ["allowed"]
            == true
    }
}

pub fn documents(yaml: &str) -> Vec<Value> {
    serde_saphyr::from_multiple::<Value>(yaml).unwrap().into_iter().filter(Value::is_object).collect()
}

/// A CRD for a namespaced kind that may hold anything.
pub fn any_kind(group: &str, version: &str, kind: &str) -> Value {
    let plural = path("v1", kind, "").rsplit('/').next().unwrap().to_owned();
    let schema = json!({"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}});
    json!({
        "apiVersion": "apiextensions.k8s.io/v1", "kind": "CustomResourceDefinition", "metadata": {"name": format!("{plural}.{group}")},
        "spec": {"group": group, "scope": "Namespaced", "names": {"kind": kind, "plural": plural}, "versions": [{"name": version, "served": true, "storage": true, "schema": schema}]},
    })
}
