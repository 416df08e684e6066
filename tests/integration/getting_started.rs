//! The commands of docs/getting-started.md. This cluster has no node, so the test starts what a kubelet would.

use crate::support::operator::spawn_bound;
use crate::support::script::feed;
use crate::support::*;

fn arguments(pod: &Value) -> Vec<&str> {
    assert_eq!(pod["spec"]["containers"][0]["image"], concat!("hookyard:", env!("CARGO_PKG_VERSION")));
    pod["spec"]["containers"][0]["args"].as_array().unwrap().iter().map(text).collect()
}

#[tokio::test]
async fn the_page_leads_to_a_verified_webhook() {
    let cluster = Cluster::private(false).await;
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let page = std::fs::read_to_string(format!("{ROOT}/docs/getting-started.md")).unwrap();
    let page = page
        .replace("receiver.default.svc.cluster.local:9000", &address)
        .replace("--listen :9000", &format!("--listen {address}"));
    let page = page.replace("*.svc.cluster.local", "127.0.0.1/32");
    let blocks = Vec::from_iter(page.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap()));
    let [install, trigger, receiver, event] = blocks[..] else { panic!("the page has other steps") };
    let path = format!("{}:{}", text(&cluster.keeper.facts["programs"]), std::env::var("PATH").unwrap());
    let type_in =
        async |block: &str| feed(cluster.command("/bin/sh", &["-ec", block]).env("PATH", &path), "").await.ok();

    type_in(install).await;
    let mut site = Site::build(cluster.clone(), StoreKind::Sqlite, None, json!({})).await;
    site.operator_token = site.kube.token("hookyard", "hookyard", &[]).await;
    let deployment = site.kube.get("/apis/apps/v1/namespaces/hookyard/deployments/hookyard").await;
    let mut flags = arguments(&deployment["spec"]["template"]).split_off(1);
    flags.retain(|flag| !flag.starts_with("--store") && !flag.starts_with("--listen"));
    let _operator = Operator::spawn(&site, &flags, &[("HOOKYARD_NAMESPACE", "hookyard")]).ready().await;

    type_in(trigger).await;
    type_in(receiver).await;
    let pod = site.kube.get("/api/v1/namespaces/default/pods/receiver").await;
    let log = std::fs::File::create(site.folder.path().join("receiver.log")).unwrap();
    let mut listener = spawn_bound(std::process::Command::new(BINARY).args(arguments(&pod)).stdout(log));
    type_in(event).await;
    assert_has(site.logs(), "signature verified");
    assert_has(site.logs(), r#"{"text": "Create of hello"}"#);
    listener.kill().and(listener.wait()).unwrap();
}
