//! Actions on a trigger.

use super::launch::{back, start};
use crate::api::{self, ResendScope};
use crate::client::request;
use crate::console::jobs::{Job, Proposal, Step, Work};
use crate::console::remote::objects::Trigger;
use crate::console::remote::rights::Right;
use crate::console::rules::manifest;
use crate::console::views::offers::{Look, Offer, Target};
use crate::console::views::parts::counted;
use crate::console::visit::{Handled, Visit};

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    Suspend,
    Resume,
    Retry,
    /// Of the delivery that the parameter `delivery` names.
    Resend,
    Rotate,
    Delete,
}

impl Action {
    pub fn named(name: &str) -> Option<Self> {
        let all = [Self::Suspend, Self::Resume, Self::Retry, Self::Resend, Self::Rotate, Self::Delete];
        all.into_iter().find(|action| action.words().0 == name)
    }

    /// Its part of the path, and its label.
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Suspend => ("suspend", "Suspend"),
            Self::Resume => ("resume", "Resume"),
            Self::Retry => ("retry", "Retry now"),
            Self::Resend => ("resend", "Resend"),
            Self::Rotate => ("rotate", "Rotate key"),
            Self::Delete => ("delete", "Delete"),
        }
    }

    fn right(self) -> Right {
        if self == Self::Delete { Right::DeleteTrigger } else { Right::EditTrigger }
    }

    fn command(self, visit: &Visit, trigger: &Trigger, delivery: &str) -> String {
        let start = |words| visit.command(words).arg(trigger.name());
        let command = match self {
            Self::Suspend => start("kubectl patch wht --type merge").flag("-p", r#"{"spec":{"suspend":true}}"#),
            Self::Resume => start("kubectl patch wht --type merge").flag("-p", r#"{"spec":{"suspend":null}}"#),
            Self::Retry => start("hookyard retry"),
            Self::Resend => start("hookyard resend").flag("--event", delivery),
            Self::Rotate => start("hookyard rotate-secret"),
            Self::Delete => start("kubectl delete wht"),
        };
        command.within(trigger.place())
    }

    pub async fn offer(self, visit: &Visit, trigger: &Trigger, delivery: &str) -> Offer {
        let (path, label) = self.words();
        Offer {
            label,
            target: Target::Post(
                visit
                    .link(&format!("{}/{path}", trigger.path()), &[("delivery", delivery), ("back", &visit.here(&[]))]),
            ),
            command: self.command(visit, trigger, delivery),
            refusal: visit.refusal(self.right(), trigger.place(), trigger.name()).await,
            look: if self == Self::Delete { Look::Danger } else { Look::Plain },
        }
    }
}

pub async fn take(visit: &Visit, namespace: &str, name: &str, action: Action) -> Handled {
    visit.require(action.right(), namespace, name).await?;
    let (trigger, delivery, back) = (visit.trigger(namespace, name).await?, visit.query.get("delivery"), back(visit));
    let request = |name, value| Work::Request { name, value, also: Vec::new() };
    let work = match action {
        Action::Suspend | Action::Resume => Work::SetSuspended(action == Action::Suspend),
        Action::Retry => request(api::RETRY_NOW, request::new_value()),
        Action::Rotate => request(api::ROTATE_SECRET, request::new_value()),
        Action::Delete => Work::Delete { uid: trigger.metadata.uid.clone() },
        Action::Resend => {
            let scope = ResendScope {
                id: Some(request::new_value().into()),
                event_id: Some(delivery.to_owned()),
                ..ResendScope::default()
            };
            request(api::RESEND, serde_json::json!(scope).to_string())
        }
    };
    let then = if action == Action::Delete { visit.link("triggers", &[("ns", namespace)]) } else { back.clone() };
    let propose = |explanation| Proposal {
        explanation,
        is_destructive: action == Action::Delete,
        back: back.clone(),
        then: then.clone(),
        ..Proposal::default()
    };
    let job = Job {
        title: match action {
            Action::Retry => format!("Retry what {name} has waiting"),
            Action::Resend => format!("Resend through {name}"),
            Action::Rotate => format!("Rotate the key of {name}"),
            _ => format!("{} {name}", action.words().1),
        },
        command: action.command(visit, &trigger, delivery),
        proposal: warning(action, &trigger).map(propose),
        steps: [Step { namespace: namespace.to_owned(), name: name.to_owned(), work }].into(),
        ..Job::default()
    };
    Ok(start(visit, job, &then))
}

/// What the user must know first, if anything.
fn warning(action: Action, trigger: &Trigger) -> Option<String> {
    let undone = manifest::manager(trigger)
        .map(|tool| format!("{tool} manages this trigger, and may undo this at its next sync."));
    match action {
        Action::Rotate => {
            Some("The old key also signs for 24 hours. Give your receivers the new one within that time.".to_owned())
        }
        Action::Delete => Some(format!(
            "Its log, its history and a generated key go with it. Its dead letters stay, and what it has waiting becomes more of those: now {}. {}",
            counted(trigger.counts().pending, "event"),
            undone.unwrap_or_default(),
        )),
        Action::Suspend | Action::Resume => undone,
        Action::Retry | Action::Resend => None,
    }
}
