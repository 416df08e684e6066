//! `make test-release`: what users will really run. It builds five times, and the image needs root.

mod support;

use std::cell::{Cell, RefCell};
use std::collections::HashSet;

use support::cluster::documents;
use support::ledger::Ledger;
use support::script::{command, feed};
use support::*;

/// Posts an event, sees it fail and become a FailedDelivery, and replays it.
async fn main_job(site: &Site, api: &operator::Api) {
    site.trigger("t", json!({"url": format!("http://localhost:{}/t", site.receiver.port)})).await;
    site.receiver.answer_in_turn([Reply::status(400)]);
    api.post("t", "{\"n\": 1}").await;
    site.request("FailedDelivery", site::name_of(&site.dead_letters(1).await[0]), "replay", "1").await;
    let request = site.receiver.wait("t", 2).await[1].exported();
    script::checker("verify_standard", json!({"key": site.signing_key("t").await, "request": request})).await.ok();
}

async fn install_and_run(source: &[&str], folder: &std::path::Path) {
    let mut install =
        command("cargo", &[&["install", "--locked", "--root", folder.to_str().unwrap()], source].concat());
    feed(install.current_dir(folder).env("CARGO_TARGET_DIR", format!("{}/install", env!("CARGO_TARGET_TMPDIR"))), "")
        .await
        .ok();
    let binary = folder.join("bin/hookyard").to_str().unwrap().to_owned();
    assert_eq!(
        feed(command(&binary, &["crds"]).current_dir(folder), "").await.ok(),
        run(BINARY, &["crds"], "").await.ok()
    );
    let site = Site::new().await;
    let operator = Operator::spawn_binary(&binary, &site, &[], &[]).ready().await;
    main_job(&site, &operator).await;
}

#[tokio::test]
async fn the_packaged_crate_installs_and_works() {
    let folder = tempfile::tempdir().unwrap();
    let (path, package) = (folder.path().to_str().unwrap(), concat!("hookyard-", env!("CARGO_PKG_VERSION")));
    run("cargo", &["package", "--locked", "--no-verify", "--allow-dirty", "--target-dir", path], "").await.ok();
    run("tar", &["-xf", &format!("{path}/package/{package}.crate"), "-C", path], "").await.ok();
    install_and_run(&["--path", package], folder.path()).await;
}

#[tokio::test]
async fn the_git_repository_installs_and_works() {
    install_and_run(&["--git", &format!("file://{ROOT}")], tempfile::tempdir().unwrap().path()).await;
}

#[tokio::test]
async fn the_dockerfiles_image_runs_as_the_chart_would_start_it() {
    build_and_run_image(Some("builder")).await;
}

#[tokio::test]
async fn so_does_the_one_that_is_compiled_outside() {
    build_and_run_image(None).await;
}

async fn build_and_run_image(builder: Option<&str>) {
    let site = Site::new().await;
    let folder = site.folder.path().to_str().unwrap();
    let storage = site.file(
        "storage.conf",
        format!("[storage]\ndriver = \"vfs\"\ngraphroot = \"{folder}/images\"\nrunroot = \"{folder}/run\"\n"),
    );
    let tool = |program: &str, arguments: &[&str]| {
        let mut tool = command(program, arguments);
        // With no Docker to be found, buildah builds the image, and so has it.
        tool.env("CONTAINERS_STORAGE_CONF", &storage)
            .env("BUILDAH_ISOLATION", "chroot")
            .env("DOCKER_HOST", format!("unix://{folder}/none"));
        tool
    };
    if let Some(name) = builder {
        feed(&mut tool("tools/builder-image", &[name]), "").await.ok();
    }
    feed(tool("make", &["image", "IMAGE=hookyard:test"]).env("BUILDER", builder.unwrap_or_default()), "").await.ok();
    let config =
        feed(&mut tool("buildah", &["inspect", "--type=image", "hookyard:test"]), "").await.json()["OCIv1"]["config"]
            .take();
    assert_eq!(config["User"], "65532:65532");
    let container = feed(&mut tool("buildah", &["from", "--pull-never", "hookyard:test"]), "").await.ok();
    let root = feed(&mut tool("buildah", &["mount", container.trim()]), "").await.ok();
    hookyard::tls::roots_from_pem(
        &std::fs::read(format!("{}/etc/ssl/certs/ca-certificates.crt", root.trim())).unwrap(),
    )
    .unwrap();

    let values = json!({"watchNamespaces": site.watched, "egress": {"allow": ["127.0.0.0/8", "::1"]}});
    let rendered = site
        .cluster
        .run(
            "helm",
            &format!("template {} charts/hookyard -n {} -f -", site.instance, site.namespace),
            values.to_string(),
        )
        .await
        .ok();
    let mut deployment = documents(&rendered).into_iter().find(|object| object["kind"] == "Deployment").unwrap();
    let arguments = deployment["spec"]["template"]["spec"]["containers"][0]["args"].take();

    // What the kubelet would mount.
    for name in ["data", "account"] {
        std::fs::create_dir(format!("{folder}/{name}")).unwrap();
    }
    std::os::unix::fs::chown(format!("{folder}/data"), None, Some(65532)).unwrap();
    run("chmod", &["g+w", &format!("{folder}/data")], "").await.ok();
    site.file("account/token", &site.operator_token);
    site.file("account/namespace", &site.namespace);
    site.file("account/ca.crt", std::fs::read(site.cluster.authority()).unwrap());
    // buildah cannot make a root read-only. These mounts are in a namespace of their own, and go with it.
    // Every container runtime provides the devices, and a static binary reads its random numbers from them.
    let mounts = format!(
        "set -e; cd {root}; account=var/run/secrets/kubernetes.io/serviceaccount
         mkdir -p data dev $account; touch dev/null dev/random dev/urandom; echo '127.0.0.1 localhost' > etc/hosts
         mount --bind {root} {root}; cd {root}
         mount --bind {folder}/data data; mount --bind -o ro {folder}/account $account
         for device in null random urandom; do mount --bind /dev/$device dev/$device; done
         mount -o remount,bind,ro {root}
         if touch written 2> /dev/null; then exit 1; fi
         exec chroot --userspec=65532:65532 {root} \"$@\"",
        root = root.trim()
    );
    let line = [&config["Entrypoint"], &arguments].into_iter().flat_map(|list| list.as_array().unwrap()).map(text);
    let mut start = command("unshare", &Vec::from_iter(["--mount", "sh", "-c", &mounts, "sh"].into_iter().chain(line)));
    start.env_clear().env("PATH", "/usr/sbin:/usr/bin").env("HOOKYARD_LISTEN", "127.0.0.1:0");
    start.env("KUBERNETES_SERVICE_HOST", "127.0.0.1").env("KUBERNETES_SERVICE_PORT", site.cluster.port.to_string());
    let log = std::fs::File::create(format!("{folder}/container.log")).unwrap();
    let _running = start.stdin(std::process::Stdio::null()).stderr(log).spawn().unwrap();
    until!(site.logs().contains("ready"), "{}", site.logs());
    main_job(&site, &operator::Api::new(&site, operator::url_in(&site.logs()).unwrap())).await;
    assert_eq!(
        std::os::unix::fs::MetadataExt::uid(&std::fs::metadata(format!("{folder}/data/hookyard.db")).unwrap()),
        65532
    );
}

/// Callers repeat a post that is not acknowledged on another replica, as they would behind a Service.
#[tokio::test]
async fn a_rolling_upgrade_from_format_1_loses_nothing_that_either_side_acknowledged() {
    const SUBJECTS: u64 = 8;
    let site = Site::on(StoreKind::Postgres).await;
    let mut operators = Vec::new();
    for _ in 0..2 {
        operators.push(format_1::old_operator(&site, &[]).await);
    }
    let spec = json!({"eventTypes": ["e"], "timeout": "2s", "delivery": {"maxInFlight": 4}});
    each(["a", "b"], |name| site.trigger(name, spec.clone())).await;
    site.config_map("before", "1").await;
    site.trigger("watched", json!({"resources": [{"apiVersion": "v1", "kind": "ConfigMap"}], "timeout": "2s"})).await;
    site.receiver.script(|_| Reply { delay: Duration::from_millis(20), ..Reply::status(200) });

    let apis = RefCell::new(Vec::from_iter(operators.iter().map(|operator| operator.api.clone())));
    let (rolling, acknowledged, changes) = (Cell::new(true), RefCell::new(HashSet::new()), Cell::new(0));
    let post = async |subject: u64| {
        for n in (0..).take_while(|_| rolling.get()) {
            let mut event = operator::cloud_event("e", &format!("{subject}-{n}"), json!([subject, n]));
            event["subject"] = subject.to_string().into();
            let mut tries = n as usize;
            until!({
                tries += 1;
                let api = apis.borrow()[tries % apis.borrow().len()].clone();
                api.try_batch(std::slice::from_ref(&event)).await.status == 202
            });
            acknowledged.borrow_mut().insert((subject, n));
        }
    };
    let more_has_happened = async || {
        let before = acknowledged.borrow().len();
        site.config_map(&format!("c-{}", changes.replace(changes.get() + 1)), "1").await;
        until!(acknowledged.borrow().len() > before + 100);
    };
    let roll = async {
        for _ in 0..2 {
            more_has_happened().await;
            operators.push(site.operator(&[]).await);
            apis.borrow_mut().push(operators[2].api.clone());
            more_has_happened().await;
            assert_eq!(operators[0].try_post("e", "1").await.status, 503, "an old replica acknowledges nothing more");
            apis.borrow_mut().remove(0);
            drop(operators.remove(0));
        }
        more_has_happened().await;
        rolling.set(false);
    };
    tokio::join!(roll, futures::future::join_all((0..SUBJECTS).map(post)));

    until!(operators[0].metric("hookyard_backlog", "").await == 0.0, "{}", site.logs());
    for route in ["a", "b"] {
        let arrival = |request: &Received| {
            (serde_json::from_value(request.json()).unwrap(), request.header("webhook-id").to_owned())
        };
        let arrivals = Vec::from_iter(site.receiver.all(route).iter().map(arrival));
        let delivered = arrivals.iter().map(|(key, _)| *key).collect();
        let ledger = Ledger { acknowledged: acknowledged.borrow().clone(), arrivals, delivered, ..Ledger::default() };
        assert_eq!(ledger.audit(), [""; 0]);
    }
    site.settled("watched", changes.get(), 0).await;
    let announced = HashSet::<String>::from_iter(
        site.receiver.all("watched").iter().map(|request| site::name_of(&request.json()["object"]).to_owned()),
    );
    assert_eq!(announced, HashSet::from_iter((0..changes.get()).map(|n| format!("c-{n}"))));
    database::assert_counters_add_up(&site.store).await;
}
