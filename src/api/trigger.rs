//! The spec of a WebhookTrigger.

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{WebhookTriggerStatus, duration};

const OBJECT_NAME: &str = r"^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$";

/// Which events to send, the request to make of each, and what to do when it fails.
#[derive(CustomResource, Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
#[kube(
    group = "hookyard.dev",
    version = "v1alpha1",
    kind = "WebhookTrigger",
    namespaced,
    status = "WebhookTriggerStatus",
    shortname = "wht",
    category = "hookyard",
    doc = "A WebhookTrigger turns posted events, changes to objects and schedules into signed HTTP requests.",
    printcolumn = r#"{"name":"Ready","type":"string","jsonPath":".status.conditions[?(@.type==\"Ready\")].status"}"#,
    printcolumn = r#"{"name":"Reason","type":"string","jsonPath":".status.conditions[?(@.type==\"Ready\")].reason"}"#,
    printcolumn = r#"{"name":"Succeeded","type":"integer","jsonPath":".status.deliveries.succeeded"}"#,
    printcolumn = r#"{"name":"Failed","type":"integer","jsonPath":".status.deliveries.failed"}"#,
    printcolumn = r#"{"name":"Pending","type":"integer","jsonPath":".status.deliveries.pending"}"#,
    printcolumn = r#"{"name":"Age","type":"date","jsonPath":".metadata.creationTimestamp"}"#,
    printcolumn = r#"{"name":"Delivering","type":"string","priority":1,"jsonPath":".status.conditions[?(@.type==\"Delivering\")].status"}"#,
    printcolumn = r#"{"name":"Message","type":"string","priority":1,"jsonPath":".status.conditions[?(@.type==\"Ready\")].message"}"#
)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "(has(self.eventTypes) && size(self.eventTypes) > 0) || (has(self.resources) && size(self.resources) > 0) || (has(self.schedules) && size(self.schedules) > 0)",
        "message": "a trigger needs a source: set eventTypes, resources or schedules",
    },
    {
        "rule": "!has(self.alert) || (has(self.resources) && size(self.resources) > 0)",
        "message": "an alert needs resources to watch",
    },
    {
        "rule": r"has(self.payloadTemplate) || !has(self.headers) || self.headers.all(name, !name.matches('^(?i)content-type$') || self.headers[name].matches('^(?i) *[^;]*[/+]json *(;|$)'))",
        "message": "a Content-Type other than JSON needs a payloadTemplate",
    },
]))]
pub struct WebhookTriggerSpec {
    /// Free text for people. It is never sent.
    #[schemars(length(max = 2048))]
    pub description: Option<String>,

    /// Types of events, posted to this namespace, to send. A `*` matches any run of characters.
    #[schemars(length(max = 100), inner(length(min = 1, max = 256)))]
    pub event_types: Option<Vec<String>>,

    /// Kinds of objects whose changes are sent.
    #[schemars(length(max = 20))]
    pub resources: Option<Vec<ResourceSpec>>,

    /// Sends when a watched object gets into a state and when it leaves it, in the place of each change.
    pub alert: Option<AlertSpec>,

    /// Times at which an event is sent.
    #[schemars(length(max = 50), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub schedules: Option<Vec<ScheduleSpec>>,

    /// A ServiceAccount in this namespace that may list and watch what `resources` names. Needed only for other
    /// namespaces, cluster-scoped kinds and Secrets.
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub service_account_name: Option<String>,

    /// A CEL expression over `data` and `event`, and for watched objects `object`, `oldObject` and `operation`. Only
    /// events for which it is true are sent. An error at run time is no match, and is counted in `status.filterErrors`.
    #[schemars(length(max = 4096))]
    pub filter: Option<String>,

    /// After the filter, sends only the first event with each key for a while. The others are counted in
    /// `status.deliveries.suppressed`.
    pub once_per: Option<OncePerSpec>,

    /// Where to send: an http or https URL, as a template. Event values may fill the path and the query, but not the
    /// scheme, host or port. The host must have a public address, unless the operator allows it.
    #[schemars(length(min = 1, max = 2048))]
    pub url: String,

    /// The HTTP method. Default: POST. GET and HEAD send no body.
    pub method: Option<Method>,

    /// Up to 10 request headers, whose values are templates. `Content-Type` decides how the body is escaped. Headers
    /// that Hookyard always sets, such as `Host` and `User-Agent`, cannot be overridden.
    #[serde(default)]
    #[schemars(schema_with = "headers_schema", skip_serializing_if = "Option::is_none")]
    pub headers: Option<BTreeMap<String, String>>,

    /// The body, in Go's template syntax. Default: the event's data, byte for byte.
    #[schemars(length(max = 100_000))]
    pub payload_template: Option<String>,

    /// In a JSON body, makes a string that is one action alone, such as `"{{.count}}"`, become the value itself.
    /// Default: false.
    pub interpolate_strings: Option<bool>,

    /// Sends the event as a CloudEvent in this mode, with all its attributes and extensions. A `payloadTemplate` replaces
    /// its data, and `Content-Type` is then the data's type. Default: the data alone.
    pub cloud_events: Option<CloudEventsMode>,

    /// How long one attempt may take, the response's body included. Default: 10s. At most 2m.
    #[schemars(length(max = 32), pattern(duration::PATTERN), extend("x-kubernetes-validations" = [{
        "rule": r"self.matches('^([0-9]{1,6}([.][0-9]+)?(ms|s|m|h))+$') && duration(self) > duration('0s') && duration(self) <= duration('2m')",
        "message": "must be a duration over 0 and at most 2m, such as 10s",
    }]))]
    pub timeout: Option<String>,

    /// Secrets whose keys the templates may use. Each must be in this namespace and have the label
    /// `hookyard.dev/usable: "true"`, or the trigger is not Ready.
    #[schemars(length(max = 20))]
    pub secret_refs: Option<Vec<SecretRef>>,

    /// The key for the Standard Webhooks signature. Default: a generated one, in the Secret `<trigger>-signing`.
    pub signing: Option<SigningSpec>,

    /// Gets a token with OAuth2's client credentials grant, and sends it as `Authorization: Bearer`.
    pub oauth2: Option<OAuth2Spec>,

    /// A private certificate authority, and a client certificate.
    pub tls: Option<TlsSpec>,

    /// Rules that judge an answer by more than its status.
    pub response: Option<ResponseSpec>,

    /// When to try again, and what to do with a request that the receiver refuses.
    pub retry: Option<RetrySpec>,

    /// Pace, order and room for waiting events.
    pub delivery: Option<DeliverySpec>,

    /// How many FailedDeliveries to show, and how long to keep them.
    pub dead_letter: Option<DeadLetterSpec>,

    /// Keeps delivered events, so that they can be sent again. Default: off, as their data is not masked.
    pub history: Option<HistorySpec>,

    /// While true, events are kept and nothing is sent. Default: false.
    pub suspend: Option<bool>,
}

fn headers_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    schemars::json_schema!({
        "type": "object",
        "nullable": true,
        "maxProperties": 10,
        "additionalProperties": {"type": "string", "minLength": 1, "maxLength": 8192},
        "x-kubernetes-validations": [{
            "rule": r#"self.all(name, name.matches("^[!#$%&'*+.^_`|~0-9A-Za-z-]{1,256}$"))"#,
            "message": "a header's name must be an ASCII token of at most 256 characters",
        }, {
            "rule": "self.all(one, self.exists_one(other, one.lowerAscii() == other.lowerAscii()))",
            "message": "a header is set twice, in different letter case",
        }],
    })
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
#[serde(rename_all = "UPPERCASE")]
pub enum Method {
    Get,
    #[default]
    Post,
    Put,
    Patch,
    Delete,
    Head,
    Options,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema, PartialEq)]
pub enum CloudEventsMode {
    Binary,
    Structured,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct ResourceSpec {
    /// The kind's group and version, such as `apps/v1` or `v1`.
    #[schemars(length(max = 317), pattern(r"^([a-z0-9][-a-z0-9.]*/)?[a-z0-9][-a-z0-9]*$"))]
    pub api_version: String,

    /// The kind, such as `Deployment`. While the cluster does not serve it, the trigger is `ResourceUnknown`.
    #[schemars(length(max = 63), pattern(r"^[A-Za-z][-A-Za-z0-9]*$"))]
    pub kind: String,

    /// Which changes to send. Default: all three. With `alert` it plays no part.
    #[schemars(length(min = 1, max = 3))]
    pub operations: Option<Vec<Operation>>,

    /// A selector in kubectl's syntax, such as `tier=web,env!=dev`. It holds if the old or the new object matches.
    #[schemars(length(max = 2048))]
    pub label_selector: Option<String>,

    /// Where to watch. Default: the trigger's own namespace. `["*"]` is all of them. Anything but the own namespace
    /// needs `serviceAccountName`. Cluster-scoped kinds ignore this field.
    #[schemars(length(min = 1, max = 50), inner(length(max = 63), pattern(r"^(\*|[a-z0-9]([-a-z0-9]*[a-z0-9])?)$")))]
    pub namespaces: Option<Vec<String>>,

    /// Narrows `namespaces`, which then defaults to all, to those with these labels, in kubectl's syntax. A namespace
    /// that joins or leaves makes no Create or Delete.
    #[schemars(length(max = 2048))]
    pub namespace_selector: Option<String>,

    /// Sends one Create for each object that is there at the start, or with `alert` announces what holds already.
    /// Default: false.
    pub include_existing: Option<bool>,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize, JsonSchema, PartialEq, Eq, PartialOrd, Ord)]
pub enum Operation {
    Create,
    Update,
    Delete,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{"rule": "has(self.cron) != has(self.at)", "message": "set either cron or at"}]))]
pub struct ScheduleSpec {
    /// Names the events: their type is `hookyard.schedule.<name>`.
    #[schemars(length(max = 63), pattern(r"^[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$"))]
    pub name: String,

    /// A cron line of five fields, or six with seconds first, or a nickname such as `@daily`. A bad line makes the
    /// trigger `InvalidSchedule`.
    #[schemars(length(max = 256))]
    pub cron: Option<String>,

    /// The IANA time zone that `cron` is read in, such as `Europe/Prague`. Default: UTC.
    #[schemars(length(max = 64))]
    pub time_zone: Option<String>,

    /// One instant, in RFC 3339, such as `2027-03-01T09:00:00Z`. It never fires if it had passed when it was first seen.
    #[schemars(length(max = 64))]
    pub at: Option<String>,

    /// The event's data, as JSON text. Default: `{}`.
    #[schemars(length(max = 65_536))]
    pub data: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct AlertSpec {
    /// A CEL expression over `object` and `now`. An error is false, and is counted in `status.filterErrors`. If it uses
    /// `now`, it is also looked at once a minute.
    #[schemars(length(min = 1, max = 4096))]
    pub when: String,

    /// It fires once `when` has held this long. Default: 0s.
    #[serde(rename = "for")]
    #[schemars(length(max = 32), pattern(duration::PATTERN))]
    pub for_: Option<String>,

    /// It resolves once `when` has been false this long. A deleted object resolves at once. Default: 0s.
    #[schemars(length(max = 32), pattern(duration::PATTERN))]
    pub keep_firing_for: Option<String>,

    /// Sends a reminder this often while it fires. Default: never. At least 100ms.
    #[schemars(length(max = 32), pattern(duration::PATTERN))]
    pub repeat_every: Option<String>,

    /// Whether the end of an alert is sent too. Default: true.
    pub send_resolved: Option<bool>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
pub struct OncePerSpec {
    /// A CEL expression over the filter's variables. An event whose key fails, or is null or empty, is sent. Default:
    /// the event's subject.
    #[schemars(length(max = 4096))]
    pub key: Option<String>,

    /// How long after an event others with its key are suppressed. Default: 24h. At most 365d.
    #[schemars(length(max = 32), pattern(duration::PATTERN))]
    pub window: Option<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema, PartialEq)]
pub struct SecretRef {
    /// A Secret in the trigger's namespace that has the label `hookyard.dev/usable: "true"`.
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub name: String,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!(has(self.secretRef) && has(self.disabled) && self.disabled)",
    "message": "set either secretRef or disabled",
}]))]
pub struct SigningSpec {
    /// Your own Secret, with the key `SIGNING_SECRET`. Prefer this under GitOps: a generated key is deleted with its
    /// trigger.
    pub secret_ref: Option<SecretRef>,

    /// With Ed25519, receivers need only the public half, which is in `status.signing`. Your own Secret must then have a
    /// `whsk_` key and `ENDPOINT_ID`. A change rotates a generated key. Default: HmacSha256.
    pub algorithm: Option<SigningAlgorithm>,

    /// Sends no Standard Webhooks headers, and generates no key. Default: false.
    pub disabled: Option<bool>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
pub enum SigningAlgorithm {
    #[default]
    HmacSha256,
    Ed25519,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct OAuth2Spec {
    /// The token endpoint: an http or https URL, and no template. Its host must have a public address, unless the
    /// operator allows it.
    #[schemars(length(min = 1, max = 2048))]
    pub token_url: String,

    /// A Secret with the keys `CLIENT_ID` and `CLIENT_SECRET`.
    pub secret_ref: SecretRef,

    /// The scopes to ask for.
    #[schemars(length(max = 50), inner(length(min = 1, max = 512)))]
    pub scopes: Option<Vec<String>>,

    /// Further parameters of the token request, such as `audience`.
    #[schemars(extend("maxProperties" = 20, "additionalProperties" = {"type": "string", "maxLength": 2048}))]
    pub params: Option<BTreeMap<String, String>>,

    /// Where the client's id and secret go: in HTTP basic authentication, or in the body. Default: Basic.
    pub client_auth: Option<ClientAuth>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
pub enum ClientAuth {
    #[default]
    Basic,
    Body,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct TlsSpec {
    /// A Secret whose `ca.crt` holds the authorities to trust, in place of the public ones.
    pub ca_secret_ref: Option<SecretRef>,

    /// A Secret whose `tls.crt` and `tls.key` are presented to the receiver.
    pub client_secret_ref: Option<SecretRef>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct ResponseSpec {
    /// A CEL expression over `status`, `headers`, `body` and `json`. The event is delivered only if it is true.
    /// Default: the status is 2xx.
    #[schemars(length(max = 4096))]
    pub success_when: Option<String>,

    /// The same, for whether an answer is retried. Default, and if it fails: the status is 408, 429 or 5xx. A
    /// throttled attempt is retried in any case.
    #[schemars(length(max = 4096))]
    pub retry_when: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!(has(self.schedule) && has(self.backoff))",
    "message": "set either schedule or backoff, not both",
}]))]
pub struct RetrySpec {
    /// The wait before each retry. Default: 1s, 5s, 30s, 2m, 10m, 30m, 2h, 6h. An empty list means no retries.
    #[schemars(length(max = 100), inner(length(max = 32), pattern(duration::PATTERN)))]
    pub schedule: Option<Vec<String>>,

    /// Waits that grow by a factor, in place of `schedule`.
    pub backoff: Option<BackoffSpec>,

    /// What an answer leads to that is neither a success nor retried, such as a 3xx or most 4xx. Default: DeadLetter.
    /// Drop loses the event, and counts it.
    pub on_client_error: Option<OnClientError>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
pub struct BackoffSpec {
    /// How many retries follow the first attempt. Default: 8.
    #[schemars(range(min = 0, max = 10_000))]
    pub limit: Option<i32>,

    /// The wait before the first retry. Default: 1s.
    #[schemars(length(max = 32), pattern(duration::PATTERN))]
    pub initial: Option<String>,

    /// Each wait is this many times the one before. It may be fractional. Default: 2.
    #[schemars(range(min = 1, max = 1000))]
    pub factor: Option<f64>,

    /// The longest wait. Default: 24h.
    #[schemars(length(max = 32), pattern(duration::PATTERN))]
    pub max: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
pub enum OnClientError {
    #[default]
    DeadLetter,
    Retry,
    Drop,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct DeliverySpec {
    /// The most requests that are open at once, over all replicas. Default: 32.
    #[schemars(range(min = 1, max = 1024))]
    pub max_in_flight: Option<i32>,

    /// The most requests started in a second, over all replicas and evenly spaced. It may be fractional. Default: no
    /// limit.
    #[schemars(extend("minimum" = 0, "exclusiveMinimum" = true))]
    pub rate_per_second: Option<f64>,

    /// With Subject, events that share a subject go out one at a time, in order. With None, all go in parallel.
    /// Default: Subject.
    pub ordering: Option<Ordering>,

    /// The most events that may wait. Past it, posts get 429, and watches and schedules pause. Default: 1000000.
    #[schemars(range(min = 1))]
    pub max_backlog: Option<i64>,

    /// Spares a receiver that is down, and the retries of the events that wait for it. `{}` takes the defaults.
    /// Default: off.
    pub circuit_breaker: Option<CircuitBreakerSpec>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
#[serde(rename_all = "camelCase")]
pub struct CircuitBreakerSpec {
    /// After so many failed attempts in a row, one request goes at a time, until one succeeds. Default: 20.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub failures: Option<i32>,

    /// The gaps between those requests grow from 1s to this. Default: 1m. From 100ms to 24h.
    #[schemars(length(max = 32), pattern(duration::PATTERN))]
    pub max_wait: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
pub enum Ordering {
    #[default]
    Subject,
    None,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
pub struct DeadLetterSpec {
    /// The most FailedDeliveries that exist for this trigger. Further dead letters wait in the store. Default: 500.
    #[schemars(range(min = 0, max = 10_000))]
    pub limit: Option<i32>,

    /// How long a pending dead letter is kept. Default: 30d.
    #[schemars(length(max = 32), pattern(duration::PATTERN))]
    pub retention: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, JsonSchema, PartialEq)]
pub struct HistorySpec {
    /// How long a delivered event is kept, such as `72h`. It goes sooner if the namespace needs the room.
    #[schemars(length(max = 32), pattern(duration::PATTERN))]
    pub retention: Option<String>,
}
