//! OAuth2's client credentials grant, against a token endpoint built on oauthlib.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::support::pki::{Authority, https};
use crate::support::token_server::{CLIENT_SECRET, TokenServer};
use crate::support::*;

fn oauth2(url: String) -> Value {
    json!({"tokenUrl": url, "secretRef": {"name": "client"}})
}

#[tokio::test]
async fn a_burst_shares_one_token_and_a_401_renews_it_at_no_cost() {
    let (site, operator) = Site::started().await;
    let server = TokenServer::start(&site).await;
    let mut spec = json!({"oauth2": oauth2(server.url() + "?expires_in=null"), "retry": {"schedule": []}});
    (spec["oauth2"]["scopes"], spec["oauth2"]["params"]) = (json!(["a", "b:c"]), json!({"audience": "x&y"}));
    site.trigger("t", spec).await;
    operator.post_many("t", 0..100).await;
    site.settled("t", 100, 0).await;
    site.edit("t", json!({"description": "the same client"})).await;
    site.hookyard("test t", "").await.ok();
    let (grants, first) = (server.grants().await, server.bearers().await.remove(0));
    let form = json!({"grant_type": "client_credentials", "scope": "a b:c", "audience": "x&y"});
    assert_eq!((grants.len(), &grants[0]["form"], &grants[0]["basic"]), (1, &form, &json!(true)));
    assert!(site.receiver.all("t").iter().all(|request| request.header("authorization") == first));

    site.receiver
        .script(move |request| Reply::status(if request.header("authorization") == first { 401 } else { 200 }));
    operator.post_many("t", 100..200).await;
    site.settled("t", 201, 0).await;
    assert_eq!(server.grants().await.len(), 2);
    assert_eq!(operator.metric("hookyard_attempts_total", "failure").await, 0.0);

    site.edit("t", json!({"oauth2": {"clientAuth": "Body"}})).await;
    site.receiver.forget();
    site.receiver.answer(401);
    operator.post("t", "1").await;
    assert_eq!(site.dead_letters(1).await[0]["status"]["reason"], "Rejected");
    let sent = Vec::from_iter(site.receiver.all("t").iter().map(|request| request.header("authorization").to_owned()));
    assert_eq!(sent, server.bearers().await[2..]);
    assert_eq!((sent.len(), &server.grants().await[3]["basic"]), (2, &json!(false)));
}

#[tokio::test]
async fn a_token_is_renewed_by_its_lifetime_and_serves_on_while_the_endpoint_is_away() {
    let (site, operator) = Site::started().await;
    let server = TokenServer::start(&site).await;
    let relay = Relay::to(server.port).await;
    let url = format!("http://127.0.0.1:{}/token?expires_in=%2212%22", relay.port);
    site.trigger("t", json!({"oauth2": oauth2(url), "retry": {"schedule": ["1h"]}})).await;
    until!({
        operator.post("t", "1").await;
        server.grants().await.len() == 2
    });
    let second = server.bearers().await.remove(1);
    until!(site.receiver.all("t").iter().any(|request| request.header("authorization") == second));
    assert_eq!(operator.metric("hookyard_attempts_total", "failure").await, 0.0);

    relay.cut(true);
    until!({
        operator.post("t", "1").await;
        operator.metric("hookyard_attempts_total", "failure").await > 0.0
    });
    let requests = site.receiver.all("t");
    let times =
        Vec::from_iter(requests.iter().filter(|sent| sent.header("authorization") == second).map(|sent| sent.at));
    assert!(times[times.len() - 1] - times[0] > Duration::from_secs(9), "it was given up when it was due for renewal");
    assert_has(site.delivering("t", "DestinationFailing").await, "cannot get an OAuth2 token: no answer");
}

#[tokio::test]
async fn a_token_that_cannot_be_had_is_a_retry_with_the_cause() {
    let (site, operator) = Site::started().await;
    let server = TokenServer::start(&site).await;
    let mut spec = json!({"oauth2": oauth2(server.url()), "retry": {"schedule": ["1h"], "onClientError": "Drop"}});
    for (change, reason, cause) in [
        (json!({"tokenUrl": "ftp://a.test"}), "InvalidSpec", "spec.oauth2.tokenUrl: it must start with"),
        (json!({"params": {"client_secret": "a"}}), "InvalidSpec", "spec.oauth2.params[client_secret]"),
        (json!({"secretRef": {"name": "absent"}}), "SecretUnavailable", "spec.oauth2.secretRef: Secret \"absent\""),
    ] {
        let mut spec = spec.clone();
        spec["oauth2"].as_object_mut().unwrap().extend(change.as_object().unwrap().clone());
        assert_has(site.trigger_in_state("t", spec, reason).await, cause);
    }
    spec["oauth2"]["scopes"] = json!(["forbidden"]);
    site.trigger("t", spec).await;
    operator.post_many("t", 0..5).await;
    assert_has(site.delivering("t", "DestinationFailing").await, "cannot get an OAuth2 token: HTTP 400: invalid_scope");
    until!(operator.metric("hookyard_attempts_total", "failure").await == 5.0);
    site.edit("t", json!({"oauth2": {"scopes": null}})).await;
    site.hookyard("retry t", "").await.ok();
    site.settled("t", 5, 0).await;

    operator.stop().await;
    let _operator = site.operator(&["--egress-allow", "127.0.0.1/32"]).await;
    let elsewhere = json!({"oauth2": oauth2(server.url().replace("127.0.0.1", "127.0.0.2"))});
    assert_has(site.trigger_in_state("t", elsewhere, "DestinationBlocked").await, "spec.oauth2.tokenUrl: 127.0.0.2");
}

#[tokio::test]
async fn the_clients_secret_and_the_tokens_are_masked_when_either_side_echoes_them() {
    let (site, authority) = (Site::new().await, Authority::generate());
    let operator = site.operator(&["--log-level=debug"]).await;
    let endpoint = authority.receiver(None).await;
    site.secret("client", json!({"CLIENT_ID": "id", "CLIENT_SECRET": CLIENT_SECRET, "ca.crt": authority.pem()})).await;
    let mut asked = 0;
    endpoint.script(move |request| {
        asked += 1;
        let echo = format!("{CLIENT_SECRET} {}", request.header("authorization"));
        match asked {
            1 => Reply::saying(401, json!({"error": "invalid_client", "error_description": echo})),
            _ => Reply::saying(200, json!({"access_token": format!("token-marker/{asked}+{}", unique(""))})),
        }
    });
    let mut seen = CLIENT_SECRET.to_owned();
    site.receiver.script(move |request| {
        seen += request.header("authorization");
        let body = json!([seen, BASE64_STANDARD.encode(&seen), hex::encode(&seen)]);
        Reply::saying(401, body).with("www-authenticate", request.header("authorization"))
    });
    let tls = json!({"caSecretRef": {"name": "client"}});
    site.trigger("t", json!({"oauth2": oauth2(https(&endpoint, "token")), "tls": tls})).await;
    operator.post("t", "1").await;
    let letters = site.dead_letters(1).await;
    assert_has(&letters[0]["status"]["attempts"][0]["error"], "HTTP 401: invalid_client: ***");

    let (status, log) = (site.settled("t", 0, 1).await, operator.attempts("t", "").await.json());
    assert_eq!(log["items"][0]["request"]["headers"]["authorization"], "***");
    let store =
        ["", "-wal"].map(|end| String::from_utf8_lossy(&std::fs::read(site.store.clone() + end).unwrap()).into_owned());
    let all = format!("{}{status}{log}{}{}{}", letters[0], site.events().await, site.logs(), store.concat());
    let basic = endpoint.all("token")[0].header("authorization")[6..].to_owned();
    for marker in ["-marker", &hex::encode("-marker"), &basic, &BASE64_STANDARD.encode(CLIENT_SECRET)[..16]] {
        assert!(!all.contains(marker), "{marker}");
    }
}
