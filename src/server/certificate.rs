//! TLS on the operator's own port. The files are read for each new connection, so a renewed certificate applies at once.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use crate::tls;

pub fn acceptor(certificate: PathBuf, key: PathBuf) -> Result<TlsAcceptor, String> {
    let files = Files { certificate, key, last: Mutex::default() };
    files.load().map_err(|cause| format!("--tls-cert and --tls-key cannot be used: {cause}"))?;
    Ok(Arc::new(tls::server_builder()?.with_no_client_auth().with_cert_resolver(Arc::new(files))).into())
}

struct Files {
    certificate: PathBuf,
    key: PathBuf,
    last: Mutex<Option<(Vec<u8>, Arc<CertifiedKey>)>>,
}

impl Files {
    fn load(&self) -> Result<Arc<CertifiedKey>, String> {
        let pem = tls::read(&self.certificate)?;
        let mut last = self.last.lock();
        if let Some((_, pair)) = last.as_ref().filter(|(known, _)| *known == pem) {
            return Ok(pair.clone());
        }
        let (chain, key) = tls::identity(&pem, &tls::read(&self.key)?)?;
        let pair = Arc::new(CertifiedKey::from_der(chain, key, &tls::provider()).map_err(|error| error.to_string())?);
        *last = Some((pem, pair.clone()));
        Ok(pair)
    }
}

impl ResolvesServerCert for Files {
    /// While the two files are half replaced, the old pair serves.
    fn resolve(&self, _: ClientHello) -> Option<Arc<CertifiedKey>> {
        let loaded = self
            .load()
            .inspect_err(|error| crate::warn_calmly!(error, "the new certificate cannot be used, so the old one is"));
        loaded.ok().or_else(|| self.last.lock().as_ref().map(|(_, pair)| pair.clone()))
    }
}

impl std::fmt::Debug for Files {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.certificate.fmt(formatter)
    }
}
