//! The rule on public addresses. Nothing here dials anything but a receiver of its own on loopback.

use std::net::IpAddr;

use futures::FutureExt;
use hookyard::delivery::egress::{Blocked, Egress};
use hookyard::delivery::request::Request;
use hookyard::delivery::transport::{Answer, Deadline, Failure, Reading, Transport};

use crate::support::*;

/// Rules whose resolver gives these answers in turn, and then fails.
fn egress(allowed: &[&str], answers: &[&[&str]]) -> Egress {
    let answers: Vec<Vec<IpAddr>> =
        answers.iter().rev().map(|answer| answer.iter().map(|address| address.parse().unwrap()).collect()).collect();
    let answers = parking_lot::Mutex::new(answers);
    let lookup =
        Arc::new(move |_| std::future::ready(answers.lock().pop().ok_or(std::io::ErrorKind::NotFound.into())).boxed());
    Egress { allowed: allowed.iter().map(|entry| entry.parse().unwrap()).collect(), require_https: false, lookup }
}

fn url(host: &str) -> url::Url {
    format!("http://{host}/").parse().unwrap()
}

async fn send(rules: Egress, url: &url::Url) -> Result<Answer, Failure> {
    let tls = hookyard::tls::client_config(Arc::new(rustls::RootCertStore::empty()), None);
    let transport = Transport::new(tls, rules, &hyper_util::client::proxy::matcher::Matcher::builder().build(), url);
    let request = Request::bare(http::Method::GET, url.clone());
    transport.send(&request, Deadline::after(Duration::from_secs(20)), Reading::Excerpt).await
}

#[test]
fn only_public_literals_pass_in_any_spelling() {
    let blocked = "127.0.0.1 127.1 2130706433 0x7f000001 0177.0.0.1 0x7f.1 0 %31%30.0.0.1 10.0.0.1. 172.31.255.255 192.168.1.1 169.254.169.254
        0xA9FEA9FE 100.64.0.1 168.63.129.16 198.18.0.1 192.0.2.1 224.0.0.1 255.255.255.255 [::1] [::] [fe80::1] [fd00::1] [fec0::1] [ff02::1]
        [::ffff:10.0.0.1] [::ffff:7f00:1] [::10.0.0.1] [::ffff:0:10.0.0.1] [64:ff9b::a9fe:a9fe] [64:ff9b:1::1] [2002:c0a8:101::] [2001::1] [2001:db8::1]";
    for host in blocked.split_whitespace() {
        assert!(egress(&[], &[]).check_literal(&url(host)).is_err(), "{host}");
    }
    for host in
        "8.8.8.8 172.32.0.1 100.128.0.1 134744072 [2606:4700::1] [::ffff:8.8.8.8] [64:ff9b::808:808] [2002:808:808::]"
            .split_whitespace()
    {
        assert_eq!(egress(&[], &[]).check_literal(&url(host)), Ok(()), "{host}");
    }
}

#[tokio::test]
async fn patterns_open_private_addresses_and_only_a_cidr_opens_the_rest() {
    let passes = async |allowed: &str, host: &str, answer: &[&str]| {
        egress(&[allowed], &[answer]).check(&url(host)).await.is_ok()
    };
    assert!(passes("*.svc.cluster.local", "A.b.svc.cluster.local.", &["10.0.0.1"]).await);
    assert!(!passes("*.svc.cluster.local", "a.svc.cluster.local.evil.test", &["10.0.0.1"]).await);
    for guarded in ["127.0.0.1", "169.254.169.254", "::ffff:169.254.169.254", "fd00:ec2::254", "0.0.0.0"] {
        assert!(!passes("*", "a.test", &[guarded]).await, "{guarded}");
    }
    assert!(passes("169.254.1.0/24", "a.test", &["169.254.1.1"]).await);
    assert!(passes("10.0.0.0/8", "a.test", &["::ffff:10.0.0.1", "8.8.8.8"]).await);
    assert!(
        !passes("10.0.0.0/8", "a.test", &["8.8.8.8", "192.168.0.1", "10.0.0.1"]).await,
        "one bad address spoils the answer"
    );
    assert_eq!(egress(&[], &[]).check(&url("not-yet.test")).await, Ok(()));
    for entry in ["10.0.0.0/33", "10.0.*.*", "http://a.test"] {
        assert!(entry.parse::<hookyard::delivery::egress::Allowed>().is_err(), "{entry}");
    }
}

#[tokio::test]
async fn an_answer_that_changes_between_the_check_and_the_dial_is_caught() {
    let receiver = Receiver::start().await;
    // The receiver is on 127.0.0.1, which these rules do not allow.
    let rules = egress(&["127.0.0.2/32"], &[&["127.0.0.2"], &["127.0.0.1"]]);
    let url: url::Url = format!("http://rebinding.test:{}/t", receiver.port).parse().unwrap();
    assert_eq!(rules.check(&url).await, Ok(()));

    let send = async |rules: Egress| send(rules, &url).await;
    assert!(matches!(send(rules.clone()).await, Err(Failure::Blocked(Blocked::Address { .. }))));
    assert!(matches!(send(rules).await, Err(Failure::Other(_))), "a name that does not resolve is only retried");
    assert_eq!(receiver.count("t"), 0);
    assert_eq!(send(egress(&["127.0.0.1/32"], &[&["127.0.0.1"]])).await.unwrap().status, 200);
}

#[tokio::test]
async fn a_blocked_trigger_is_not_ready_and_keeps_its_events() {
    let site = Site::new().await;
    let operator = Operator::spawn(&site, &[], &[("HOOKYARD_EGRESS_ALLOW", "localhost")]).ready().await;
    assert_has(site.trigger_in_state("t", json!({}), "DestinationBlocked").await, "127.0.0.1 is not a public address");
    let by_name = json!({"url": format!("http://localhost:{}/t", site.receiver.port)});
    assert_has(site.trigger_in_state("t", by_name, "DestinationBlocked").await, "--egress-allow and a CIDR");
    operator.post("t", "1").await;
    operator.stop().await;
    assert_eq!(site.receiver.count("t"), 0);
    let _operator = site.operator(&[]).await;
    assert_eq!(site.receiver.wait("t", 1).await[0].header("x-hookyard-attempt"), "1");
}

#[tokio::test]
async fn addresses_that_drop_or_refuse_connections_are_passed_over_within_the_attempt() {
    let receiver = Receiver::start().await;
    let dead = Vec::from_iter((2..14).map(|last| format!("127.0.0.{last}")));
    // A listener whose queue is full drops what comes, as a dead host does.
    let _full = each(&dead, async |host| {
        let (socket, address) =
            (tokio::net::TcpSocket::new_v4().unwrap(), (host.parse::<IpAddr>().unwrap(), receiver.port));
        socket.bind(address.into()).unwrap();
        (socket.listen(0).unwrap(), tokio::net::TcpStream::connect(address).await.unwrap())
    })
    .await;
    let url = format!("http://many.test:{}/t", receiver.port).parse().unwrap();
    for count in [1, dead.len()] {
        let answer = Vec::from_iter(dead[..count].iter().map(String::as_str).chain(["127.0.0.99", "127.0.0.1"]));
        assert_eq!(send(egress(&["127.0.0.0/8"], &[&answer]), &url).await.unwrap().status, 200);
    }
    let refused = send(egress(&["127.0.0.0/8"], &[&["127.0.0.98", "127.0.0.99"]]), &url).await;
    assert!(matches!(refused, Err(Failure::Other(cause)) if cause.contains("refused")));
}
