//! A trigger's OAuth2 settings, and the token request that they make.

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use url::{Url, form_urlencoded};

use super::{Problem, Reason};
use crate::api::{ClientAuth, OAuth2Spec};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

#[derive(Debug)]
pub struct OAuth2 {
    url: Url,
    /// The body, without the client.
    form: String,
    client_auth: ClientAuth,
}

/// It has no `Debug`, so that it cannot be logged.
#[derive(Clone, PartialEq)]
pub struct TokenRequest {
    pub url: Url,
    pub form: String,
    pub authorization: Option<String>,
    /// The client's secret, as it is and as it is sent.
    pub secret_values: Vec<Vec<u8>>,
}

impl OAuth2 {
    pub fn parse(spec: &OAuth2Spec) -> Result<Self, Problem> {
        let invalid =
            |field: &str, cause: &str| Problem::new(Reason::InvalidSpec, format!("spec.oauth2.{field}"), cause);
        let url = Url::parse(spec.token_url.trim()).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
        let url = url.ok_or_else(|| invalid("tokenUrl", "it must start with http:// or https:// and a host"))?;
        if spec.token_url.contains("{{") {
            return Err(invalid("tokenUrl", "it is no template, so it must be written out"));
        }
        if !url.username().is_empty() || url.password().is_some() {
            return Err(invalid("tokenUrl", "the client's id and secret belong in the Secret of secretRef"));
        }
        let scope = spec.scopes.as_deref().unwrap_or_default().join(" ");
        let mut form = form_urlencoded::Serializer::new(String::new());
        form.append_pair("grant_type", "client_credentials");
        if !scope.is_empty() {
            form.append_pair("scope", &scope);
        }
        for (name, value) in spec.params.iter().flatten() {
            if ["grant_type", "client_id", "client_secret"].contains(&name.as_str())
                || (name == "scope" && !scope.is_empty())
            {
                return Err(invalid(&format!("params[{name}]"), "Hookyard sets this parameter itself"));
            }
            form.append_pair(name, value);
        }
        Ok(Self { url, form: form.finish(), client_auth: spec.client_auth.unwrap_or_default() })
    }

    /// A newline at the end of either value is left out.
    pub fn request(&self, id: &[u8], secret: &[u8]) -> TokenRequest {
        let (mut form, mut authorization) = (self.form.clone(), None);
        let mut secret_values = vec![secret.to_vec()];
        // RFC 6749, section 2.3.1, has them escaped in the header too.
        let [id, secret] = [id, secret].map(|value| percent_encode(value.trim_ascii_end(), ESCAPED));
        match self.client_auth {
            ClientAuth::Basic => {
                let pair = BASE64_STANDARD.encode(format!("{id}:{secret}"));
                authorization = Some(format!("Basic {pair}"));
                secret_values.push(pair.into_bytes());
            }
            ClientAuth::Body => form += &format!("&client_id={id}&client_secret={secret}"),
        }
        TokenRequest { url: self.url.clone(), form, authorization, secret_values }
    }
}
