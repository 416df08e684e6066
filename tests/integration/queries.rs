//! Reading the log and the queue with nothing but a kubeconfig.

use crate::support::operator::cloud_event;
use crate::support::site::query;
use crate::support::*;

on_both_stores!(a_viewer_reads_attempts_and_what_waits, counts_hold_over_minutes_and_restarts);

fn column(page: &Value, field: &str) -> Value {
    page["items"].as_array().unwrap().iter().map(|item| item[field].clone()).collect()
}

async fn a_viewer_reads_attempts_and_what_waits(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    let spec = json!({"eventTypes": ["a.*"], "retry": {"schedule": ["1h"]}, "delivery": {"maxInFlight": 1}});
    site.trigger("t", spec).await;
    site.receiver.script(|request| Reply::saying(if request.json() == 1 { 200 } else { 503 }, "said <so>"));
    let about = |id: &str| {
        let mut event = cloud_event("a.bad", id, json!(0));
        event["subject"] = "s".into();
        event
    };
    operator.try_batch(&[cloud_event("a.good", "1", json!(1)), about("2"), about("3")]).await.accepted();
    site.status_when("t", |status| status["recentAttempts"][1].is_object()).await;

    let viewer = site.user_with(&format!("{}-dead-letter-viewer", site.instance)).await;
    let ask =
        async |arguments: &str| site.hookyard(&format!("{arguments} --kubeconfig {}", viewer.display()), "").await;
    let attempts = ask("attempts t -o json").await.json();
    assert_eq!(attempts, operator.attempts("t", "").await.json());
    assert_eq!(column(&attempts, "eventId"), json!(["2", "1"]));
    for (flags, ids) in [
        ("--failed", json!(["2"])),
        ("--type a.g*", json!(["1"])),
        ("--event 1 --since 1h", json!(["1"])),
        ("--until 1h", json!([])),
        ("--since 2999-01-01T00:00:00Z", json!([])),
        ("--limit 1", json!(["2"])),
    ] {
        assert_eq!(column(&ask(&format!("attempts t -o json {flags}")).await.json(), "eventId"), ids, "{flags}");
        let through_api = format!("attempts t -o json {flags} --server {} --token {}", operator.url, site.token);
        assert_eq!(column(&ask(&through_api).await.json(), "eventId"), ids, "{flags}");
    }
    assert_has(ask("attempts t 2").await.ok(), "said <so>");
    assert_has(ask("attempts t 9").await.failed(), "attempt 9 is not in the log");
    assert_has(ask("attempts other").await.failed(), "has no trigger \"other\"");
    assert_has(ask("attempts t --since yesterday").await.failed(), "--since");

    let waiting = ask("deliveries t -o json").await.json();
    assert_eq!(waiting, operator.get(&format!("/v1/namespaces/{}/triggers/t/deliveries", site.namespace)).await.json());
    assert_eq!(column(&waiting, "reason"), json!(["Retry", "BehindSubject"]));
    assert_eq!(column(&waiting, "lastResult"), json!(["HTTP 503", null]));
    let next: jiff::Timestamp = text(&waiting["items"][0]["nextAttempt"]).parse().unwrap();
    assert!((40..80).contains(&next.duration_since(jiff::Timestamp::now()).as_mins()), "{next}");
    let one = site.query(json!({"ask": "Delivery", "triggerName": "t", "id": waiting["items"][0]["deliveryId"]})).await;
    let answer = &one["status"]["answer"];
    assert_eq!([&answer["waiting"], &answer["event"]["data"]], [&waiting["items"][0], &json!("0")]);

    site.edit("t", json!({"suspend": true})).await;
    operator.post_many("a.many", 0..450).await;
    let many = ask("deliveries t -o json --type a.many --limit 1000").await.json();
    assert_eq!(column(&many, "eventId"), Value::from_iter((0..450).map(|n| n.to_string())));
    assert_has(ask("deliveries t --event 3").await.ok(), "Suspended");
    assert_eq!(site.kube.list(&site.path("DeliveryQuery", "")).await.len(), 1, "the commands leave none");

    let stranger = site.user_with("view").await;
    assert_has(
        site.hookyard(&format!("attempts t --kubeconfig {}", stranger.display()), "").await.failed(),
        "may not create DeliveryQueries",
    );
}

async fn counts_hold_over_minutes_and_restarts(store: StoreKind) {
    let (site, operator) = Site::started_on(store).await;
    site.trigger("t", json!({})).await;
    site.receiver.script(|request| Reply::status(if request.json()["n"] == 0 { 400 } else { 200 }));
    operator.post_many("t", 0..5).await;
    site.settled("t", 4, 1).await;
    operator.stop().await;
    // As if that had been two hours ago.
    let state = if store == StoreKind::Sqlite { "CAST(state AS TEXT)" } else { "convert_from(state, 'UTF8')" };
    let counts = async || {
        site.query(json!({"ask": "Counts", "triggerNames": ["t", "none"]})).await["status"]["answer"]["triggers"].take()
    };
    let minute = jiff::Timestamp::now().as_second() / 60 * 60;
    for start in [minute, minute - 60] {
        let edited = format!("replace({state}, '\"start\":{start}', '\"start\":{}')", start - 7200);
        let blob = if store == StoreKind::Sqlite {
            format!("CAST({edited} AS BLOB)")
        } else {
            format!("convert_to({edited}, 'UTF8')")
        };
        database::sql(&site.store, &format!("UPDATE queues SET state = {blob}")).await;
    }

    let operator = site.operator(&[]).await;
    operator.post_many("t", 5..8).await;
    site.settled("t", 7, 1).await;
    let counts = counts().await;
    let sum = |part: &str, field: &str| {
        counts["t"][part].as_array().unwrap().iter().map(|tally| tally[field].as_i64().unwrap()).sum::<i64>()
    };
    assert_eq!([sum("hours", "succeeded"), sum("hours", "failed")], [7, 1], "{counts}");
    assert!((3..7).contains(&sum("minutes", "succeeded")) && counts.get("none").is_none(), "{counts}");
}

#[tokio::test]
async fn a_query_stays_in_its_namespace_is_bounded_is_no_event_and_goes_by_itself() {
    let other = unique("other-");
    let site = Site::build(Cluster::shared().await, StoreKind::Sqlite, Some(&[&other]), json!({})).await;
    let operator = site.operator(&[]).await;
    site.trigger("spy", json!({"resources": [{"apiVersion": "hookyard.dev/v1alpha1", "kind": "DeliveryQuery"}, {"apiVersion": "v1", "kind": "ConfigMap"}]})).await;
    let mut theirs = site.manifest("theirs", json!({"suspend": true}));
    theirs["metadata"]["namespace"] = other.clone().into();
    site.kube.apply(&theirs).await;
    site.kube.bind(&format!("{}-event-sender", site.instance), &other, &site.namespace, "app").await;
    let poster = operator::Api { namespace: other.clone(), ..operator.api.clone() };
    until!(poster.try_post("theirs", "\"private\"").await.body.contains("\"deliveries\":1"));
    let found =
        site.cluster.run(BINARY, &format!("deliveries theirs -n {other} -o json"), "").await.json()["items"][0].take();

    for name in ["theirs".to_owned(), format!("{other}/theirs"), format!("../{other}/theirs")] {
        let status = site.query(json!({"ask": "Deliveries", "triggerName": name})).await["status"].take();
        assert_has(text(&status["message"]), "has no trigger");
    }
    let by_row = json!({"ask": "Delivery", "triggerName": "spy", "id": found["deliveryId"], "row": found["row"]});
    assert_eq!(site.query(by_row).await["status"]["answer"], json!({"attempts": [], "inHistory": false}));
    for (spec, cause) in [
        (json!({"ask": "Attempt", "triggerName": "spy"}), "attempt is required"),
        (json!({"ask": "Deliveries", "triggerName": "spy", "continue": "x"}), "continue must be"),
        (json!({"ask": "Attempts", "triggerName": "spy", "since": "soon"}), "neither a duration"),
        (json!({"ask": "Delivery", "triggerName": "spy", "id": "a\0b"}), "must be a delivery's"),
    ] {
        assert_has(text(&site.query(spec).await["status"]["message"]), cause);
    }

    // The API server writes six bytes for each of these.
    let headers = Value::from_iter((0..10).map(|n| (format!("X-{n}"), "{{ repeat 5000 \"<\" }}")));
    site.trigger("t", json!({"headers": headers})).await;
    each(0..3, |_| operator.post("t", json!("<".repeat(20_000)))).await;
    site.settled("t", 3, 0).await;
    let large = site.query(json!({"ask": "Attempts", "triggerName": "t"})).await;
    assert!(hookyard::query::size_in_cluster(&large) <= 256 << 10);
    assert_eq!(large["status"]["answer"]["continue"], "3");
    let path = site.path("DeliveryQuery", site::name_of(&large));
    let edit = site
        .kube
        .call(http::Method::PATCH, &path, "application/merge-patch+json", &json!({"spec": {"limit": 1}}))
        .await;
    assert_has(edit.unwrap_err(), "immutable");

    until!(site.kube.list(&site.path("DeliveryQuery", "")).await.is_empty());
    site.config_map("last", "1").await;
    assert_eq!(site.receiver.wait("spy", 1).await[0].json()["object"]["kind"], "ConfigMap");
}

#[tokio::test]
async fn a_flood_of_queries_holds_up_neither_deliveries_nor_other_namespaces() {
    let other = unique("other-");
    let site = Site::build(Cluster::shared().await, StoreKind::Sqlite, Some(&[&other]), json!({})).await;
    let operator = site.operator(&[]).await;
    site.trigger("t", json!({})).await;
    each(0..20, |_| operator.post("t", json!("x".repeat(16_000)))).await;
    site.settled("t", 20, 0).await;
    let queries = site.path("DeliveryQuery", "");
    each(0..400, async |n| {
        site.kube
            .post(&queries, &query(&format!("q{n}"), json!({"ask": "Attempts", "triggerName": "t"})))
            .await
            .unwrap()
    })
    .await;

    operator.post("t", 1).await;
    site.receiver.wait("t", 21).await;
    assert_has(site.cluster.run(BINARY, &format!("attempts none -n {other}"), "").await.failed(), "has no trigger");
    let answered = site.api_requests().iter().filter(|request| *request == "update deliveryqueries/status").count();
    assert!((2..200).contains(&answered), "{answered} were answered meanwhile");
    site.kube.delete(&queries).await;
}

#[tokio::test]
async fn without_the_crd_the_operator_says_so_once_and_does_the_rest() {
    let site = Site::private(StoreKind::Sqlite).await;
    site.cluster.run("kubectl", "delete crd deliveryqueries.hookyard.dev", "").await.ok();
    let operator = site.operator(&[]).await;
    site.trigger("t", json!({})).await;
    operator.post("t", 1).await;
    site.settled("t", 1, 0).await;
    assert_has(site.hookyard("attempts t", "").await.failed(), "bring Hookyard's CRDs and roles up to date");
    until!(site.api_requests().iter().filter(|request| *request == "list deliveryqueries").count() >= 3);
    assert_eq!(operator.log().matches("WARN").count(), 1, "{}", operator.log());
    assert_eq!(operator.metric("hookyard_task_failures_total", "").await, 0.0);

    site.cluster.run("kubectl", "apply -f crds", "").await.ok();
    until!(site.hookyard("attempts t", "").await.out.contains("HTTP 200"));
}
