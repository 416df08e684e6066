//! libpq's options for TLS.

use std::sync::Arc;

use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::tls;
use crate::tls::lenient::{Check, Verifier};

#[derive(Clone)]
pub struct Tls {
    pub mode: SslMode,
    check: Check,
    /// `None` for the system's authorities.
    root_file: Option<String>,
    client_files: Option<(String, String)>,
    needs_1_3: bool,
    sends_name: bool,
}

impl Tls {
    /// `take` removes an option, and gives its value.
    pub fn parse(take: &mut impl FnMut(&str) -> Option<String>) -> Result<Self, String> {
        let root = take("sslrootcert");
        let (is_system, as_jdbc) = (root.as_deref() == Some("system"), take("ssl").is_some_and(|ssl| ssl == "true"));
        let (mode, check) = match take("sslmode").as_deref() {
            Some("verify-full") => (SslMode::Require, Check::IssuerAndName),
            None if is_system => (SslMode::Require, Check::IssuerAndName),
            Some(_) if is_system => return Err("sslrootcert=system needs sslmode=verify-full".to_owned()),
            Some("verify-ca") => (SslMode::Require, Check::Issuer),
            Some("disable") => (SslMode::Disable, Check::Nothing),
            None if !as_jdbc => (SslMode::Prefer, Check::Nothing),
            Some("allow" | "prefer") => (SslMode::Prefer, Check::Nothing),
            None | Some("require") => (SslMode::Require, if root.is_some() { Check::Issuer } else { Check::Nothing }),
            Some(_) => {
                return Err("sslmode must be disable, allow, prefer, require, verify-ca or verify-full".to_owned());
            }
        };
        let needs_1_3 = match take("ssl_min_protocol_version").as_deref() {
            None | Some("TLSv1" | "TLSv1.1" | "TLSv1.2") => false,
            Some("TLSv1.3") => true,
            Some(_) => return Err("ssl_min_protocol_version must be TLSv1.2 or TLSv1.3".to_owned()),
        };
        Ok(Self {
            mode,
            check,
            root_file: root.filter(|_| !is_system),
            client_files: take("sslcert").zip(take("sslkey")),
            needs_1_3,
            sends_name: take("sslsni").is_none_or(|sends| sends != "0"),
        })
    }

    /// Reads the certificate files anew, so that each connection sees renewed ones.
    pub fn connector(&self) -> Result<MakeRustlsConnect, String> {
        let roots = match &self.root_file {
            _ if self.check == Check::Nothing => Vec::new(),
            Some(path) => {
                tls::certificates(&tls::read(path.as_ref())?).map_err(|cause| format!("sslrootcert: {cause}"))?
            }
            None => rustls_native_certs::load_native_certs().certs,
        };
        let versions = if self.needs_1_3 { &[&rustls::version::TLS13] } else { rustls::DEFAULT_VERSIONS };
        let builder = rustls::ClientConfig::builder_with_provider(tls::provider())
            .with_protocol_versions(versions)
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier { check: self.check, roots }));
        let mut config = match &self.client_files {
            Some((certificate, key)) => {
                let (chain, key) = tls::identity(&tls::read(certificate.as_ref())?, &tls::read(key.as_ref())?)?;
                let key =
                    tls::provider().key_provider.load_private_key(key).map_err(|error| format!("sslkey: {error}"))?;
                // The usual way would parse the certificate, and refuse one of version 1.
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(CertifiedKey::new(chain, key))))
            }
            None => builder.with_no_client_auth(),
        };
        config.enable_sni = self.sends_name;
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        Ok(MakeRustlsConnect::new(config))
    }
}
