//! The Helm chart, the plain manifest, and what GitOps tools see.

use crate::support::cluster::{any_kind, documents};
use crate::support::*;

async fn template(cluster: &Cluster, values: Value) -> Ran {
    cluster.run("helm", "template hookyard charts/hookyard -n hookyard -f -", values.to_string()).await
}

fn of_kind(rendered: &str, kind: &str) -> Vec<Value> {
    documents(rendered).into_iter().filter(|object| object["kind"] == kind).collect()
}

fn everything() -> Value {
    json!({
        "replicaCount": 3, "store": {"postgres": {"existingSecret": "db-app", "caSecret": "db-ca"}, "adopt": true},
        "egress": {"allow": ["*.svc.cluster.local", "10.0.0.0/8"], "requireHttps": true}, "proxy": {"https": "http://proxy:3128", "noProxy": ".svc"},
        "extraCA": {"configMap": "roots"}, "tls": {"existingSecret": "tls"}, "limits": {"maxNamespaceBytes": 5_000_000_000_u64, "maxStoreBytes": 50_000_000_000_u64, "maxDeadLetters": 2_000_000},
        "commonLabels": {"team": "a"}, "podLabels": {"a": "b"}, "podAnnotations": {"a": "b"}, "nodeSelector": {"a": "b"}, "tolerations": [{"operator": "Exists"}],
        "networkPolicy": {"enabled": true, "egress": [{}]}, "serviceMonitor": {"enabled": true, "labels": {"release": "p"}}, "prometheusRule": {"enabled": true},
        "grafanaDashboard": {"enabled": true}, "watchNamespaces": ["default", "hookyard"], "watchKinds": [{"apiGroups": [""], "resources": ["nodes"]}],
    })
}

#[tokio::test]
async fn values_are_checked_and_rendering_is_deterministic() {
    let cluster = Cluster::shared().await;
    assert_has(template(&cluster, json!({"replicaCount": 2})).await.failed(), "needs PostgreSQL");
    assert_has(template(&cluster, json!({"egres": {}})).await.failed(), "egres");
    assert_has(template(&cluster, json!({"store": {"sqlite": {"sise": "1Gi"}}})).await.failed(), "sise");
    assert!(
        of_kind(&template(&cluster, json!({"crds": {"enabled": false}})).await.ok(), "CustomResourceDefinition")
            .is_empty()
    );
    for (values, strategy, volumes, budgets) in [(json!({}), "Recreate", 1, 0), (everything(), "RollingUpdate", 0, 1)] {
        cluster.run("helm", "lint --strict charts/hookyard -f -", values.to_string()).await.ok();
        let rendered = template(&cluster, values.clone()).await.ok();
        assert!(rendered == template(&cluster, values).await.ok() && !rendered.contains("helm.sh/hook"));
        let deployment = of_kind(&rendered, "Deployment").remove(0);
        assert_eq!(deployment["spec"]["strategy"]["type"], strategy);
        assert_eq!(
            [of_kind(&rendered, "PersistentVolumeClaim").len(), of_kind(&rendered, "PodDisruptionBudget").len()],
            [volumes, budgets]
        );
        let own = of_kind(&rendered, "CustomResourceDefinition").into_iter().map(|mut crd| crd["spec"].take());
        assert!(
            own.rev().eq(hookyard::api::crds::all().map(|mut crd| crd["spec"].take())),
            "Helm has changed the CRDs"
        );

        // The binary understands every argument: it gets as far as the store, which is not one.
        let arguments =
            deployment["spec"]["template"]["spec"]["containers"][0]["args"].as_array().unwrap().iter().map(text);
        let arguments =
            Vec::from_iter(arguments.filter(|argument| !argument.starts_with("--store")).chain(["--store=no://where"]));
        assert_has(run(BINARY, &arguments, "").await.failed(), "--store:");
    }
}

#[tokio::test]
async fn triggers_and_dead_letters_survive_upgrade_uninstall_and_reinstall() {
    let cluster = Cluster::private(false).await;
    let kube = cluster.admin();
    let helm = async |arguments: &str, values: Value| {
        cluster.run("helm", &format!("{arguments} -n hookyard"), values.to_string()).await.ok()
    };
    let restricted = json!({"name": "hookyard", "labels": {"pod-security.kubernetes.io/enforce": "restricted"}});
    kube.apply(&json!({"apiVersion": "v1", "kind": "Namespace", "metadata": restricted})).await;
    let pod_is_admitted = async || {
        let mut pod =
            kube.get("/apis/apps/v1/namespaces/hookyard/deployments/hookyard").await["spec"]["template"].take();
        assert_eq!(
            [
                &pod["spec"]["enableServiceLinks"],
                &pod["spec"]["containers"][0]["securityContext"]["readOnlyRootFilesystem"]
            ],
            [false, true]
        );
        pod["metadata"]["name"] = "probe".into();
        kube.post("/api/v1/namespaces/hookyard/pods?dryRun=All", &pod).await.unwrap();
    };
    assert_has(helm("install hookyard charts/hookyard", json!({})).await, "kind: WebhookTrigger");
    pod_is_admitted().await;
    let volume =
        kube.get("/api/v1/namespaces/hookyard/persistentvolumeclaims/hookyard").await["metadata"]["uid"].take();

    // This operator has the release's own ServiceAccount.
    let mut site = Site::build(cluster.clone(), StoreKind::Sqlite, None, json!({})).await;
    let start = async |site: &mut Site| {
        site.operator_token = kube.token("hookyard", "hookyard", &[]).await;
        site.operator(&["--namespace=hookyard", "--instance=hookyard"]).await
    };
    let operator = start(&mut site).await;
    site.trigger("t", json!({})).await;
    site.receiver.answer_in_turn([Reply::status(400)]);
    operator.post("t", "1").await;
    let letter = site.dead_letters(1).await.remove(0);
    operator.stop().await;

    for (role, verb, resource, allowed) in [
        ("view", "list", "webhooktriggers", true),
        ("view", "list", "faileddeliveries", false),
        ("view", "get", "attempts", false),
        ("view", "create", "deliveryqueries", false),
        ("edit", "create", "deliveryqueries", true),
        ("edit", "create", "webhooktriggers", true),
        ("edit", "patch", "faileddeliveries", true),
        ("admin", "create", "faileddeliveries", false),
        ("hookyard-event-sender", "create", "events", true),
        ("hookyard-dead-letter-viewer", "patch", "faileddeliveries", false),
        ("hookyard-dead-letter-manager", "patch", "faileddeliveries", true),
        ("hookyard-operator", "patch", "webhooktriggers", false),
    ] {
        kube.bind(role, "default", "default", role).await;
        let attributes = json!({"namespace": "default", "group": "hookyard.dev", "verb": verb, "resource": resource});
        until!(kube.may("default", role, attributes.clone()).await == allowed, "{role} {verb} {resource}");
    }

    each(["ServiceMonitor", "PrometheusRule"], async |kind| {
        kube.apply(&any_kind("monitoring.coreos.com", "v1", kind)).await
    })
    .await;
    until!(
        kube.get("/apis/monitoring.coreos.com/v1").await["resources"].as_array().is_some_and(|kinds| kinds.len() == 2)
    );
    let mut values = everything();
    values["store"] = json!({"postgres": {"existingSecret": "db-app"}});
    helm("upgrade hookyard charts/hookyard -f -", values).await;
    pod_is_admitted().await;
    let reads_secrets = async |namespace: &str| {
        kube.may("hookyard", "hookyard", json!({"namespace": namespace, "verb": "get", "resource": "secrets"})).await
    };
    until!(reads_secrets("default").await && !reads_secrets("kube-system").await);
    helm("uninstall hookyard", json!({})).await;
    helm("install hookyard charts/hookyard", json!({})).await;
    assert_eq!(
        kube.get("/api/v1/namespaces/hookyard/persistentvolumeclaims/hookyard").await["metadata"]["uid"],
        volume
    );
    let _operator = start(&mut site).await;
    assert_eq!(site.request("FailedDelivery", site::name_of(&letter), "replay", "1").await["resolution"], "Replayed");

    helm("uninstall hookyard", json!({})).await;
    cluster.run("kubectl", "apply -k deploy", "").await.ok();
    pod_is_admitted().await;
}

#[tokio::test]
async fn kstatus_reads_a_trigger_and_applying_again_changes_nothing() {
    let site = Site::new().await;
    let program = site.folder.path().join("kstatus").to_str().unwrap().to_owned();
    run("go", &["build", "-C", "tools/kstatus", "-o", &program, "."], "").await.ok();
    let health = async |name: &str| {
        run(&program, &[], site.kube.get(&site.path("WebhookTrigger", name)).await.to_string()).await.ok()
    };
    site.config_map("there", "1").await;
    let mut good = site
        .manifest("good", json!({"resources": [{"apiVersion": "v1", "kind": "ConfigMap", "includeExisting": true}]}));
    good["metadata"]["annotations"] = json!({"hookyard.dev/test": "from git"});
    let manifests = [
        good,
        site.manifest("bad", json!({"filter": "("})),
        site.manifest("waiting", json!({"secretRefs": [{"name": "absent"}]})),
    ];
    each(&manifests, |manifest| site.kube.apply(manifest)).await;
    assert_eq!(health("good").await, "InProgress\n");

    let operator = site.operator(&[]).await;
    each([("bad", "InvalidFilter"), ("waiting", "SecretUnavailable")], |(name, reason)| site.state(name, reason)).await;
    site.settled("good", 2, 0).await;
    assert_eq!(each(["good", "bad", "waiting"], health).await, ["Current\n", "Failed\n", "InProgress\n"]);

    let versions = async || {
        each(&manifests, async |manifest| site.kube.apply(manifest).await["metadata"]["resourceVersion"].take()).await
    };
    let before = versions().await;
    operator.stop().await;
    let _operator = site.operator(&[]).await;
    site.trigger("barrier", json!({"resources": [{"apiVersion": "v1", "kind": "ConfigMap"}]})).await;
    assert_eq!((versions().await, site.receiver.count("good")), (before, 2));
}
