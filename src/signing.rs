//! Standard Webhooks signatures: `v1`, which is HMAC-SHA256, and `v2a`, which is Ed25519.

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

use crate::api::{ENDPOINT_ID_KEY, SigningAlgorithm, SigningStatus};

const SHARED_PREFIX: &str = "whsec_";
const PRIVATE_PREFIX: &str = "whsk_";
const PUBLIC_PREFIX: &str = "whpk_";
const KEY_BYTES: usize = 32;

/// What a signature covers.
#[derive(Clone, Copy)]
pub struct Message<'a> {
    pub id: &'a str,
    pub timestamp: i64,
    pub body: &'a [u8],
}

pub enum Key {
    Shared(Hmac<Sha256>),
    Private { pair: Box<Ed25519KeyPair>, endpoint_id: String },
}

pub struct Signer {
    pub current: Key,
    /// With the Unix time at which it stops co-signing.
    pub previous: Option<(Key, i64)>,
}

pub enum Verifier {
    Shared(Hmac<Sha256>),
    Public { key: Vec<u8>, endpoint_id: String },
}

pub fn generate_key(algorithm: SigningAlgorithm) -> String {
    let prefix = if algorithm == SigningAlgorithm::Ed25519 { PRIVATE_PREFIX } else { SHARED_PREFIX };
    format!("{prefix}{}", BASE64_STANDARD.encode(rand::random::<[u8; KEY_BYTES]>()))
}

pub fn generate_endpoint_id() -> String {
    format!("ep_{}", hex::encode(rand::random::<[u8; 12]>()))
}

/// What a Secret's key is for. With no endpoint id beside it, any text is a key for HMAC.
pub fn algorithm_of(key: &[u8], has_endpoint_id: bool) -> SigningAlgorithm {
    match has_endpoint_id && key.starts_with(PRIVATE_PREFIX.as_bytes()) {
        true => SigningAlgorithm::Ed25519,
        false => SigningAlgorithm::HmacSha256,
    }
}

/// `None` if the key lacks the prefix.
fn decode(key: &[u8], prefix: &str) -> Result<Option<Vec<u8>>, String> {
    let Some(encoded) = key.strip_prefix(prefix.as_bytes()) else { return Ok(None) };
    let decoded = BASE64_STANDARD_NO_PAD.decode(String::from_utf8_lossy(encoded).trim().trim_end_matches('='));
    decoded.map(Some).map_err(|_| format!("what follows {prefix} in the signing key is not base64"))
}

fn keyed(key: &[u8]) -> Result<Hmac<Sha256>, String> {
    Hmac::new_from_slice(decode(key, SHARED_PREFIX)?.as_deref().unwrap_or(key)).map_err(|error| error.to_string())
}

fn endpoint_id(written: &[u8]) -> Result<String, String> {
    match std::str::from_utf8(written.trim_ascii()) {
        Ok(id) if (1..=256).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'.') => {
            Ok(id.to_owned())
        }
        _ => Err(format!("Ed25519 needs an {ENDPOINT_ID_KEY} of up to 256 ASCII characters, with no dot or space")),
    }
}

impl Message<'_> {
    fn mac(self, mac: &Hmac<Sha256>) -> Hmac<Sha256> {
        mac.clone().chain_update(format!("{}.{}.", self.id, self.timestamp)).chain_update(self.body)
    }

    fn digest(self, endpoint_id: &str) -> [u8; 32] {
        let start = format!("{endpoint_id}.{}.{}.", self.id, self.timestamp);
        Sha256::new_with_prefix(start).chain_update(self.body).finalize().into()
    }
}

impl Key {
    /// Only Ed25519 needs the endpoint id.
    pub fn new(algorithm: SigningAlgorithm, key: &[u8], endpoint: &[u8]) -> Result<Self, String> {
        if algorithm == SigningAlgorithm::HmacSha256 {
            return keyed(key).map(Self::Shared);
        }
        let pair = match decode(key, PRIVATE_PREFIX)?.as_ref().and_then(|bytes| bytes.split_at_checked(KEY_BYTES)) {
            Some((seed, [])) => Ed25519KeyPair::from_seed_unchecked(seed).ok(),
            // libsodium puts the public key after the seed.
            Some((seed, public)) => Ed25519KeyPair::from_seed_and_public_key(seed, public).ok(),
            None => None,
        };
        let pair = pair.ok_or(format!("a key for Ed25519 must be {PRIVATE_PREFIX} and 32 bytes in base64"))?;
        Ok(Self::Private { pair: Box::new(pair), endpoint_id: endpoint_id(endpoint)? })
    }

    fn sign(&self, message: Message) -> String {
        match self {
            Self::Shared(mac) => format!("v1,{}", BASE64_STANDARD.encode(message.mac(mac).finalize().into_bytes())),
            Self::Private { pair, endpoint_id } => {
                format!("v2a,{}", BASE64_STANDARD.encode(pair.sign(&message.digest(endpoint_id))))
            }
        }
    }

    pub fn public_half(&self) -> Option<SigningStatus> {
        let Self::Private { pair, endpoint_id } = self else { return None };
        let public_key = format!("{PUBLIC_PREFIX}{}", BASE64_STANDARD.encode(pair.public_key()));
        Some(SigningStatus { public_key, endpoint_id: endpoint_id.clone() })
    }
}

impl Signer {
    /// The value of `webhook-signature`.
    pub fn sign(&self, message: Message) -> String {
        match &self.previous {
            Some((previous, until)) if message.timestamp < *until => {
                format!("{} {}", self.current.sign(message), previous.sign(message))
            }
            _ => self.current.sign(message),
        }
    }
}

impl Verifier {
    pub fn shared(key: &str) -> Result<Self, String> {
        keyed(key.as_bytes()).map(Self::Shared)
    }

    pub fn public(key: &str, endpoint: &str) -> Result<Self, String> {
        let key = decode(key.as_bytes(), PUBLIC_PREFIX)?.filter(|key| key.len() == KEY_BYTES);
        let key = key.ok_or(format!("a public key must be {PUBLIC_PREFIX} and 32 bytes in base64"))?;
        Ok(Self::Public { key, endpoint_id: endpoint_id(endpoint.as_bytes())? })
    }

    /// Whether one of the signatures in a `webhook-signature` is by this key.
    pub fn verify(&self, message: Message, header: &str) -> bool {
        let version = if matches!(self, Self::Shared(_)) { "v1," } else { "v2a," };
        let mut signatures =
            header.split(' ').filter_map(|signature| BASE64_STANDARD.decode(signature.strip_prefix(version)?).ok());
        match self {
            Self::Shared(mac) => {
                let mac = message.mac(mac);
                signatures.any(|signature| mac.clone().verify_slice(&signature).is_ok())
            }
            Self::Public { key, endpoint_id } => {
                let (key, digest) = (UnparsedPublicKey::new(&ED25519, key), message.digest(endpoint_id));
                signatures.any(|signature| key.verify(&digest, &signature).is_ok())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_previous_key_co_signs_until_its_time() {
        let key = |key: &str| Key::new(SigningAlgorithm::HmacSha256, key.as_bytes(), b"").unwrap();
        let signer = Signer { current: key("new"), previous: Some((key("old"), 100)) };
        for (key, timestamp, verifies) in [("old", 99, true), ("old", 100, false), ("new", 100, true)] {
            let message = Message { id: "id", timestamp, body: b"{}" };
            assert_eq!(Verifier::shared(key).unwrap().verify(message, &signer.sign(message)), verifies);
        }
    }
}
