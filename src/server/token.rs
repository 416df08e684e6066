//! What can be told of a token without asking the API server. It only ever refuses a token or lets it through to a
//! TokenReview: nothing here accepts one.

use std::borrow::Cow;

use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED, RSA_PKCS1_2048_8192_SHA256, RsaPublicKeyComponents, UnparsedPublicKey,
};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde::Deserialize;
use serde_json::Value;

use crate::api::AUDIENCE;

pub const HOW_TO_GET_ONE: &str =
    "send a ServiceAccount token with audience hookyard, as from `kubectl create token NAME --audience hookyard`";

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Claims {
    pub sub: String,
    aud: Value,
    pub exp: Option<i64>,
}

/// A Bearer token, or for a sender that takes only a URL, the password of Basic with any user's name.
pub fn in_header(authorization: &[u8]) -> Option<Cow<'_, [u8]>> {
    let (scheme, rest) = authorization.split_at(authorization.iter().position(|byte| *byte == b' ')?);
    if scheme.eq_ignore_ascii_case(b"bearer") {
        return Some(rest.trim_ascii().into());
    }
    let pair = BASE64_STANDARD.decode(rest.trim_ascii()).ok().filter(|_| scheme.eq_ignore_ascii_case(b"basic"))?;
    // A ServiceAccount's full name has colons, and a token has none.
    let colon = pair.iter().rposition(|byte| *byte == b':')?;
    Some(pair[colon + 1..].trim_ascii().to_vec().into())
}

/// The unverified claims of a token that could be valid at `now`, in Unix seconds.
pub fn plausible(token: &str, now: i64) -> Result<Claims, &'static str> {
    let payload = token.split('.').nth(1).and_then(|payload| BASE64.decode(payload).ok());
    let claims: Claims = payload
        .and_then(|payload| serde_json::from_slice(&payload).ok())
        .ok_or("the token is not a ServiceAccount token")?;
    if claims.aud != AUDIENCE
        && !claims.aud.as_array().is_some_and(|audiences| audiences.iter().any(|audience| audience == AUDIENCE))
    {
        return Err("the token is for another audience");
    }
    // The API server allows a minute for clocks that differ.
    if claims.exp.is_some_and(|expiry| expiry < now - 60) {
        return Err("the token has expired");
    }
    Ok(claims)
}

/// The keys with which the cluster signs ServiceAccount tokens.
#[derive(Default, Deserialize)]
pub struct KeySet {
    keys: Vec<Value>,
}

impl KeySet {
    pub fn signed(&self, token: &str) -> bool {
        let Some((message, Ok(signature))) =
            token.rsplit_once('.').map(|(message, signature)| (message.as_bytes(), BASE64.decode(signature)))
        else {
            return false;
        };
        self.keys.iter().any(|key| {
            let part = |name: &str| key[name].as_str().and_then(|text| BASE64.decode(text).ok()).unwrap_or_default();
            match key["kty"].as_str() {
                Some("RSA") => RsaPublicKeyComponents { n: part("n"), e: part("e") }
                    .verify(&RSA_PKCS1_2048_8192_SHA256, message, &signature)
                    .is_ok(),
                _ => UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, [vec![4], part("x"), part("y")].concat())
                    .verify(message, &signature)
                    .is_ok(),
            }
        })
    }
}
