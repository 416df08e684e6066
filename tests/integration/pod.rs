//! The pod: its addresses, its predecessor's lock, and its user.

use crate::support::cluster::documents;
use crate::support::*;

#[tokio::test]
async fn the_charts_address_is_of_both_ip_versions_or_of_the_one_there_is() {
    let site = Site::new().await;
    let machine = Machine::new(&site);
    for (no_ipv6, listening, statuses) in [(0, "[::]:", [200, 200]), (1, "0.0.0.0:", [200, 0])] {
        machine.set(Dial::NoIpv6, no_ipv6);
        let operator = machine.spawn(&site, &["--listen", ":0"]);
        until!(operator.log().contains("ready"), "{}", operator.log());
        let log = operator.log();
        let port = log.split_once(listening).unwrap().1.split_whitespace().next().unwrap();
        let probe = async |host| Answer::to(operator.http.get(format!("http://{host}:{port}/healthz"))).await.status;
        assert_eq!(each(["127.0.0.1", "[::1]"], probe).await, statuses);
    }
}

#[tokio::test]
async fn a_second_process_waits_for_a_sqlite_stores_lock() {
    let (site, first) = Site::started().await;
    site.trigger("t", json!({})).await;
    let second = Operator::spawn(&site, &[], &[]).listening().await;
    until!(second.log().contains("another process has it open"));
    assert_has(second.log(), "waits");
    assert_eq!([second.get("/healthz").await.status, second.get("/readyz").await.status], [200, 503]);
    first.stop().await;
    let second = second.ready().await;
    second.post("t", "1").await;
    site.receiver.wait("t", 1).await;
}

#[tokio::test]
async fn on_openshift_the_chart_names_no_id_of_its_own() {
    let cluster = Cluster::shared().await;
    let on_openshift = "--api-versions security.openshift.io/v1";
    let (fixed, none) = (json!([65532, 65532, 65532]), json!([null, null, null]));
    for (flags, values, expected) in [
        ("", json!({}), &fixed),
        (on_openshift, json!({}), &none),
        ("", json!({"openShift": true}), &none),
        (on_openshift, json!({"openShift": false}), &fixed),
        (on_openshift, json!({"podSecurityContext": {"fsGroup": 1_000_680_000}}), &json!([null, null, 1_000_680_000])),
    ] {
        let rendered =
            cluster.run("helm", &format!("template h charts/hookyard {flags} -f -"), values.to_string()).await.ok();
        let deployment = documents(&rendered).into_iter().find(|object| object["kind"] == "Deployment").unwrap();
        let context = &deployment["spec"]["template"]["spec"]["securityContext"];
        assert_eq!(
            json!([context["runAsUser"], context["runAsGroup"], context["fsGroup"]]),
            *expected,
            "{flags} {values}"
        );
        assert_eq!(context["runAsNonRoot"], true);
    }
}
