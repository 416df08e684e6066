//! Receivers' certificates as people make them, beside curl.

use crate::support::nginx::Nginx;
use crate::support::script::{command, feed};
use crate::support::*;

const CERTIFICATES: &str = r#"
    key="-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    plain() { name=$1 common=$2; shift 2; openssl req -x509 $key -out $name.crt -keyout $name.key -subj /CN=$common "$@"; }
    signed() {
        name=$1; shift
        openssl req -new $key -out $name.csr -keyout $name.key -subj /CN=localhost
        openssl x509 -req -in $name.csr -out $name.crt "$@"
    }
    printf 'subjectAltName=DNS:localhost' >named.ext
    printf 'basicConstraints=CA:TRUE' >ca.ext
    plain plain localhost
    plain twin localhost
    plain alternative other -addext subjectAltName=DNS:localhost
    plain elsewhere localhost -addext subjectAltName=DNS:elsewhere.test
    plain root root
    signed first -CA root.crt -CAkey root.key
    signed issued -CA root.crt -CAkey root.key -extfile named.ext
    signed expired -signkey expired.key -extfile ca.ext -days -1
"#;

#[tokio::test]
async fn a_given_certificate_is_trusted_as_by_curl_and_a_refusal_is_in_words() {
    let site = Site::new().await;
    feed(command("sh", &["-ec", CERTIFICATES]).current_dir(site.folder.path()), "").await.ok();
    let file = |name: &str, kind: &str| format!("{}/{name}.{kind}", site.folder.path().display());
    let operator = site.operator(&["--extra-ca-file", &file("alternative", "crt")]).await;
    let wants_client =
        format!("ssl_protocols TLSv1.2; ssl_verify_client on; ssl_client_certificate {};", file("root", "crt"));
    let cases = [
        ("plain", "plain", "ssl", "", ""),
        ("plain", "plain", "ssl", "ssl_protocols TLSv1.3;", ""),
        ("alternative", "", "ssl", "", ""),
        ("first", "root", "ssl", "", ""),
        ("issued", "issued", "ssl", "", ""),
        ("plain", "", "ssl", "", "is self-signed, or its authority is not trusted"),
        ("twin", "plain", "ssl", "", "is self-signed, or its authority is not trusted"),
        ("alternative", "plain", "ssl", "", "is self-signed, or its authority is not trusted"),
        ("elsewhere", "elsewhere", "ssl", "", "is not valid for name localhost"),
        ("expired", "expired", "ssl", "", "has expired"),
        ("plain", "plain", "", "", "does not speak TLS"),
        ("plain", "plain", "ssl", "ssl_protocols TLSv1.1;", "neither TLS 1.3 nor TLS 1.2"),
        ("plain", "plain", "ssl", &wants_client, "HTTP 400"),
    ];
    each(cases.iter().enumerate(), async |(n, (own, given, options, directives, fault))| {
        let (name, certificate, key) = (format!("t{n}"), file(own, "crt"), file(own, "key"));
        let directives = format!("ssl_certificate {certificate}; ssl_certificate_key {key}; {directives}");
        let nginx = Nginx::start(site.receiver.port, options, &directives).await;
        let url = nginx.url.replace("http://127.0.0.1", "https://localhost");
        let authority = file(if given.is_empty() { "alternative" } else { given }, "crt");
        let curl = run("curl", &["-sSf", "--noproxy", "*", "--cacert", &authority, &url], "").await;
        assert_eq!(curl.code == Some(0), fault.is_empty(), "{n}: {curl:?}");

        let mut spec = json!({"url": url, "retry": {"schedule": []}});
        if !given.is_empty() {
            site.secret(&name, json!({"ca.crt": std::fs::read_to_string(authority).unwrap()})).await;
            spec["tls"] = json!({"caSecretRef": {"name": name}});
        }
        site.trigger(&name, spec).await;
        operator.post(&name, "1").await;
        let status = site.status_when(&name, |status| status["recentAttempts"][0].is_object()).await;
        assert_has(
            &site::condition(&status, "Delivering")["message"],
            if fault.is_empty() { "succeeded" } else { fault },
        );
    })
    .await;
}
