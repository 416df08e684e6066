//! From the Secrets that a trigger names to the values that it uses.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use super::oauth2::TokenRequest;
use super::{Problem, Reason, RequestTemplate, Signing, Trigger};
use crate::api::{
    CLIENT_ID_KEY, CLIENT_SECRET_KEY, ENDPOINT_ID_KEY, PREVIOUS_SIGNING_KEY, SIGNING_KEY, SigningAlgorithm,
    USABLE_LABEL,
};
use crate::signing::{Key, Signer, algorithm_of};
use crate::template::Secrets;

/// A Secret that has the label. It has no `Debug`, so that it cannot be logged.
#[derive(Clone, Default, PartialEq)]
pub struct UsableSecret {
    pub data: BTreeMap<String, Bytes>,
    pub owner_uids: Vec<String>,
    /// Until when the previous signing key co-signs, in Unix seconds. With none, it does for as long as it is there.
    pub previous_until: Option<i64>,
}

impl UsableSecret {
    /// Whether it was made for this trigger, and has no key of another algorithm.
    pub fn is_generated_for(&self, trigger: &Trigger) -> bool {
        let key = self.data.get(SIGNING_KEY);
        self.owner_uids.contains(&trigger.uid)
            && key.is_none_or(|key| self.algorithm_of(key) == trigger.signing_algorithm)
    }

    fn algorithm_of(&self, key: &[u8]) -> SigningAlgorithm {
        algorithm_of(key, self.data.contains_key(ENDPOINT_ID_KEY))
    }

    /// The previous key may be of the other algorithm.
    fn signer(&self, algorithm: SigningAlgorithm, key: &[u8]) -> Result<Signer, String> {
        let endpoint_id = self.data.get(ENDPOINT_ID_KEY).cloned().unwrap_or_default();
        let previous =
            self.data.get(PREVIOUS_SIGNING_KEY).map(|key| Key::new(self.algorithm_of(key), key, &endpoint_id));
        Ok(Signer {
            current: Key::new(algorithm, key, &endpoint_id)?,
            previous: previous.transpose()?.map(|key| (key, self.previous_until.unwrap_or(i64::MAX))),
        })
    }
}

#[derive(Default)]
pub struct Credentials {
    pub secrets: Secrets,
    pub signer: Option<Signer>,
    pub tls: TlsMaterial,
    pub token_request: Option<Box<TokenRequest>>,
    /// The keys that sign and end in a newline, which is seldom meant.
    pub keys_with_newline: Vec<String>,
}

/// In PEM.
#[derive(Clone, Default, PartialEq)]
pub struct TlsMaterial {
    pub authorities: Option<Bytes>,
    pub chain_and_key: Option<(Bytes, Bytes)>,
}

fn unavailable(field: &str, cause: String) -> Problem {
    Problem::new(Reason::SecretUnavailable, field, cause)
}

impl Credentials {
    pub fn resolve(
        trigger: &Trigger,
        request: &RequestTemplate,
        find: impl Fn(&str) -> Option<Arc<UsableSecret>>,
    ) -> Result<Self, Problem> {
        let names = &trigger.secret_names;
        let secret = |field: &str, name: &str| {
            let mend = format!("kubectl label secret {name} -n {} {USABLE_LABEL}=true", trigger.namespace);
            find(name).ok_or_else(|| {
                unavailable(
                    field,
                    format!("Secret {name:?} does not exist, or lacks the label that lets triggers use it: {mend}"),
                )
            })
        };
        let value = |field: &str, name: &str, key: &str| {
            let found = secret(field, name)?.data.get(key).filter(|value| !value.is_empty()).cloned();
            found.ok_or_else(|| unavailable(field, format!("Secret {name:?} needs the key {key}")))
        };

        let mut sources: Vec<Source> = Vec::new();
        for (index, name) in names.referenced.iter().enumerate() {
            if sources.iter().all(|(other, _)| *other != name) {
                sources.push((name, secret(&format!("spec.secretRefs[{index}]"), name)?));
            }
        }
        let mut credentials = Self::default();
        let mut signing = None;
        if let Some(name) = names.signing.secret_name() {
            let field = "spec.signing";
            if matches!(names.signing, Signing::Generated(_))
                && !find(name).is_some_and(|found| found.is_generated_for(trigger))
            {
                return Err(Problem::new(Reason::KeyAwaited, field, "the key is being made"));
            }
            let found = secret(field, name)?;
            let key = value(field, name, SIGNING_KEY)?;
            let signer = found.signer(trigger.signing_algorithm, &key);
            let signer = signer.map_err(|cause| unavailable(field, format!("in Secret {name:?}, {cause}")))?;
            if matches!(signer.current, Key::Shared(_)) && key.ends_with(b"\n") && !key.starts_with(b"whsec_") {
                credentials.keys_with_newline.push(SIGNING_KEY.to_owned());
            }
            credentials.signer = Some(signer);
            signing = Some((name, found));
        }

        for (field, template) in request.templates() {
            for key in &template.uses().secret_keys {
                let value = look_up(key, &sources, signing.as_ref()).map_err(|cause| unavailable(field, cause))?;
                if template.uses().hmac_keys.contains(key)
                    && value.ends_with(b"\n")
                    && !credentials.keys_with_newline.contains(key)
                {
                    credentials.keys_with_newline.push(key.clone());
                }
                credentials.secrets.insert(key.clone(), value);
            }
        }
        if let Some(name) = &names.ca {
            credentials.tls.authorities = Some(value("spec.tls.caSecretRef", name, "ca.crt")?);
        }
        if let Some(name) = &names.client {
            let field = "spec.tls.clientSecretRef";
            credentials.tls.chain_and_key = Some((value(field, name, "tls.crt")?, value(field, name, "tls.key")?));
        }
        if let Some((oauth2, name)) = trigger.oauth2.as_ref().zip(names.oauth2.as_ref()) {
            let field = "spec.oauth2.secretRef";
            let (id, secret) = (value(field, name, CLIENT_ID_KEY)?, value(field, name, CLIENT_SECRET_KEY)?);
            credentials.token_request = Some(Box::new(oauth2.request(&id, &secret)));
        }
        Ok(credentials)
    }
}

type Source<'a> = (&'a String, Arc<UsableSecret>);

/// A key is `KEY` or `name/KEY`. The referenced Secrets come before the signing Secret.
fn look_up(written: &str, referenced: &[Source], signing: Option<&Source>) -> Result<Bytes, String> {
    let (only, key) = written.split_once('/').map_or((None, written), |(name, key)| (Some(name), key));
    let has_it = |(name, secret): &&Source| only.is_none_or(|only| only == *name) && secret.data.contains_key(key);
    let mut holders = referenced.iter().filter(has_it);
    match (holders.next().or(signing.filter(has_it)), holders.next()) {
        (Some((_, secret)), None) => Ok(secret.data[key].clone()),
        (Some((first, _)), Some((second, _))) => {
            Err(format!("Secrets {first:?} and {second:?} both have the key {key:?}: write \"{first}/{key}\""))
        }
        (None, _) => {
            let known = referenced.iter().chain(signing).flat_map(|(_, secret)| secret.data.keys()).map(String::as_str);
            Err(format!(
                "no Secret in secretRefs has the key {:?}{}",
                crate::text::clip(written, 300),
                crate::text::suggest(key, known)
            ))
        }
    }
}
