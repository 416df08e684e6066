//! Standard Webhooks signatures, version 1.

use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

const PREFIX: &str = "whsec_";

pub struct Signer {
    current: Hmac<Sha256>,
    /// With the Unix time at which it stops co-signing.
    previous: Option<(Hmac<Sha256>, i64)>,
}

pub fn generate_key() -> String {
    format!("{PREFIX}{}", BASE64_STANDARD.encode(rand::random::<[u8; 32]>()))
}

fn keyed(key: &[u8]) -> Result<Hmac<Sha256>, String> {
    let bytes = match key.strip_prefix(PREFIX.as_bytes()) {
        Some(encoded) => {
            let encoded = String::from_utf8_lossy(encoded);
            BASE64_STANDARD_NO_PAD
                .decode(encoded.trim().trim_end_matches('='))
                .map_err(|_| "what follows whsec_ in the signing key is not base64")?
        }
        None => key.to_vec(),
    };
    Hmac::new_from_slice(&bytes).map_err(|error| error.to_string())
}

fn over(mac: &Hmac<Sha256>, id: &str, timestamp: i64, body: &[u8]) -> Hmac<Sha256> {
    mac.clone().chain_update(format!("{id}.{timestamp}.")).chain_update(body)
}

impl Signer {
    pub fn new(key: &[u8], previous: Option<(&[u8], i64)>) -> Result<Self, String> {
        Ok(Self {
            current: keyed(key)?,
            previous: previous.map(|(key, until)| keyed(key).map(|mac| (mac, until))).transpose()?,
        })
    }

    /// The value of `webhook-signature`.
    pub fn sign(&self, id: &str, timestamp: i64, body: &[u8]) -> String {
        let signature =
            |mac| format!("v1,{}", BASE64_STANDARD.encode(over(mac, id, timestamp, body).finalize().into_bytes()));
        match &self.previous {
            Some((previous, until)) if timestamp < *until => {
                format!("{} {}", signature(&self.current), signature(previous))
            }
            _ => signature(&self.current),
        }
    }

    /// Whether one of the signatures in a `webhook-signature` is by the current key.
    pub fn verify(&self, id: &str, timestamp: i64, body: &[u8], header: &str) -> bool {
        let mut signatures =
            header.split(' ').filter_map(|signature| BASE64_STANDARD.decode(signature.strip_prefix("v1,")?).ok());
        let mac = over(&self.current, id, timestamp, body);
        signatures.any(|signature| mac.clone().verify_slice(&signature).is_ok())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_previous_key_co_signs_until_its_time() {
        let (old, new) = (Signer::new(b"old", None).unwrap(), Signer::new(b"new", Some((b"old", 100))).unwrap());
        assert!(old.verify("id", 99, b"{}", &new.sign("id", 99, b"{}")));
        assert!(!old.verify("id", 100, b"{}", &new.sign("id", 100, b"{}")));
        assert!(new.verify("id", 100, b"{}", &new.sign("id", 100, b"{}")));
    }
}
