//! Checking a server's certificate as libpq and curl do.
//!
//! webpki is asked first. It refuses two kinds that OpenSSL takes, and that PostgreSQL's manual makes: X.509 version 1,
//! and an authority's own certificate on a server. Those are checked here, and refused if they use any feature that
//! this file does not know.

use std::net::IpAddr;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::pki_types::{CertificateDer, ServerName, SignatureVerificationAlgorithm, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, RootCertStore, SignatureScheme};
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::oid::db::{rfc4519, rfc5280};
use x509_cert::der::{Decode, Encode, EncodeValue};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectAltName};
use x509_cert::{Certificate, TbsCertificate, Version};

const MAX_INTERMEDIATES: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Check {
    Nothing,
    Issuer,
    IssuerAndName,
}

#[derive(Debug)]
pub struct Verifier {
    pub check: Check,
    pub roots: Vec<CertificateDer<'static>>,
}

type Signed = Result<HandshakeSignatureValid, rustls::Error>;

pub(super) fn algorithms() -> rustls::crypto::WebPkiSupportedAlgorithms {
    super::provider().signature_verification_algorithms
}

pub(super) fn parse(certificate: &CertificateDer) -> Result<Certificate, CertificateError> {
    Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding)
}

pub(super) fn is_unfit_for_webpki(fields: &TbsCertificate) -> bool {
    fields.version == Version::V1 || constraints(fields).is_some()
}

fn wrong_name(name: &ServerName) -> rustls::Error {
    rustls::Error::General(format!("the server's certificate is not valid for name {}", name.to_str()))
}

impl Verifier {
    /// For a certificate that is itself trusted, whoever has issued it.
    pub(super) fn verify_exact(
        &self,
        own: &CertificateDer,
        name: &ServerName,
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let fields = parse(own)?.tbs_certificate;
        check_alone(&fields, now)?;
        if is_for(&fields, &name.to_str()) { Ok(ServerCertVerified::assertion()) } else { Err(wrong_name(name)) }
    }

    fn check_issuer(&self, own: &CertificateDer, sent: &[CertificateDer], now: UnixTime) -> Result<(), rustls::Error> {
        let mut anchors = RootCertStore::empty();
        anchors.add_parsable_certificates(self.roots.iter().cloned());
        let strictly = ParsedCertificate::try_from(own)
            .and_then(|own| verify_server_cert_signed_by_trust_anchor(&own, &anchors, sent, now, algorithms().all));
        let Err(refusal) = strictly else { return Ok(()) };
        let own = parse(own)?;
        let fields = &own.tbs_certificate;
        if !is_unfit_for_webpki(fields) {
            return Err(refusal);
        }
        let usages = fields.get::<ExtendedKeyUsage>().map_err(|_| CertificateError::BadEncoding)?;
        if usages.is_some_and(|(_, usages)| !usages.0.contains(&rfc5280::ID_KP_SERVER_AUTH)) {
            return Err(CertificateError::InvalidPurpose.into());
        }
        let readable = |all: &[CertificateDer]| Vec::from_iter(all.iter().filter_map(|one| parse(one).ok()));
        Ok(check_chain(&own, &readable(sent), &readable(&self.roots), now)?)
    }
}

fn check_chain(
    own: &Certificate,
    sent: &[Certificate],
    roots: &[Certificate],
    now: UnixTime,
) -> Result<(), CertificateError> {
    let mut current = own;
    for below in 0..=MAX_INTERMEDIATES {
        check_alone(&current.tbs_certificate, now)?;
        if roots.contains(current) && current.tbs_certificate.issuer == current.tbs_certificate.subject {
            return Ok(());
        }
        // A root of version 1 cannot say that it is an authority.
        let is_root_of = |root: &&Certificate| {
            (root.tbs_certificate.version == Version::V1 || may_issue(&root.tbs_certificate, below))
                && has_signed(root, current)
        };
        if let Some(root) = roots.iter().find(is_root_of) {
            return check_alone(&root.tbs_certificate, now);
        }
        let issuer = sent
            .iter()
            .find(|next| *next != current && may_issue(&next.tbs_certificate, below) && has_signed(next, current));
        current = issuer.ok_or(CertificateError::UnknownIssuer)?;
    }
    Err(CertificateError::UnknownIssuer)
}

fn check_alone(fields: &TbsCertificate, now: UnixTime) -> Result<(), CertificateError> {
    let known = [BasicConstraints::OID, KeyUsage::OID, ExtendedKeyUsage::OID, SubjectAltName::OID];
    let mut extensions = fields.extensions.iter().flatten();
    if extensions.any(|one| one.extn_id == NameConstraints::OID || (one.critical && !known.contains(&one.extn_id))) {
        Err(CertificateError::UnhandledCriticalExtension)
    } else if now.as_secs() < fields.validity.not_before.to_unix_duration().as_secs() {
        Err(CertificateError::NotValidYet)
    } else if now.as_secs() > fields.validity.not_after.to_unix_duration().as_secs() {
        Err(CertificateError::Expired)
    } else {
        Ok(())
    }
}

/// `None` unless it is an authority's.
fn constraints(fields: &TbsCertificate) -> Option<BasicConstraints> {
    fields.get::<BasicConstraints>().ok()?.map(|(_, constraints)| constraints).filter(|constraints| constraints.ca)
}

/// `below` is how many intermediate authorities would be under it.
fn may_issue(fields: &TbsCertificate, below: usize) -> bool {
    let has_depth =
        |constraints: BasicConstraints| constraints.path_len_constraint.is_none_or(|most| below <= most.into());
    constraints(fields).is_some_and(has_depth)
        && fields.get::<KeyUsage>().is_ok_and(|usage| usage.is_none_or(|(_, usage)| usage.key_cert_sign()))
}

fn has_signed(issuer: &Certificate, certificate: &Certificate) -> bool {
    let (Ok(message), Some(signature)) = (certificate.tbs_certificate.to_der(), certificate.signature.as_bytes())
    else {
        return false;
    };
    let id = content(&certificate.signature_algorithm);
    let candidates = algorithms().all.iter().copied().filter(|algorithm| *algorithm.signature_alg_id() == *id);
    issuer.tbs_certificate.subject == certificate.tbs_certificate.issuer
        && verifies(issuer, candidates, &message, signature)
}

/// An algorithm's identifier, as rustls spells it.
fn content(identifier: &impl EncodeValue) -> Vec<u8> {
    let mut bytes = Vec::new();
    identifier.encode_value(&mut bytes).map_or_else(|_| Vec::new(), |()| bytes)
}

fn verifies(
    signer: &Certificate,
    mut candidates: impl Iterator<Item = &'static dyn SignatureVerificationAlgorithm>,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key = &signer.tbs_certificate.subject_public_key_info;
    let (id, bits) = (content(&key.algorithm), key.subject_public_key.raw_bytes());
    candidates.any(|algorithm| {
        *algorithm.public_key_alg_id() == *id && algorithm.verify_signature(bits, message, signature).is_ok()
    })
}

/// The common name counts only if there is no alternative name of the host's kind.
fn is_for(fields: &TbsCertificate, host: &str) -> bool {
    let address = host.parse::<IpAddr>().ok();
    let Ok(alternatives) = fields.get::<SubjectAltName>() else { return false };
    let mut has_its_kind = false;
    for name in alternatives.iter().flat_map(|(_, names)| &names.0) {
        match (name, address) {
            (GeneralName::DnsName(name), _) if name_matches(name.as_str(), host) => return true,
            (GeneralName::IpAddress(bytes), Some(IpAddr::V4(own))) if bytes.as_bytes() == own.octets() => return true,
            (GeneralName::IpAddress(bytes), Some(IpAddr::V6(own))) if bytes.as_bytes() == own.octets() => return true,
            (GeneralName::DnsName(_), None) | (GeneralName::IpAddress(_), Some(_)) => has_its_kind = true,
            _ => {}
        }
    }
    let common = fields.subject.0.iter().flat_map(|part| part.0.iter()).find(|part| part.oid == rfc4519::CN);
    !has_its_kind && common.is_some_and(|name| name_matches(&String::from_utf8_lossy(name.value.value()), host))
}

fn name_matches(pattern: &str, host: &str) -> bool {
    let by_wildcard = pattern.strip_prefix("*.").zip(host.split_once('.'));
    pattern.eq_ignore_ascii_case(host) || by_wildcard.is_some_and(|(domain, (_, own))| domain.eq_ignore_ascii_case(own))
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        sent: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.check != Check::Nothing {
            self.check_issuer(own, sent, now)?;
        }
        if self.check == Check::IssuerAndName {
            // A common name is outside an authority's name constraints, as webpki checks them.
            let constrained = |one: &CertificateDer| {
                parse(one).is_ok_and(|one| !matches!(one.tbs_certificate.get::<NameConstraints>(), Ok(None)))
            };
            let strictly = || rustls::client::verify_server_name(&ParsedCertificate::try_from(own)?, name);
            let is_right = match sent.iter().chain(&self.roots).any(constrained) {
                true => strictly().is_ok(),
                false => is_for(&parse(own)?.tbs_certificate, &name.to_str()),
            };
            if !is_right {
                return Err(wrong_name(name));
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(&self, message: &[u8], own: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        let of_scheme = algorithms().mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        match verifies(&parse(own)?, of_scheme.flat_map(|(_, all)| all.iter().copied()), message, signed.signature()) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(&self, message: &[u8], own: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        let key =
            parse(own)?.tbs_certificate.subject_public_key_info.to_der().map_err(|_| CertificateError::BadEncoding)?;
        rustls::crypto::verify_tls13_signature_with_raw_key(message, &key.into(), signed, &algorithms())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        algorithms().supported_schemes()
    }
}
