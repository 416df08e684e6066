//! Reading certificates and keys. No error quotes their content.

mod explain;
pub mod lenient;
mod trust;

use std::path::Path;
use std::sync::{Arc, LazyLock};

use rustls::client::WantsClientCert;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, WantsVerifier};

pub use explain::explain;
pub use trust::Trust;

pub fn provider() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> =
        LazyLock::new(|| Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
    PROVIDER.clone()
}

pub fn client_builder() -> Result<ConfigBuilder<ClientConfig, WantsVerifier>, String> {
    ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())
}

pub fn server_builder() -> Result<ConfigBuilder<rustls::ServerConfig, WantsVerifier>, String> {
    rustls::ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())
}

pub fn read(path: &Path) -> Result<Vec<u8>, String> {
    std::fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))
}

/// The authorities that the system trusts, or those in `SSL_CERT_FILE` and `SSL_CERT_DIR`.
pub fn system_roots() -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
}

/// The system's authorities, and those in a further file.
pub fn trusted_roots(extra_file: Option<&Path>) -> Result<RootCertStore, String> {
    let mut roots = system_roots();
    if let Some(path) = extra_file {
        roots.extend(roots_from_pem(&read(path)?).map_err(|cause| format!("{}: {cause}", path.display()))?.roots);
    }
    Ok(roots)
}

pub fn roots_from_pem(pem: &[u8]) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    match roots.add_parsable_certificates(certificates(pem)?) {
        (0, _) => Err("none of its certificates can be read".to_owned()),
        _ => Ok(roots),
    }
}

pub fn identity(chain: &[u8], key: &[u8]) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>), String> {
    Ok((certificates(chain)?, PrivateKeyDer::from_pem_slice(key).map_err(|_| "it holds no PEM private key")?))
}

pub fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    let certificates = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
    certificates.filter(|found| !found.is_empty()).ok_or_else(|| "it holds no PEM certificate".to_owned())
}

/// A client's settings, with an optional certificate chain and key in PEM.
pub fn client_config(roots: Arc<RootCertStore>, own: Option<(&[u8], &[u8])>) -> Result<ClientConfig, String> {
    finish(client_builder()?.with_root_certificates(roots), own)
}

fn finish(
    builder: ConfigBuilder<ClientConfig, WantsClientCert>,
    own: Option<(&[u8], &[u8])>,
) -> Result<ClientConfig, String> {
    let mut config = match own {
        Some((chain, key)) => {
            let (chain, key) = identity(chain, key)?;
            builder.with_client_auth_cert(chain, key).map_err(|error| error.to_string())?
        }
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(config)
}
