//! The token of the `jwt` helper, and the key set that verifies it.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

const LIFETIME_SECONDS: i64 = 300;

pub struct TokenIssuer {
    key: EcdsaKeyPair,
    /// The public key as a JWK.
    public: Value,
    issuer: String,
    environment: String,
}

/// A new private key, in PKCS #8.
pub fn generate_key() -> Result<Vec<u8>, String> {
    let document = EcdsaKeyPair::generate_pkcs8(&ES256, &SystemRandom::new()).map_err(|_| "cannot generate a key")?;
    Ok(document.as_ref().to_vec())
}

impl TokenIssuer {
    pub fn new(pkcs8: &[u8], issuer: String, environment: String) -> Result<Self, String> {
        let key = EcdsaKeyPair::from_pkcs8(&ES256, pkcs8).map_err(|_| "it is not a P-256 private key in PKCS #8")?;
        let (x, y) = key.public_key().as_ref()[1..].split_at(32);
        // The id is the thumbprint of RFC 7638, which hashes these four members in this order.
        let mut public = json!({"crv": "P-256", "kty": "EC", "x": BASE64.encode(x), "y": BASE64.encode(y)});
        public["kid"] = BASE64.encode(Sha256::digest(public.to_string())).into();
        (public["alg"], public["use"]) = ("ES256".into(), "sig".into());
        Ok(Self { key, public, issuer, environment })
    }

    pub fn key_set(&self) -> Value {
        json!({"keys": [self.public]})
    }

    pub fn token(&self, namespace: &str, trigger: &str, audience: &str, now: i64) -> Result<String, String> {
        let header = json!({"alg": "ES256", "typ": "JWT", "kid": self.public["kid"]});
        let claims = json!({
            "iss": self.issuer, "sub": trigger, "aud": audience, "iat": now, "exp": now + LIFETIME_SECONDS,
            "jti": uuid::Uuid::new_v4().to_string(), "projectId": namespace, "environmentId": self.environment,
        });
        let signed = format!("{}.{}", BASE64.encode(header.to_string()), BASE64.encode(claims.to_string()));
        let signature = self.key.sign(&SystemRandom::new(), signed.as_bytes()).map_err(|_| "signing failed")?;
        Ok(format!("{signed}.{}", BASE64.encode(signature)))
    }
}
