//! A throwaway certificate authority.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use super::*;

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn generate() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, unique("authority "));
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// A certificate for 127.0.0.1 and its key, in PEM.
    pub fn issue(&self) -> (String, String) {
        let key = KeyPair::generate().unwrap();
        (
            CertificateParams::new(["127.0.0.1".to_owned()]).unwrap().signed_by(&key, &self.0).unwrap().pem(),
            key.serialize_pem(),
        )
    }

    /// A receiver with a certificate of this authority, which may demand one of `clients`.
    pub async fn receiver(&self, clients: Option<&Self>) -> Receiver {
        Receiver::start_with(Some(Arc::new(self.server_config(clients)).into())).await
    }

    pub fn server_config(&self, clients: Option<&Self>) -> rustls::ServerConfig {
        let (certificate, key) = self.issue();
        let (chain, key) = hookyard::tls::identity(certificate.as_bytes(), key.as_bytes()).unwrap();
        let verifier = clients.map_or(rustls::server::WebPkiClientVerifier::no_client_auth(), |clients| {
            let roots = Arc::new(hookyard::tls::roots_from_pem(clients.pem().as_bytes()).unwrap());
            rustls::server::WebPkiClientVerifier::builder_with_provider(roots, hookyard::tls::provider())
                .build()
                .unwrap()
        });
        hookyard::tls::server_builder()
            .unwrap()
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain, key)
            .unwrap()
    }
}

pub fn https(receiver: &Receiver, path: &str) -> String {
    receiver.url(path).replace("http:", "https:")
}
