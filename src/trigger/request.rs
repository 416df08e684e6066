//! A trigger's method, URL, headers and body, parsed.

use http::HeaderName;
use http::header::CONTENT_TYPE;
use url::Url;

use super::{Problem, Reason};
use crate::api::{CloudEventsMode, Method, WebhookTriggerSpec};
use crate::event::{Event, media};
use crate::template::{Parsed, Place, Scope, Secrets, Start, Template, Then};

/// Headers that Hookyard sets itself, or that belong to the connection. A trigger's own values for them are ignored.
#[rustfmt::skip]
pub const RESERVED_HEADERS: &[&str] = &[
    "host", "content-length", "user-agent", "x-request-id", "traceparent", "x-hookyard-event-id", "x-hookyard-event-type",
    "x-hookyard-delivery-id", "x-hookyard-attempt", "x-hookyard-trigger", "x-hookyard-test",
    "connection", "keep-alive", "transfer-encoding", "upgrade", "te", "trailer", "expect",
];

#[derive(Debug)]
pub struct RequestTemplate {
    pub method: http::Method,
    pub url: Template,
    /// Each with its field's path, for errors.
    pub headers: Vec<(HeaderName, String, Template)>,
    pub body: Option<Template>,
    pub cloud_events: Option<CloudEventsMode>,
}

impl RequestTemplate {
    pub fn parse(spec: &WebhookTriggerSpec) -> Result<Self, Problem> {
        let invalid = |field: &str, cause: &dyn std::fmt::Display| Problem::new(Reason::InvalidTemplate, field, cause);
        let parse =
            |field: &str, source: &str, place| Template::parse(source, place).map_err(|error| invalid(field, &error));
        let url = parse("spec.url", &spec.url, Place::Url)?;

        let mut headers: Vec<(HeaderName, String, Template)> = Vec::new();
        let mut content_type = "application/json";
        for (written, value) in spec.headers.iter().flatten() {
            let field = format!("spec.headers[{written}]");
            let name: HeaderName = written.parse().map_err(|_| invalid(&field, &"the name is not an ASCII token"))?;
            if headers.iter().any(|(other, ..)| *other == name) {
                return Err(Problem::new(
                    Reason::InvalidSpec,
                    field,
                    "the header is set twice, in different letter case: remove one",
                ));
            }
            if name == CONTENT_TYPE {
                if media::essence(value).contains("{{") {
                    return Err(invalid(
                        &field,
                        &"the media type decides how the body is escaped, so it must be written out",
                    ));
                }
                content_type = value;
            }
            let template = parse(&field, value, Place::Header)?;
            headers.extend((!RESERVED_HEADERS.contains(&name.as_str())).then_some((name, field, template)));
        }

        let body = spec.payload_template.as_deref().map(|source| {
            let place = Place::of_body(content_type, source, spec.interpolate_strings.unwrap_or(false));
            parse("spec.payloadTemplate", source, place.map_err(|cause| invalid("spec.payloadTemplate", &cause))?)
        });
        let method = match spec.method.unwrap_or_default() {
            Method::Get => http::Method::GET,
            Method::Post => http::Method::POST,
            Method::Put => http::Method::PUT,
            Method::Patch => http::Method::PATCH,
            Method::Delete => http::Method::DELETE,
            Method::Head => http::Method::HEAD,
            Method::Options => http::Method::OPTIONS,
        };
        if spec.cloud_events == Some(CloudEventsMode::Structured)
            && [http::Method::GET, http::Method::HEAD].contains(&method)
        {
            return Err(Problem::new(
                Reason::InvalidSpec,
                "spec.cloudEvents",
                format!("Structured needs a body, and {method} has none"),
            ));
        }
        let request = Self { method, url, headers, body: body.transpose()?, cloud_events: spec.cloud_events };
        // A URL that no Secret goes into can be judged at once.
        if request.url.uses().secret_keys.is_empty() {
            request.destination(&Secrets::new())?;
        }
        Ok(request)
    }

    /// Every template, with its field's path.
    pub fn templates(&self) -> impl Iterator<Item = (&str, &Template)> {
        let headers = self.headers.iter().map(|(_, field, template)| (field.as_str(), template));
        [("spec.url", &self.url)]
            .into_iter()
            .chain(headers)
            .chain(self.body.iter().map(|body| ("spec.payloadTemplate", body)))
    }

    /// Why the body cannot be rendered for an event with no data. That is mostly a slip in the template's JSON.
    pub fn body_failure(&self, secrets: &Secrets) -> Option<String> {
        with_no_event(secrets, |scope| {
            self.body.as_ref()?.render(scope, &Default::default()).err().map(|error| error.to_string())
        })
    }

    /// The start of the URL, which no event can change, and whether a secret chose its host.
    pub fn destination(&self, secrets: &Secrets) -> Result<(Url, bool), Problem> {
        let invalid = |cause: &dyn std::fmt::Display| Problem::new(Reason::InvalidTemplate, "spec.url", cause);
        let start =
            with_no_event(secrets, |scope| self.url.render_fixed_start(scope)).map_err(|error| invalid(&error))?;
        let direct = destination_of(&start);
        if direct.is_ok() || start.then != Then::If {
            return direct;
        }
        let starts =
            with_no_event(secrets, |scope| self.url.render_each_start(scope)).map_err(|error| invalid(&error))?;
        let in_branch =
            |problem: Problem| Problem { message: format!("{}, in each branch of the if", problem.message), ..problem };
        let all = starts.iter().map(destination_of).collect::<Result<Vec<_>, _>>().map_err(in_branch)?;
        let is_secret = all.iter().any(|(_, is_secret)| *is_secret);
        let Some((first, _)) =
            all.first().filter(|(first, _)| all.iter().all(|(url, _)| url.origin() == first.origin()))
        else {
            let cause = "an if may choose only between URLs with one scheme, host and port, as a trigger has one receiver, whose \
                         address is checked and whose pauses are kept: make a trigger with a filter for each host";
            return Err(Problem::new(
                if is_secret { Reason::SecretUnavailable } else { Reason::InvalidTemplate },
                "spec.url",
                cause,
            ));
        };
        Ok((first.clone(), is_secret))
    }
}

fn destination_of(Start { output, then }: &Start) -> Result<(Url, bool), Problem> {
    let text = String::from_utf8_lossy(&output.bytes);
    let authority_end =
        text.find("://").and_then(|scheme| Some(scheme + 3 + text[scheme + 3..].find(['/', '?', '#'])?));
    let is_secret = output.secret_ranges.iter().any(|range| range.start < authority_end.unwrap_or(usize::MAX));
    let reason = if is_secret { Reason::SecretUnavailable } else { Reason::InvalidTemplate };
    let with = if is_secret { "with its secret filled in, " } else { "" };
    let refuse = |cause: &str| Problem::new(reason, "spec.url", format!("{with}{cause}"));
    match (then, Url::parse(&text)) {
        (Then::Value, _) if authority_end.is_none() => Err(refuse(
            "an event's values cannot choose the scheme, host or port, and neither can a variable: write those out or take \
             them straight from a Secret, and put a / before the first value",
        )),
        (_, Ok(url)) if ["http", "https"].contains(&url.scheme()) && text.contains("://") => Ok((url, is_secret)),
        (Then::Block, _) if authority_end.is_none() => {
            Err(refuse("the scheme, host and port must come before any range, with or template"))
        }
        (_, Ok(_)) => Err(refuse("it must start with http:// or https://")),
        (_, Err(error)) => Err(refuse(&format!("it must start with http:// or https:// and a host ({error})"))),
    }
}

/// Renders with an event that has nothing in it.
fn with_no_event<T>(secrets: &Secrets, render: impl FnOnce(&Scope) -> T) -> T {
    let (event, parsed, jwt) = (Event::default(), Parsed::default(), || Ok(String::new()));
    render(&Scope {
        event: &event,
        parsed: &parsed,
        cluster_name: "",
        namespace: "",
        delivery_id: "",
        attempt: 0,
        timestamp: 0,
        secrets,
        body: b"",
        body_is_secret: false,
        jwt: &jwt,
    })
}
