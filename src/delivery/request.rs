//! Building one attempt's request. The operator and `hookyard render` share this.

use std::cell::OnceCell;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::{Bytes, BytesMut};
use http::Method;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use url::Url;

use super::cloud_event::CloudEvent;
use super::jwt::TokenIssuer;
use super::mask::{MASK, MAX_RESPONSE_BYTES, hide_ranges};
use crate::event::Event;
use crate::signing::Message;
use crate::store::{LoggedRequest, MAX_LOGGED_BODY_BYTES};
use crate::template::{Budget, Output, Parsed, Scope, Template};
use crate::trigger::credentials::Credentials;
use crate::trigger::{RequestTemplate, Trigger};

pub const USER_AGENT: &str = concat!("Hookyard/", env!("CARGO_PKG_VERSION"));
/// So many of a request's secret values are looked for in its answer.
const MAX_SECRET_VALUES: usize = 64;

pub struct Request {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// The request as the attempt log shows it.
    pub logged: LoggedRequest,
    /// What went into this request that is secret or derived from a secret.
    pub secret_values: Vec<Vec<u8>>,
    /// The headers' values are cut from this, which saves an allocation for each.
    pub values: BytesMut,
}

/// What is the same for all of a trigger's requests.
pub struct Blueprint<'a> {
    pub trigger: &'a Trigger,
    pub template: &'a RequestTemplate,
    pub credentials: &'a Credentials,
    pub destination: &'a Url,
    pub tokens: &'a TokenIssuer,
    pub cluster_name: &'a str,
}

pub struct Attempt<'a> {
    pub event: &'a Event,
    pub delivery_id: &'a str,
    pub number: i64,
    pub timestamp: i64,
    pub test: bool,
}

impl Blueprint<'_> {
    /// An error names the field, and quotes no value.
    pub fn build(&self, attempt: &Attempt) -> Result<Request, String> {
        let Self { trigger, template, credentials, destination, tokens, cluster_name } = self;
        let (parsed, budget, token) = (Parsed::default(), Budget::default(), OnceCell::new());
        let issue = || {
            tokens.token(
                &trigger.namespace,
                &trigger.name,
                &destination.origin().ascii_serialization(),
                attempt.timestamp,
            )
        };
        let jwt = || token.get_or_init(issue).clone();
        let scope = Scope {
            event: attempt.event,
            parsed: &parsed,
            cluster_name,
            namespace: &trigger.namespace,
            delivery_id: attempt.delivery_id,
            attempt: attempt.number,
            timestamp: attempt.timestamp,
            secrets: &credentials.secrets,
            body: b"",
            body_is_secret: false,
            jwt: &jwt,
        };
        let render = |field: &str, template: &Template, scope: &Scope| {
            template.render(scope, &budget).map_err(|error| format!("{field}: {error}"))
        };

        let has_body = template.method != Method::GET && template.method != Method::HEAD;
        let mut rendered = Output::default();
        let mut body: Bytes = match &template.body {
            _ if !has_body => Bytes::new(),
            Some(body) => {
                rendered = render("spec.payloadTemplate", body, &scope)?;
                std::mem::take(&mut rendered.bytes).into_boxed_slice().into()
            }
            None => attempt.event.data.clone(),
        };
        let mut cloud_event = None;
        if let Some(mode) = template.cloud_events {
            let mut data_type = None;
            if template.body.is_some() {
                let own = template.headers.iter().find(|(name, ..)| name == header::CONTENT_TYPE);
                let own = own.map(|(_, field, template)| render(field, template, &scope)).transpose()?;
                let own = own.map_or("application/json".into(), |own| hide_ranges(&own.bytes, &own.secret_ranges));
                data_type =
                    Some(rendered.boundary.take().map_or(own.clone(), |boundary| with_boundary(&own, &boundary)));
            }
            let made = CloudEvent::new(mode, attempt.event, data_type.map(|data_type| (body.clone(), data_type)));
            let made = made.map_err(|cause| format!("spec.cloudEvents: {cause}"))?;
            made.move_ranges(&body, &mut rendered.secret_ranges);
            body = if has_body { made.body.clone() } else { body };
            cloud_event = Some(made);
        }
        let scope = Scope { body: &body, body_is_secret: !rendered.secret_ranges.is_empty(), ..scope };

        let written_url = render("spec.url", &template.url, &scope)?;
        let url = url_within(destination, &written_url.bytes)?;
        let logged = LoggedRequest {
            method: template.method.to_string(),
            url: hide_ranges(&written_url.bytes, &written_url.secret_ranges),
            headers: Vec::with_capacity(16 + template.headers.len()),
            body: hide_ranges(&body[..body.len().min(MAX_LOGGED_BODY_BYTES)], &rendered.secret_ranges),
            body_truncated: body.len() > MAX_LOGGED_BODY_BYTES,
        };
        let mut secret_values = rendered.secret_values;
        secret_values.extend(written_url.secret_values);
        let headers = HeaderMap::with_capacity(logged.headers.capacity());
        let mut request = Request {
            method: template.method.clone(),
            url,
            headers,
            body: body.clone(),
            logged,
            secret_values,
            values: BytesMut::with_capacity(512),
        };

        request.add_fixed_headers(trigger, credentials, attempt, has_body);
        if let Some(made) = &cloud_event {
            request.add_plain(header::CONTENT_TYPE, &made.content_type);
        }
        for (name, field, template) in &template.headers {
            let mut value = render(field, template, &scope)?;
            if let Some(boundary) = rendered.boundary.as_ref().filter(|_| name == header::CONTENT_TYPE) {
                value.bytes = with_boundary(&String::from_utf8_lossy(&value.bytes), boundary).into_bytes();
                value.secret_ranges = Vec::from_iter((!value.secret_ranges.is_empty()).then_some(0..value.bytes.len()));
            }
            // These are masked even when the trigger spells them out.
            if value.secret_ranges.is_empty()
                && [header::AUTHORIZATION, header::PROXY_AUTHORIZATION, header::COOKIE].contains(name)
            {
                request.add_secret(name.clone(), &value.bytes);
            } else {
                request.add(name.clone(), &value.bytes, Some(hide_ranges(&value.bytes, &value.secret_ranges).into()));
                request.secret_values.extend(value.secret_values);
            }
        }
        for (name, value) in cloud_event.into_iter().flat_map(|made| made.headers) {
            request.add_plain(name, &value);
        }
        request.move_user_info_to_header();
        // Data that is not JSON passes through under its own type.
        let own_type =
            attempt.event.content_type.as_deref().filter(|_| template.body.is_none() && !attempt.event.is_json());
        request.add_plain(header::CONTENT_TYPE, own_type.unwrap_or("application/json"));
        request.add_plain(header::ACCEPT, "application/json");
        request.trim_secret_values();
        Ok(request)
    }
}

impl Request {
    pub fn bare(method: Method, url: Url) -> Self {
        let (headers, body, logged, secret_values, values) = Default::default();
        Self { method, url, headers, body, logged, secret_values, values }
    }

    /// It takes the place of any other `Authorization`.
    pub fn set_bearer(&mut self, token: &str) {
        self.headers.remove(header::AUTHORIZATION);
        self.logged.headers.retain(|(name, _)| name != header::AUTHORIZATION);
        self.add(header::AUTHORIZATION, format!("Bearer {token}").as_bytes(), Some(MASK.into()));
        self.secret_values.push(token.into());
    }

    /// The memory that it takes beyond its event's.
    pub fn rendered_bytes(&self, event: &Event) -> usize {
        let body = if self.body.as_ptr() == event.data.as_ptr() { 0 } else { self.body.len() };
        let secrets: usize = self.secret_values.iter().map(Vec::len).sum();
        // The URL and the headers are there three times: here, in the record, and in the connection's buffer.
        let head = self.url.as_str().len() + self.logged.headers.iter().map(|(_, value)| value.len()).sum::<usize>();
        body + secrets + 3 * head
    }

    /// A template can use a secret any number of times, and no more than this is needed to mask an answer.
    fn trim_secret_values(&mut self) {
        self.secret_values.truncate(MAX_SECRET_VALUES);
        self.secret_values.shrink_to(MAX_SECRET_VALUES);
        for value in self.secret_values.iter_mut().filter(|value| value.len() > MAX_RESPONSE_BYTES) {
            *value = value[..MAX_RESPONSE_BYTES].to_vec();
        }
    }

    /// Adds a header, unless it is set already. `masked` is what the log shows, if not the value itself.
    fn add(&mut self, name: HeaderName, value: &[u8], masked: Option<Bytes>) {
        self.values.extend_from_slice(value.trim_ascii());
        let value = self.values.split().freeze();
        if let (header::Entry::Vacant(slot), Ok(sent)) =
            (self.headers.entry(&name), HeaderValue::from_maybe_shared(value.clone()))
        {
            slot.insert(sent);
            self.logged.headers.push((name, masked.unwrap_or(value)));
        }
    }

    fn add_plain(&mut self, name: HeaderName, value: &str) {
        if value.bytes().any(|byte| byte.is_ascii_control()) {
            return self.add_plain(name, &value.replace(|character: char| character.is_ascii_control(), " "));
        }
        self.add(name, value.as_bytes(), None);
    }

    fn add_secret(&mut self, name: HeaderName, value: &[u8]) {
        self.add(name, value, Some(MASK.into()));
        self.secret_values.push(value.to_vec());
    }

    fn add_fixed_headers(&mut self, trigger: &Trigger, credentials: &Credentials, attempt: &Attempt, has_body: bool) {
        macro_rules! name {
            ($name:literal) => {
                const { HeaderName::from_static($name) }
            };
        }
        let Attempt { event, delivery_id, number, timestamp, test } = *attempt;
        self.add_plain(header::USER_AGENT, USER_AGENT);
        if has_body {
            self.add_plain(header::CONTENT_LENGTH, &self.body.len().to_string());
        }
        self.add_plain(
            name!("x-request-id"),
            uuid::Uuid::new_v4().hyphenated().encode_lower(&mut uuid::Uuid::encode_buffer()),
        );
        self.add_plain(
            name!("traceparent"),
            &traceparent(event.extensions.get("traceparent").map_or("", String::as_str)),
        );
        self.add_plain(name!("x-hookyard-event-id"), &event.id);
        self.add_plain(name!("x-hookyard-event-type"), &event.type_);
        self.add_plain(name!("x-hookyard-delivery-id"), delivery_id);
        self.add_plain(name!("x-hookyard-attempt"), &number.to_string());
        self.add_plain(name!("x-hookyard-trigger"), &trigger.name);
        if test {
            self.add_plain(name!("x-hookyard-test"), "true");
        }
        if let Some(signer) = &credentials.signer {
            self.add_plain(name!("webhook-id"), delivery_id);
            self.add_plain(name!("webhook-timestamp"), &timestamp.to_string());
            let signature = signer.sign(Message { id: delivery_id, timestamp, body: &self.body });
            self.add_secret(name!("webhook-signature"), signature.as_bytes());
        }
    }

    /// `https://user:password@host` means basic authentication.
    fn move_user_info_to_header(&mut self) {
        if self.url.username().is_empty() && self.url.password().is_none() {
            return;
        }
        let pair = format!("{}:{}", self.url.username(), self.url.password().unwrap_or_default());
        let encoded = BASE64_STANDARD.encode(percent_encoding::percent_decode_str(&pair).collect::<Vec<u8>>());
        self.add_secret(header::AUTHORIZATION, format!("Basic {encoded}").as_bytes());
        let _ = (self.url.set_password(None), self.url.set_username(""));
        if let Some((scheme, rest)) = self.logged.url.split_once("://") {
            let host = rest[..rest.find(['/', '?', '#']).unwrap_or(rest.len())].rfind('@').map_or(0, |at| at + 1);
            self.logged.url = format!("{scheme}://{}", &rest[host..]);
        }
    }
}

fn url_within(destination: &Url, written: &[u8]) -> Result<Url, String> {
    if written == destination.as_str().as_bytes() {
        return Ok(destination.clone());
    }
    let url = Url::parse(&String::from_utf8_lossy(written)).map_err(|error| format!("spec.url: {error}"))?;
    if (url.scheme(), url.host(), url.port()) != (destination.scheme(), destination.host(), destination.port()) {
        return Err("spec.url: an event cannot change the scheme, host or port".to_owned());
    }
    Ok(url)
}

fn with_boundary(content_type: &str, boundary: &str) -> String {
    let others = content_type
        .split(';')
        .filter(|part| !part.trim().is_empty() && !part.trim().to_ascii_lowercase().starts_with("boundary"));
    format!("{}; boundary={boundary}", others.collect::<Vec<_>>().join(";"))
}

/// A new span of the event's trace, or of a new trace if it has none that is valid.
fn traceparent(parent: &str) -> String {
    let is_hex =
        |text: &str, length| text.len() == length && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    let span = rand::random::<u64>() | 1;
    let mut parts = parent.split('-');
    match [parts.next(), parts.next(), parts.next(), parts.next()] {
        [Some(_), Some(trace), Some(_), Some(flags)]
            if is_hex(trace, 32) && is_hex(flags, 2) && trace.bytes().any(|byte| byte != b'0') =>
        {
            format!("00-{trace}-{span:016x}-{flags}")
        }
        _ => format!("00-{:032x}-{span:016x}-01", rand::random::<u128>() | 1),
    }
}
