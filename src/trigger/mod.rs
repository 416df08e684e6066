//! A trigger, validated once into the form that the rest of the program uses. Nothing here talks to Kubernetes.

mod alert;
pub mod credentials;
mod cron_line;
mod filter_state;
pub mod oauth2;
mod once;
pub mod pattern;
mod policy;
pub mod prepared;
mod problem;
mod request;
mod response;
mod schedule;
mod selector;
pub mod warning;
mod watch;

use kube::ResourceExt;

pub use alert::{AlertRule, AlertState};
pub use filter_state::FilterState;
pub use once::{OnceKey, OncePer};
pub use policy::{DeadLetterPolicy, Policy, Retries};
pub use problem::{Problem, Reason};
pub use request::RequestTemplate;
pub use response::ResponseRules;
pub use schedule::Schedule;
pub use watch::Watch;

use self::oauth2::OAuth2;
use self::problem::keep;
use crate::alert::Operation;
use crate::api::{SecretRef, SigningAlgorithm, WebhookTrigger};

/// A part that is not valid is left out and named in `problems`. The sources that are valid still collect events.
#[derive(Debug)]
pub struct Trigger {
    pub namespace: String,
    pub name: String,
    pub uid: String,
    pub generation: i64,
    pub event_types: Vec<String>,
    pub watches: Vec<Watch>,
    pub alert: AlertState,
    pub schedules: Vec<Schedule>,
    pub service_account: Option<String>,
    pub filter: FilterState,
    pub once_per: Option<Box<OncePer>>,
    pub request: Option<RequestTemplate>,
    pub response: ResponseRules,
    pub oauth2: Option<Box<OAuth2>>,
    pub secret_names: SecretNames,
    pub signing_algorithm: SigningAlgorithm,
    pub policy: Policy,
    pub problems: Vec<Problem>,
}

#[derive(Debug)]
pub struct SecretNames {
    pub referenced: Vec<String>,
    pub signing: Signing,
    pub ca: Option<String>,
    pub client: Option<String>,
    pub oauth2: Option<String>,
}

#[derive(Debug, PartialEq)]
pub enum Signing {
    Disabled,
    Generated(String),
    Own(String),
}

impl Signing {
    pub fn secret_name(&self) -> Option<&String> {
        match self {
            Self::Disabled => None,
            Self::Generated(name) | Self::Own(name) => Some(name),
        }
    }
}

impl SecretNames {
    pub fn includes(&self, name: &str) -> bool {
        self.referenced
            .iter()
            .chain(self.signing.secret_name())
            .chain(&self.ca)
            .chain(&self.client)
            .chain(&self.oauth2)
            .any(|own| own == name)
    }
}

impl Trigger {
    pub fn validate(object: &WebhookTrigger) -> Self {
        let spec = &object.spec;
        let mut problems = Vec::new();
        let request = keep(RequestTemplate::parse(spec), &mut problems);
        let filter = FilterState::compile("spec.filter", spec.filter.as_deref(), &mut problems);
        let once_per = spec.once_per.as_ref().map(|once| Box::new(OncePer::parse(once, &mut problems)));
        let schedules = spec.schedules.iter().flatten().enumerate();
        let schedules =
            schedules.filter_map(|(index, schedule)| keep(Schedule::parse(index, schedule), &mut problems)).collect();
        let alert = match &spec.alert {
            Some(alert) => keep(AlertRule::parse(alert), &mut problems).map_or(AlertState::Broken, AlertState::Valid),
            None => AlertState::Absent,
        };
        let watches = spec.resources.iter().flatten().enumerate();
        let watches = watches
            .filter_map(|(index, resource)| keep(Watch::parse(index, resource, alert.is_set()), &mut problems))
            .collect();
        let response = spec.response.as_ref().and_then(|rules| keep(ResponseRules::parse(rules), &mut problems));
        let oauth2 = spec.oauth2.as_ref().and_then(|oauth2| keep(OAuth2::parse(oauth2), &mut problems));
        let policy = keep(Policy::parse(spec), &mut problems).unwrap_or_default();

        let name = |reference: &Option<SecretRef>| reference.as_ref().map(|reference| reference.name.clone());
        let (signing, tls) = (spec.signing.clone().unwrap_or_default(), spec.tls.clone().unwrap_or_default());
        let secret_names = SecretNames {
            referenced: spec.secret_refs.iter().flatten().map(|reference| reference.name.clone()).collect(),
            signing: match name(&signing.secret_ref) {
                _ if signing.disabled == Some(true) => Signing::Disabled,
                Some(own) => Signing::Own(own),
                None => Signing::Generated(format!("{}-signing", object.name_any())),
            },
            ca: name(&tls.ca_secret_ref),
            client: name(&tls.client_secret_ref),
            oauth2: spec.oauth2.as_ref().map(|oauth2| oauth2.secret_ref.name.clone()),
        };
        Self {
            namespace: object.namespace().unwrap_or_else(|| "default".to_owned()),
            name: object.name_any(),
            uid: object.uid().unwrap_or_default(),
            generation: object.metadata.generation.unwrap_or(0),
            event_types: spec.event_types.clone().unwrap_or_default(),
            watches,
            alert,
            schedules,
            service_account: spec.service_account_name.clone(),
            filter,
            once_per,
            request,
            response: response.unwrap_or_default(),
            oauth2: oauth2.map(Box::new),
            secret_names,
            signing_algorithm: signing.algorithm.unwrap_or_default(),
            policy,
            problems,
        }
    }

    /// Whether one of its sources could make an event of this type.
    pub fn takes_type(&self, type_: &str) -> bool {
        match type_ {
            _ if let Some(operation) = Operation::of_type(type_) => {
                self.alert.rule().is_some_and(|rule| rule.send_resolved || operation == Operation::Firing)
            }
            _ if type_.starts_with("k8s.") => self
                .watches
                .iter()
                .any(|watch| watch.operations.iter().any(|operation| watch.event_type(*operation) == type_)),
            _ if type_.starts_with("hookyard.") => self.schedules.iter().any(|schedule| schedule.event_type() == type_),
            _ => self.event_types.iter().any(|pattern| pattern::matches(pattern, type_)),
        }
    }

    /// A type that the trigger takes, for trying it out.
    pub fn example_type(&self) -> String {
        let posted = self.event_types.first().map(|pattern| pattern.replace('*', "example"));
        let watched = || self.watches.first().and_then(|watch| Some(watch.event_type(*watch.operations.first()?)));
        let alert = self.alert.is_set().then(|| Operation::Firing.event_type().to_owned());
        posted
            .or(alert)
            .or_else(watched)
            .or_else(|| self.schedules.first().map(Schedule::event_type))
            .unwrap_or_default()
    }
}
