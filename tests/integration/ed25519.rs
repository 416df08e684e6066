//! Ed25519 signatures, verified by the Standard Webhooks library and by `hookyard listen`.

use std::process::Stdio;

use base64::prelude::{BASE64_STANDARD, Engine};
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::support::script::{checker, command};
use crate::support::*;

async fn verifies(signing: &Value, request: &Received) -> bool {
    checker("verify_asymmetric", json!({"signing": signing, "request": request.exported()})).await.code == Some(0)
}

async fn public_half(site: &Site, other_than: &Value) -> Value {
    site.status_when("t", |status| status["signing"] != *other_than).await["signing"].take()
}

async fn send(site: &Site, operator: &Operator) -> Received {
    site.receiver.forget();
    operator.post("t", "{\"é\": 1}").await;
    site.receiver.wait("t", 1).await.remove(0)
}

#[tokio::test]
async fn a_generated_key_signs_through_a_change_of_algorithm_and_a_rotation() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({})).await;
    let shared = site.signing_key("t").await;
    site.edit("t", json!({"signing": {"algorithm": "Ed25519"}})).await;
    let (first, request) = (public_half(&site, &Value::Null).await, send(&site, &operator).await);
    assert!(verifies(&first, &request).await);
    checker("verify_standard", json!({"key": shared, "request": request.exported()})).await.ok();
    assert!(!verifies(&json!({"publicKey": first["publicKey"], "endpointId": "other"}), &request).await);
    assert!(!format!("{request:?}").contains(text(&first["endpointId"])));

    site.hookyard("rotate-secret t", "").await.ok();
    let (second, request) = (public_half(&site, &first).await, send(&site, &operator).await);
    assert_eq!(second["endpointId"], first["endpointId"]);
    assert!(verifies(&first, &request).await && verifies(&second, &request).await);
    let over = json!({"metadata": {"annotations": {"hookyard.dev/previous-key-until": "2020-01-01T00:00:00Z"}}});
    site.kube.patch(&site.path("Secret", "t-signing"), over).await;
    until!(!verifies(&first, &send(&site, &operator).await).await);

    site.edit("t", json!({"signing": null})).await;
    let (none, request) = (public_half(&site, &second).await, send(&site, &operator).await);
    assert!(none.is_null() && verifies(&second, &request).await);
    checker("verify_standard", json!({"key": site.signing_key("t").await, "request": request.exported()})).await.ok();
}

#[tokio::test]
async fn an_own_key_is_checked_and_listen_verifies_from_the_public_half() {
    let (site, operator) = Site::started().await;
    let key = format!("whsk_{}\n", BASE64_STANDARD.encode([7; 32]));
    let spec = json!({"signing": {"algorithm": "Ed25519", "secretRef": {"name": "own"}}});
    for (values, cause) in [
        (json!({"SIGNING_SECRET": key}), "needs an ENDPOINT_ID"),
        (json!({"SIGNING_SECRET": "whsk_c2hvcnQ=", "ENDPOINT_ID": "a"}), "32 bytes in base64"),
        (json!({"SIGNING_SECRET": key, "ENDPOINT_ID": "a.b"}), "with no dot"),
        (json!({"SIGNING_SECRET": "whsec_c2hvcnQ=", "ENDPOINT_ID": "a"}), "must be whsk_"),
    ] {
        site.secret("own", values).await;
        until!(site.trigger_in_state("t", spec.clone(), "SecretUnavailable").await.contains(cause));
    }
    site.secret("own", json!({"SIGNING_SECRET": key, "ENDPOINT_ID": "shop\n"})).await;
    site.state("t", "Ready").await;
    let signing = public_half(&site, &Value::Null).await;
    assert!(signing["endpointId"] == "shop" && verifies(&signing, &send(&site, &operator).await).await);

    for (id, result) in [("shop", "HTTP 200"), ("other", "HTTP 401")] {
        let arguments =
            ["listen", "--listen=127.0.0.1:0", "--public-key", text(&signing["publicKey"]), "--endpoint-id", id];
        let mut listening = command(BINARY, &arguments).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let line = BufReader::new(listening.stderr.take().unwrap()).lines().next_line().await.unwrap().unwrap();
        site.edit("t", json!({"url": line.rsplit(' ').next()})).await;
        let ran = site.hookyard("test t", "").await;
        assert_has(ran.out + &ran.err, result);
    }
    let manifest = site.manifest("t", spec).to_string();
    let rendered = run(BINARY, &["render", "-f", "-", "--data", "1", "-o", "json"], manifest).await.json();
    assert!(text(&rendered["headers"]["Webhook-Signature"]).starts_with("v2a,"));
}
