//! TLS errors in words.

use rustls::{AlertDescription as Alert, CertificateError as Certificate, Error};

/// What is wrong with the other side, and where there is one the mend.
pub fn explain(error: &Error) -> String {
    let words = match error {
        Error::InvalidCertificate(cause) => return of_certificate(cause),
        Error::General(words) => words,
        Error::InvalidMessage(_) => "the port does not speak TLS: should the URL start with http://?",
        Error::PeerIncompatible(_) | Error::AlertReceived(Alert::ProtocolVersion | Alert::InsufficientSecurity) => {
            "the server offers neither TLS 1.3 nor TLS 1.2 with a modern cipher"
        }
        Error::AlertReceived(Alert::HandshakeFailure) => {
            "the server ended the handshake: it has no modern cipher, no certificate for this name, or wants a client \
             certificate"
        }
        Error::AlertReceived(Alert::CertificateRequired) => {
            "the server wants a client certificate: set tls.clientSecretRef"
        }
        Error::AlertReceived(
            Alert::BadCertificate
            | Alert::UnknownCA
            | Alert::UnsupportedCertificate
            | Alert::CertificateUnknown
            | Alert::CertificateRevoked
            | Alert::DecryptError
            | Alert::AccessDenied,
        ) => "the server does not accept the client certificate",
        Error::AlertReceived(Alert::CertificateExpired) => "the server says that the client certificate has expired",
        Error::AlertReceived(Alert::UnrecognisedName) => "the server does not know this host name",
        other => return format!("the connection failed ({other})"),
    };
    words.to_owned()
}

fn of_certificate(error: &Certificate) -> String {
    let date =
        |time: &rustls::pki_types::UnixTime| jiff::Timestamp::from_second(time.as_secs() as i64).unwrap_or_default();
    let fault = match error {
        Certificate::UnknownIssuer => {
            "is self-signed, or its authority is not trusted or was not sent (UnknownIssuer): name it in tls.caSecretRef"
        }
        Certificate::ExpiredContext { not_after, .. } => &format!("expired at {}", date(not_after)),
        Certificate::Expired => "has expired",
        Certificate::NotValidYetContext { not_before, .. } => &format!("is not valid until {}", date(not_before)),
        Certificate::NotValidYet => "is not valid yet",
        Certificate::NotValidForNameContext { expected, .. } => &format!("is not valid for name {}", expected.to_str()),
        Certificate::NotValidForName => "is for another name",
        Certificate::BadSignature => "is not signed by the authority that it names, or the server lacks its key",
        Certificate::BadEncoding => "cannot be read",
        Certificate::InvalidPurpose | Certificate::InvalidPurposeContext { .. } => "is not meant for a server",
        Certificate::UnhandledCriticalExtension => "has a critical extension that is not supported",
        other => &format!("cannot be used ({other})"),
    };
    format!("the server's certificate {fault}")
}
