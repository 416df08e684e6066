//! TLS, proxies, connections, and answers that are not well formed.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::support::nginx::Nginx;
use crate::support::pki::{Authority, https};
use crate::support::*;

/// For `user:word`.
const PROXY_CREDENTIALS: &str = "Basic dXNlcjp3b3Jk";

#[tokio::test]
async fn private_authorities_and_client_certificates_apply_from_the_next_attempt() {
    let (site, operator) = Site::started().await;
    let [servers, clients, stranger] = std::array::from_fn(|_| Authority::generate());
    let receiver = servers.receiver(Some(&clients)).await;
    let identity = |(certificate, key): (String, String)| json!({"tls.crt": certificate, "tls.key": key});
    site.secret("ca", json!({"ca.crt": "not PEM"})).await;
    site.secret("client", identity(stranger.issue())).await;
    let tls = json!({"caSecretRef": {"name": "ca"}, "clientSecretRef": {"name": "client"}});
    let spec = json!({"url": https(&receiver, "t"), "tls": tls, "retry": {"backoff": {"limit": 1000, "initial": "100ms", "factor": 1}}});
    until!(
        site.trigger_in_state("t", spec.clone(), "SecretUnavailable")
            .await
            .contains("spec.tls.caSecretRef: the Secret cannot be used")
    );

    let last_error = async || operator.attempts("t", "").await.json()["items"][0]["error"].to_string();
    site.secret("ca", json!({"ca.crt": stranger.pem()})).await;
    operator.post("t", "1").await;
    until!(last_error().await.contains("UnknownIssuer"), "{}", last_error().await);
    site.secret("ca", json!({"ca.crt": servers.pem()})).await;
    until!(!last_error().await.contains("UnknownIssuer"));
    assert_eq!(receiver.count("t"), 0);
    site.secret("client", identity(clients.issue())).await;
    site.settled("t", 1, 0).await;
}

pub async fn read_head(stream: &mut TcpStream) -> Option<String> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        head.push(stream.read_u8().await.ok()?);
    }
    String::from_utf8(head).ok()
}

/// Serves each connection with `serve`. Returns the port.
pub async fn raw_server<F: Future<Output = Option<()>> + Send + 'static>(
    serve: impl Fn(TcpStream) -> F + Send + 'static,
) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(serve(stream));
        }
    });
    port
}

#[tokio::test]
async fn a_proxy_is_used_also_with_a_private_authority_unless_no_proxy_says_otherwise() {
    let (site, authority) = (Site::new().await, Authority::generate());
    let receiver = authority.receiver(None).await;
    let (port, tunnels) = (receiver.port, Arc::new(parking_lot::Mutex::new(Vec::new())));
    let seen = tunnels.clone();
    let proxy = raw_server(move |mut near| {
        let seen = seen.clone();
        async move {
            let head = read_head(&mut near).await?;
            seen.lock().push(head);
            near.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.ok()?;
            tokio::io::copy_bidirectional(&mut near, &mut TcpStream::connect(("127.0.0.1", port)).await.ok()?)
                .await
                .ok()
                .map(drop)
        }
    });
    let proxy = format!("http://user:word@127.0.0.1:{}", proxy.await);
    site.secret("ca", json!({"ca.crt": authority.pem()})).await;
    let extra = site.file("extra.crt", authority.pem());

    for (round, (no_proxy, tls)) in
        [("", json!({"caSecretRef": {"name": "ca"}})), ("127.0.0.1", json!({}))].into_iter().enumerate()
    {
        let operator = Operator::spawn(
            &site,
            &["--require-https", "--extra-ca-file", &extra],
            &[("HTTPS_PROXY", &proxy), ("NO_PROXY", no_proxy)],
        )
        .ready()
        .await;
        site.trigger("t", json!({"url": https(&receiver, "t"), "tls": tls})).await;
        operator.post("t", "1").await;
        site.settled("t", round + 1, 0).await;
        assert_has(site.trigger_in_state("plain", json!({}), "DestinationBlocked").await, "--require-https");
    }
    assert_eq!(tunnels.lock().len(), 1);
    assert_has(&tunnels.lock()[0], &format!("CONNECT 127.0.0.1:{port}"));
    assert_has(&tunnels.lock()[0], PROXY_CREDENTIALS);
    assert_eq!(receiver.all("t")[0].header("proxy-authorization"), "");
}

#[tokio::test]
async fn a_proxy_with_tls_is_given_a_plain_requests_whole_url() {
    let (site, authority) = (Site::new().await, Authority::generate());
    let proxy = authority.receiver(None).await;
    let address = format!("https://user:word@127.0.0.1:{}", proxy.port);
    let extra = site.file("extra.crt", authority.pem());
    let operator = Operator::spawn(&site, &["--extra-ca-file", &extra], &[("HTTP_PROXY", &address)]).ready().await;
    site.trigger("t", json!({})).await;
    operator.post("t", "1").await;
    site.settled("t", 1, 0).await;
    // What follows the first slash of a whole URL is another.
    let request = &proxy.all("")[0];
    assert_eq!(
        (&*request.target, request.header("proxy-authorization")),
        (&*site.receiver.url("t"), PROXY_CREDENTIALS)
    );
    assert_eq!(site.receiver.count("t"), 0);
}

#[tokio::test]
async fn a_stream_that_an_http2_receiver_refuses_costs_no_attempt() {
    let (site, operator) = Site::started().await;
    let authority = Authority::generate();
    let mut config = authority.server_config(None);
    config.alpn_protocols = vec![b"h2".to_vec()];
    let tls = tokio_rustls::TlsAcceptor::from(Arc::new(config));
    let port = raw_server(move |stream| {
        let tls = tls.clone();
        async move {
            let mut connection = h2::server::handshake(tls.accept(stream).await.ok()?).await.ok()?;
            for n in 0.. {
                let (_, mut answer) = connection.accept().await?.ok()?;
                match n {
                    2 => drop(answer.send_response(http::Response::new(()), true)),
                    _ => answer.send_reset(h2::Reason::REFUSED_STREAM),
                }
            }
            None
        }
    });
    site.secret("ca", json!({"ca.crt": authority.pem()})).await;
    let url = format!("https://127.0.0.1:{}", port.await);
    site.trigger("t", json!({"url": url, "tls": {"caSecretRef": {"name": "ca"}}, "retry": {"schedule": []}})).await;
    operator.post("t", "1").await;
    site.settled("t", 1, 0).await;
    operator.post("t", "2").await;
    assert_has(&site.settled("t", 1, 1).await["recentAttempts"][0]["error"], "no answer");
}

#[tokio::test]
async fn no_retry_is_spent_on_requests_that_nginx_turns_away_with_its_http2_connections() {
    let ((site, operator), authority) = (Site::started().await, Authority::generate());
    let (certificate, key) = authority.issue();
    let (certificate, key) = (site.file("tls.crt", certificate), site.file("tls.key", key));
    let directives = format!(
        "ssl_certificate {certificate}; ssl_certificate_key {key}; keepalive_requests 100;
         if ($http2 = '') {{ return 505; }}"
    );
    let nginx = Nginx::start(site.receiver.port, "ssl http2", &directives).await;
    site.secret("ca", json!({"ca.crt": authority.pem()})).await;
    let spec = json!({
        "url": nginx.url.replace("http:", "https:") + "/t", "tls": {"caSecretRef": {"name": "ca"}}, "timeout": "2m",
        "retry": {"schedule": []}, "delivery": {"maxInFlight": 256},
    });
    site.trigger("t", spec).await;
    operator.post_many("t", 0..5000).await;
    site.status_when("t", |status| status["deliveries"]["pending"] == 0 && status["deliveries"]["succeeded"] != 0)
        .await;
    assert_eq!(operator.attempts("t", "?failed=true&limit=3").await.json()["items"], json!([]));
    assert_eq!(site.receiver.count("t"), 5000);
}

#[tokio::test]
async fn the_operators_port_serves_tls_and_follows_a_renewal() {
    let site = Site::new().await;
    let install = |authority: &Authority| {
        let (certificate, key) = authority.issue();
        [
            format!("--tls-cert={}", site.file("tls.crt", certificate)),
            format!("--tls-key={}", site.file("tls.key", key)),
        ]
    };
    let [first, second] = std::array::from_fn(|_| Authority::generate());
    let [certificate, key] = install(&first);
    let mut operator = Operator::spawn(&site, &[&certificate, &key], &[]).listening().await;
    assert_eq!(operator.get("/healthz").await.status, 0);
    (operator.api.url, operator.api.http) =
        (operator.url.replace("http:", "https:"), http_client(Some(first.pem().as_bytes())));
    until!(operator.get("/readyz").await.status == 200);
    install(&second);
    let send = format!(
        "send --type a --service-account app --server {} --ca-file {}",
        operator.url,
        site.file("ca.crt", second.pem())
    );
    assert_has(site.hookyard(&send, "").await.ok(), "ACCEPTED");
}

#[tokio::test]
async fn connections_are_reused_and_one_closed_on_reuse_costs_no_retry() {
    let (site, operator) = Site::started().await;
    site.trigger("t", json!({"retry": {"schedule": []}})).await;
    site.receiver.answer_in_turn([Reply::status(200), Reply::status(200), Reply::hang_up()]);
    for n in 1..=3 {
        operator.post("t", n).await;
        until!(operator.attempts("t", "").await.json()["items"].as_array().unwrap().len() == n);
    }
    site.settled("t", 3, 0).await;
    let seen: Vec<_> = site
        .receiver
        .all("t")
        .iter()
        .map(|request| (request.connection, request.header("x-hookyard-attempt").to_owned()))
        .collect();
    assert_eq!(seen, [0, 0, 0, 1].map(|connection| (connection, "1".to_owned())));

    // On a new connection, hanging up is the receiver's answer.
    site.receiver.script(|_| Reply::hang_up());
    operator.post("t", 4).await;
    site.settled("t", 3, 1).await;
    assert_eq!(site.receiver.count("t"), 5);
}

#[tokio::test]
async fn every_strange_answer_gives_one_clean_record() {
    let (site, operator) = Site::started().await;
    let port = raw_server(|mut stream| async move {
        let head = read_head(&mut stream).await?;
        let crowded = format!("HTTP/1.1 200 OK\r\n{}Content-Length: 2\r\n\r\nok", "Set-Cookie: a=b\r\n".repeat(1000));
        let (start, repeated): (&[u8], &[u8]) = match head.split(['/', ' ']).nth(2)? {
            "endless" => (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n", b"10\r\naaaaaaaaaaaaaaaa\r\n"),
            "huge" => (b"HTTP/1.1 200 OK\r\nContent-Length: 99999999999\r\n\r\n", &[b'a'; 8192]),
            "binary" => (b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\nX-Odd: \xFF\r\n\r\na\xFF\0b", b""),
            "folded" => (b"HTTP/1.1 200 OK\r\nX-A: a\r\n b\r\nContent-Length: 2\r\n\r\nok", b""),
            "spaced" => (b"HTTP/1.1 200 OK\r\nX-A : a\r\nContent-Length : 2\r\n\r\nok", b""),
            "sloppy" => (b"HTTP/1.1 200\nX A: a\nX-(B): b\nContent-Length: 2\n\nok", b""),
            "crowded" => (crowded.as_bytes(), b""),
            "cut" => (b"HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\nab", b""),
            "stalled" => {
                return stream
                    .write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nab")
                    .await
                    .and(stream.read_u8().await)
                    .ok()
                    .map(drop);
            }
            "silent" => return stream.read_u8().await.ok().map(drop),
            _ => (b"not HTTP at all\r\n\r\n", b""),
        };
        stream.write_all(start).await.ok()?;
        while !repeated.is_empty() {
            stream.write_all(repeated).await.ok()?;
        }
        None
    });
    let (url, excerpt) = (format!("http://127.0.0.1:{}", port.await), "a".repeat(4096));
    let cases = [
        ("endless", Ok(&*excerpt)),
        ("huge", Ok(&excerpt)),
        ("binary", Ok("a\u{FFFD}\0b")),
        ("folded", Ok("ok")),
        ("spaced", Ok("ok")),
        ("sloppy", Ok("ok")),
        ("crowded", Ok("ok")),
        ("cut", Ok("ab")),
        ("stalled", Ok("ab")),
        ("silent", Err("timeout")),
        ("garbage", Err("no answer")),
    ];
    each(cases, async |(name, expected)| {
        site.trigger(
            name,
            json!({"url": format!("{url}/{name}"), "method": "GET", "timeout": "5s", "retry": {"schedule": []}}),
        )
        .await;
        operator.post(name, "1").await;
        site.settled(name, expected.is_ok().into(), expected.is_err().into()).await;
        let records = operator.attempts(name, "").await.json()["items"].take();
        assert_eq!(records.as_array().unwrap().len(), 1, "{name}");
        match expected {
            Ok(body) => assert_eq!(
                (text(&records[0]["response"]["body"]), &records[0]["response"]["bodyTruncated"]),
                (body, &json!(name != "binary" && body != "ok")),
                "{name}"
            ),
            Err(cause) => assert_has(&records[0]["error"], cause),
        }
    })
    .await;
}
