//! Digests, and the encodings of bytes as text.

use base64::prelude::{BASE64_STANDARD, Engine};
use data_encoding::{BASE32, BASE32_NOPAD};
use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;
use sha2::{Digest, Sha256, Sha512};

use super::function::{Function, helper, keyed};
use crate::template::call::{Answer, Call};
use crate::template::value::Data;

pub const ALL: &[Function] = &[
    keyed("hmac_sha1 \"KEY\" [text]", hmac::<Hmac<Sha1>>),
    keyed("hmac_sha256 \"KEY\" [text]", hmac::<Hmac<Sha256>>),
    keyed("hmac_sha512 \"KEY\" [text]", hmac::<Hmac<Sha512>>),
    helper("sha1sum text", digest::<Sha1>),
    helper("sha256 text", digest::<Sha256>),
    helper("sha512sum text", digest::<Sha512>),
    helper("b64enc text", |call| Ok(Data::owned(BASE64_STANDARD.encode(call.text(0)?)))),
    helper("b64dec text", |call| {
        use base64::engine::{GeneralPurpose, general_purpose::NO_PAD};
        const LENIENT: GeneralPurpose =
            GeneralPurpose::new(&base64::alphabet::STANDARD, NO_PAD.with_decode_allow_trailing_bits(true));
        LENIENT.decode(unwrapped(call)?).map(Data::owned).map_err(|_| "the text is not base64".to_owned())
    }),
    helper("b32enc text", |call| Ok(Data::owned(BASE32.encode(&call.text(0)?)))),
    helper("b32dec text", |call| {
        BASE32_NOPAD
            .decode(unwrapped(call)?.as_bytes())
            .map(Data::owned)
            .map_err(|_| "the text is not base32".to_owned())
    }),
    helper("hexToBase64 text", |call| {
        let bytes = hex::decode(call.text(0)?.trim_ascii()).map_err(|_| "the text is not hex")?;
        Ok(Data::owned(BASE64_STANDARD.encode(bytes)))
    }),
];

/// With no line breaks and no padding.
fn unwrapped(call: &Call) -> Result<String, String> {
    Ok(call.string(0)?.replace(['\r', '\n'], "").trim().trim_end_matches('=').to_owned())
}

fn digest<'a, D: Digest>(call: &Call<'a, '_>) -> Answer<'a> {
    Ok(Data::owned(hex::encode(D::digest(call.text(0)?))))
}

fn hmac<'a, M: Mac + KeyInit>(call: &Call<'a, '_>) -> Answer<'a> {
    let key = call.key()?;
    let mut mac = <M as KeyInit>::new_from_slice(key).map_err(|error| error.to_string())?;
    if call.values.len() > 1 {
        call.budget.bytes(key.len() + 1024)?;
        mac.update(&call.text(1)?);
    } else {
        call.budget.bytes(key.len() + 1024 + call.scope.body.len())?;
        mac.update(call.scope.body);
    }
    Ok(Data::owned(hex::encode(mac.finalize().into_bytes())))
}
