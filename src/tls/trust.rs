//! Whom a receiver's certificate may come from.
//!
//! A public authority's is held to the web's rules. Under certificates that someone has given, it passes as it would
//! with curl: see [`lenient`](super::lenient).

use std::path::Path;
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme};

use super::lenient::{Check, Verifier, algorithms, parse};

#[derive(Clone, Debug, Default)]
pub struct Trust {
    public: Option<Arc<WebPkiServerVerifier>>,
    given: Vec<CertificateDer<'static>>,
}

impl Trust {
    /// The system's authorities, and the certificates in a further file.
    pub fn of_system(extra_file: Option<&Path>) -> Result<Self, String> {
        let roots = Arc::new(super::system_roots());
        let public = WebPkiServerVerifier::builder_with_provider(roots, super::provider()).build().ok();
        let system = Self { public, given: Vec::new() };
        match extra_file {
            Some(path) => system.and(&super::read(path)?).map_err(|cause| format!("{}: {cause}", path.display())),
            None => Ok(system),
        }
    }

    /// Also the certificates in `pem`.
    pub fn and(mut self, pem: &[u8]) -> Result<Self, String> {
        super::roots_from_pem(pem)?;
        self.given.extend(super::certificates(pem)?);
        Ok(self)
    }

    /// A client's settings, with an optional certificate chain and key in PEM.
    pub fn client_config(self, own: Option<(&[u8], &[u8])>) -> Result<ClientConfig, String> {
        let verifier =
            Checks { public: self.public, given: Verifier { check: Check::IssuerAndName, roots: self.given } };
        super::finish(super::client_builder()?.dangerous().with_custom_certificate_verifier(Arc::new(verifier)), own)
    }
}

#[derive(Debug)]
struct Checks {
    public: Option<Arc<WebPkiServerVerifier>>,
    given: Verifier,
}

/// webpki refuses some kinds of certificate before it looks for their issuer. That would mislead, as they can be given.
fn plainly(error: Error, own: &CertificateDer) -> Error {
    let is_of_such_kind = parse(own).is_ok_and(|own| super::lenient::is_unfit_for_webpki(&own.tbs_certificate));
    match error {
        Error::InvalidCertificate(CertificateError::Other(_)) if is_of_such_kind => {
            CertificateError::UnknownIssuer.into()
        }
        other => other,
    }
}

type Signed = Result<HandshakeSignatureValid, Error>;

impl ServerCertVerifier for Checks {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        sent: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let by_given = match self.given.roots.iter().any(|given| given == own) {
            true => self.given.verify_exact(own, name, now),
            false if self.given.roots.is_empty() => Err(CertificateError::UnknownIssuer.into()),
            false => self.given.verify_server_cert(own, sent, name, ocsp, now),
        };
        let (Err(refusal), Some(public)) = (&by_given, &self.public) else { return by_given };
        public.verify_server_cert(own, sent, name, ocsp, now).map_err(|error| match refusal {
            Error::InvalidCertificate(CertificateError::UnknownIssuer) => plainly(error, own),
            _ => refusal.clone(),
        })
    }

    fn verify_tls12_signature(&self, message: &[u8], own: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        verify_tls12_signature(message, own, signed, &algorithms())
            .or_else(|_| self.given.verify_tls12_signature(message, own, signed))
    }

    fn verify_tls13_signature(&self, message: &[u8], own: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        verify_tls13_signature(message, own, signed, &algorithms())
            .or_else(|_| self.given.verify_tls13_signature(message, own, signed))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        algorithms().supported_schemes()
    }
}
