//! A `postgres://` URL, with libpq's meaning of `sslmode`.

use std::sync::Arc;
use std::time::Duration;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, SignatureScheme};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::tls;

/// It has no `Debug`, because it holds a password.
#[derive(Clone)]
pub struct PostgresAddress {
    pub(super) config: tokio_postgres::Config,
    check: Check,
    root_file: Option<String>,
    client_files: Option<(String, String)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Check {
    Nothing,
    Issuer,
    IssuerAndName,
}

impl PostgresAddress {
    /// No error quotes the URL.
    pub fn parse(url: &str) -> Result<Self, String> {
        let after_password = url.find('@').unwrap_or(0);
        let (base, query) = url[after_password..]
            .find('?')
            .map_or((url, ""), |at| (&url[..after_password + at], &url[after_password + at + 1..]));
        let mut options: Vec<&str> = query.split('&').filter(|option| !option.is_empty()).collect();
        let mut take = |name: &str| {
            let at = options.iter().position(|option| option.split('=').next() == Some(name))?;
            let value = options.remove(at).split_once('=')?.1;
            Some(percent_encoding::percent_decode_str(value).decode_utf8_lossy().into_owned())
        };
        let root_file = take("sslrootcert").filter(|path| path != "system");
        let client_files = take("sslcert").zip(take("sslkey"));
        let (mode, check) = match take("sslmode").as_deref() {
            Some("disable") => (SslMode::Disable, Check::Nothing),
            None | Some("allow" | "prefer") => (SslMode::Prefer, Check::Nothing),
            Some("require") => (SslMode::Require, if root_file.is_some() { Check::Issuer } else { Check::Nothing }),
            Some("verify-ca") => (SslMode::Require, Check::Issuer),
            Some("verify-full") => (SslMode::Require, Check::IssuerAndName),
            Some(_) => {
                return Err("sslmode must be disable, allow, prefer, require, verify-ca or verify-full".to_owned());
            }
        };
        let parsed = format!("{base}?{}", options.join("&")).parse::<tokio_postgres::Config>();
        // An unescaped `@` would make the password's tail a host name, which errors would then show.
        let mut config = parsed.ok().filter(|_| base.matches('@').count() <= 1).ok_or(
            "the PostgreSQL URL is not valid: write postgres://USER:PASSWORD@HOST:PORT/DATABASE?sslmode=…, and \
             percent-encode special characters in the password",
        )?;
        config.ssl_mode(mode).application_name("hookyard").keepalives_idle(Duration::from_secs(30));
        Ok(Self { config, check, root_file, client_files })
    }

    /// Reads the certificate files anew, so that each connection sees renewed ones.
    pub(super) fn connector(&self) -> Result<MakeRustlsConnect, String> {
        let roots = match &self.root_file {
            Some(path) => {
                tls::roots_from_pem(&tls::read(path.as_ref())?).map_err(|cause| format!("sslrootcert: {cause}"))?
            }
            None if self.check == Check::Nothing => rustls::RootCertStore::empty(),
            None => tls::system_roots(),
        };
        let full = match self.check {
            Check::Nothing => None,
            _ => Some(
                WebPkiServerVerifier::builder_with_provider(Arc::new(roots), tls::provider())
                    .build()
                    .map_err(|error| error.to_string())?,
            ),
        };
        let builder = tls::client_builder()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier { check: self.check, full }));
        Ok(MakeRustlsConnect::new(match &self.client_files {
            Some((certificate, key)) => {
                let (chain, key) = tls::identity(&tls::read(certificate.as_ref())?, &tls::read(key.as_ref())?)?;
                builder.with_client_auth_cert(chain, key).map_err(|error| error.to_string())?
            }
            None => builder.with_no_client_auth(),
        }))
    }
}

#[derive(Debug)]
struct Verifier {
    check: Check,
    full: Option<Arc<WebPkiServerVerifier>>,
}

type Signed = Result<HandshakeSignatureValid, rustls::Error>;

fn algorithms() -> rustls::crypto::WebPkiSupportedAlgorithms {
    tls::provider().signature_verification_algorithms
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let Some(full) = &self.full else { return Ok(ServerCertVerified::assertion()) };
        // The name is checked last, so an error about it means that the chain is good.
        match full.verify_server_cert(own, chain, name, ocsp, now) {
            Err(rustls::Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
            )) if self.check == Check::Issuer => Ok(ServerCertVerified::assertion()),
            other => other,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        rustls::crypto::verify_tls12_signature(message, certificate, signed, &algorithms())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        rustls::crypto::verify_tls13_signature(message, certificate, signed, &algorithms())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        algorithms().supported_schemes()
    }
}
