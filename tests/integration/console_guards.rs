//! Who the console serves, and as whom it calls.

use std::os::unix::fs::PermissionsExt;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::console::tenant;
use crate::support::*;

/// The whole answer to a request that is spelt out.
async fn raw(console: &Console, first_line: &str, headers: &[&str]) -> String {
    let mut stream = tokio::net::TcpStream::connect(console.host()).await.unwrap();
    let headers = String::from_iter(headers.iter().map(|header| format!("{header}\r\n")));
    stream.write_all(format!("{first_line} HTTP/1.1\r\n{headers}Connection: close\r\n\r\n").as_bytes()).await.unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await.unwrap();
    answer
}

fn script(site: &Site, name: &str, text: &str) -> String {
    let path = site.file(name, format!("#!/bin/sh\nset -e\ncd {}\n{text}\n", site.folder.path().display()));
    std::fs::set_permissions(&path, PermissionsExt::from_mode(0o755)).unwrap();
    path
}

#[tokio::test]
async fn only_its_own_pages_are_served_and_only_on_loopback() {
    let (site, _operator) = Site::started().await;
    site.trigger("t", json!({})).await;
    let (browser, user) = (script(&site, "browser", r#"printf %s "$1" > opened"#), tenant(&site).await);
    let console = Console::start(&[], &user, &[("BROWSER", &browser)]);
    until!(std::fs::read_to_string(site.folder.path().join("opened")).is_ok_and(|opened| opened == console.link));
    let (secret, port) = (console.link.split('/').nth(3).unwrap(), console.host().strip_prefix("127.0.0.1:").unwrap());
    assert!(secret.len() == 32 && !Console::of(&user).link.contains(secret));
    assert!(tokio::net::TcpStream::connect(format!("127.0.0.2:{port}")).await.is_err());

    let (host, page) = (&*format!("Host: {}", console.host()), format!("/{secret}/triggers/{}/t", site.namespace));
    let status = async |first_line: &str, headers: &[&str]| {
        let answer = raw(&console, first_line, headers).await;
        let head = answer.split("\r\n\r\n").next().unwrap().to_lowercase();
        assert!(
            !head.contains("access-control") && !head.contains("set-cookie") && !head.contains("unsafe-"),
            "{head}"
        );
        for header in [
            "content-security-policy: default-src 'none'",
            "frame-ancestors 'none'",
            "referrer-policy: no-referrer",
            "nosniff",
            "no-store",
        ] {
            assert_has(&head, header);
        }
        let status: u16 = head[9..12].parse().unwrap();
        assert!(status != 403 || !answer.contains(secret), "{answer}");
        status
    };
    assert_eq!(status(&format!("GET {page}"), &[host, "Origin: https://other.test"]).await, 200);
    let near = format!("/{}/triggers", &secret[..31]);
    for path in [
        "/",
        "/triggers",
        "/console.js",
        "/changes",
        "/favicon.ico",
        &near,
        &format!("/x/../{secret}/"),
        &format!("/?{secret}"),
    ] {
        assert_eq!(status(&format!("GET {path}"), &[host]).await, 403, "{path}");
    }
    for other in [
        format!("localhost:{port}"),
        format!("other.test:{port}"),
        "127.0.0.1".to_owned(),
        format!("127.0.0.1:{port}.other.test"),
    ] {
        assert_eq!(status(&format!("GET {page}"), &[&format!("Host: {other}")]).await, 403, "{other}");
    }
    assert_eq!(status(&format!("GET http://other.test{page}"), &[host]).await, 403);
    assert_eq!(status(&format!("OPTIONS {page}"), &[host, "Access-Control-Request-Method: POST"]).await, 405);

    let suspend = format!("POST {page}/suspend");
    for from in [
        &[][..],
        &["Origin: null"],
        &["Origin: http://127.0.0.1:1"],
        &["Sec-Fetch-Site: cross-site"],
        &["Sec-Fetch-Site: same-site", "Origin: null"],
    ] {
        assert_eq!(status(&suspend, &[&[host], from].concat()).await, 403, "{from:?}");
    }
    for path in [
        "api/v1/secrets",
        "triggers/../../api/v1/secrets",
        "triggers/x/..%2F..%2Fsecrets",
        "triggers/x/t%3Fwatch=1",
        &format!("triggers/{}/t/suspend", site.namespace),
    ] {
        assert_eq!(status(&format!("GET /{secret}/{path}"), &[host]).await, 404, "{path}");
    }
    assert_eq!(site.kube.get(&site.path("WebhookTrigger", "t")).await["metadata"]["generation"], 1);
    let away =
        raw(&console, &format!("{suspend}?back=https://other.test/"), &[host, "Sec-Fetch-Site: same-origin"]).await;
    assert_has(away, &format!("location: /{secret}/?job=1"));
    site.delivering("t", "Suspended").await;
}

#[tokio::test]
async fn it_calls_as_the_user_with_a_certificate_or_a_plugin_whose_credentials_run_out() {
    let site = Site::private(StoreKind::Sqlite).await;
    let issue = |name: &str, subject: &str| {
        format!(
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key -out {name}.crt -subj {subject}"
        )
    };
    let signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE";
    let lines = [
        issue("ca", "/CN=ca"),
        format!("{} {signed}", issue("nobody", "/CN=nobody")),
        format!("{} {signed}", issue("boss", "/O=system:masters/CN=boss")),
    ];
    run(&script(&site, "issue", &lines.join("\n")), &[], "").await.ok();
    let file = |name: &str| site.folder.path().join(name);
    std::fs::copy(file("ca.crt"), site.cluster.folder.join("clients.crt")).unwrap();
    site.cluster.keeper.tell("kill").await;
    site.cluster.keeper.tell("start").await;
    site.kube.apply(&site.manifest("t", json!({}))).await;
    let page = format!("triggers/{}/t", site.namespace);

    let with_certificate = json!({"client-certificate": file("boss.crt"), "client-key": file("boss.key")});
    assert_has(
        Console::of(&site.kubeconfig_of(with_certificate, site.cluster.port)).get(&page).await.body,
        "Not seen yet",
    );

    let grant = |mut status: Value, seconds: i64| {
        status["expirationTimestamp"] =
            jiff::Timestamp::from_second(jiff::Timestamp::now().as_second() + seconds).unwrap().to_string().into();
        site.file(
            "credential",
            json!({"apiVersion": "client.authentication.k8s.io/v1", "kind": "ExecCredential", "status": status})
                .to_string(),
        );
    };
    let certificate = |name: &str| {
        let read = |extension: &str| std::fs::read_to_string(file(&format!("{name}.{extension}"))).unwrap();
        json!({"clientCertificateData": read("crt"), "clientKeyData": read("key")})
    };
    let plugin = json!({"exec": {"apiVersion": "client.authentication.k8s.io/v1", "command": script(&site, "plugin", "cat credential"), "interactiveMode": "Never"}});
    let plugin = site.kubeconfig_of(plugin, site.cluster.port);
    for (first, second) in [
        (certificate("nobody"), certificate("boss")),
        (json!({"token": site.kube.token("default", "nobody", &[]).await}), json!({"token": site.kube.token})),
    ] {
        grant(first, 8);
        let console = Console::of(&plugin);
        assert_eq!(console.get(&page).await.status, 403);
        grant(second, 3600);
        until!(console.get(&page).await.status == 200);
    }
}
