//! Queries beside a backlog, and the console's pages on a large cluster.

use hookyard::api::{DeliveryQuerySpec, Question};

use crate::report::*;
use crate::rig::{fill, rig};
use crate::support::*;
use crate::wire::Sink;

fn millis(began: Instant) -> f64 {
    began.elapsed().as_secs_f64() * 1000.0
}

/// From creating the query to having deleted it, as the commands do.
pub async fn queries() {
    let sink = Sink::start().await;
    for store in [StoreKind::Sqlite, StoreKind::Postgres] {
        let (site, operator) = rig(store, &sink, json!({})).await;
        fill(&operator, "t", 2000, 0).await;
        sink.take(2000).await;
        site.edit("t", json!({"suspend": true})).await;
        fill(&operator, "t", 1_000_000, 10_000).await;
        let file = kube::config::Kubeconfig::read_from(site.cluster.folder.join("kubeconfig")).unwrap();
        let mut config = kube::Config::from_custom_kubeconfig(file, &Default::default()).await.unwrap();
        config.proxy_url = None;
        let client = kube::Client::try_from(config).unwrap();
        let about = |ask| DeliveryQuerySpec::about("t", ask);
        let absent = |ask| DeliveryQuerySpec { id: Some("absent".to_owned()), ..about(ask) };
        for (name, spec) in [
            ("attempts", about(Question::Attempts)),
            ("waiting deliveries", about(Question::Deliveries)),
            ("a search of those", absent(Question::Deliveries)),
            ("one delivery", absent(Question::Delivery)),
            ("counts", about(Question::Counts)),
        ] {
            let mut runs = Vec::new();
            for _ in 0..RUNS {
                let began = Instant::now();
                hookyard::client::query::ask(&client, &site.namespace, spec.clone(), PATIENCE).await.unwrap();
                runs.push(millis(began));
            }
            show_under(&format!("Beside 1,000,000, {store:?}: {name}"), "ms", &runs, 200.0);
        }
    }
}

/// Until a page has come whole, with what the operator has to say. Drawing it is not in the figure.
pub async fn pages() {
    let site = Site::private(StoreKind::Sqlite).await;
    let operator = site.operator(&[]).await;
    site.receiver.answer(400);
    site.triggers(&operator, "t", 1000, |_| json!({"eventTypes": ["e"]})).await;
    operator.post_many("e", 0..10).await;
    let last = format!("{}?limit=1", site.path("FailedDelivery", ""));
    until!({
        tokio::time::sleep(Duration::from_secs(1)).await;
        site.kube.get(&last).await["metadata"]["remainingItemCount"] == 9999
    });
    let status =
        site.status_when("t-999", |status| status["deadLetters"] == json!({"pending": 10, "inStore": 0})).await;
    let (trigger, id) = (format!("{}/t-999", site.namespace), text(&status["recentAttempts"][0]["deliveryId"]));
    let pages = [
        ("triggers", "triggers".to_owned(), "The last hour: 0 succeeded, 10 failed"),
        ("a trigger", format!("triggers/{trigger}"), "?attempt="),
        ("dead letters", "dead-letters".to_owned(), "10,000 dead letters"),
        ("a delivery", format!("deliveries/{trigger}/{id}"), "Webhook-Id"),
        ("the editor", format!("triggers/{trigger}/edit"), "Webhook-Id"),
    ];
    let (mut loads, mut times) = (Vec::new(), vec![Vec::new(); pages.len()]);
    for _ in 0..RUNS {
        let (console, began) = (Console::of(&site.cluster.folder.join("kubeconfig")), Instant::now());
        for (at, (_, path, mark)) in pages.iter().enumerate() {
            if path == "dead-letters" {
                until!(console.get(path).await.body.contains(mark));
                loads.push(millis(began));
            }
            let began = Instant::now();
            until!(console.get(path).await.body.contains(mark), "{}", console.get(path).await.body);
            times[at].push(millis(began));
        }
    }
    for ((name, ..), runs) in pages.iter().zip(times) {
        show_under(&format!("1,000 triggers, 10,000 dead letters: {name}"), "ms", &runs, 1000.0);
    }
    show("  from the console's start until it has them all", "ms", &loads, "");
}
