//! Replaying and discarding dead letters: one, a selection, or all under a filter.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use http::StatusCode;

use super::launch::{back, start};
use crate::api::{self, BulkScope, Phase, RequestOutcome, WebhookTrigger};
use crate::client::request::{self, Target};
use crate::cluster::Scope;
use crate::console::jobs::{Job, Proposal, Step, Work};
use crate::console::remote::mirror::Freshness;
use crate::console::remote::objects::{Letter, Trigger};
use crate::console::remote::rights::Right;
use crate::console::rules::letter_filter::LetterFilter;
use crate::console::views::offers::{self, Look, Offer};
use crate::console::views::parts::counted;
use crate::console::visit::{Failure, Handled, READ_ONLY, Visit};

const MOST_NAMED: usize = 100;
const COUNTS_AT_ONCE: usize = 16;
const COUNTING_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    Replay,
    Discard,
}

impl Verb {
    fn request(self) -> &'static str {
        if self == Self::Replay { api::REPLAY } else { api::DISCARD }
    }

    fn bulk_request(self) -> &'static str {
        if self == Self::Replay { api::REPLAY_ALL } else { api::DISCARD_ALL }
    }

    fn label(self) -> &'static str {
        if self == Self::Replay { "Replay" } else { "Discard" }
    }

    pub async fn offer(self, visit: &Visit, letter: &Letter) -> Offer {
        let Letter { namespace, name, .. } = letter;
        let params = [
            ("do", self.request()),
            ("ns", namespace),
            ("letter", &format!("{namespace}/{name}")),
            ("back", &visit.here(&[])),
        ];
        Offer {
            label: self.label(),
            target: offers::Target::Post(visit.link("dead-letters", &params)),
            command: self.commands_naming(visit, &[letter]),
            refusal: visit.refusal(Right::EditLetter, namespace, name).await,
            look: if self == Self::Replay { Look::Primary } else { Look::Danger },
        }
    }

    fn commands_naming(self, visit: &Visit, letters: &[&Letter]) -> String {
        let line = |same: &[&Letter]| {
            let command = visit.command("hookyard").arg(self.request());
            same.iter().fold(command, |command, letter| command.arg(&letter.name)).within(&same[0].namespace)
        };
        let named = &letters[..letters.len().min(MOST_NAMED)];
        let mut lines = Vec::from_iter(named.chunk_by(|one, other| one.namespace == other.namespace).map(line));
        if letters.len() > named.len() {
            lines.push(format!("# and {} more", letters.len() - named.len()));
        }
        lines.join("\n")
    }
}

/// What a request is to cover. Each trigger is known by its namespace and name.
#[derive(Default)]
struct Plan {
    steps: Vec<Step>,
    counts: BTreeMap<String, i64>,
}

impl Plan {
    fn add_letter(&mut self, verb: Verb, letter: &Letter) {
        let work = Work::LetterRequest { name: verb.request(), value: request::new_value() };
        self.steps.push(Step { namespace: letter.namespace.clone(), name: letter.name.clone(), work });
        *self.counts.entry(format!("{}/{}", letter.namespace, letter.trigger)).or_default() += 1;
    }
}

pub async fn take(visit: &Visit) -> Handled {
    if visit.console.settings.read_only {
        return Err(Failure::new(StatusCode::FORBIDDEN, READ_ONLY));
    }
    let action = visit.form.given("do").or(visit.query.given("do")).unwrap_or_default();
    let verb = match action.trim_end_matches("-all") {
        api::REPLAY => Verb::Replay,
        api::DISCARD => Verb::Discard,
        _ => return Err(Failure::new(StatusCode::BAD_REQUEST, "Choose to replay or to discard.")),
    };
    let scope = visit.scope()?;
    let listing = visit.console.letters.list(&scope).await;
    if !matches!(listing.freshness, Freshness::Current) {
        return Err(Failure::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "The dead letters cannot all be read now, and so cannot be counted. Try again.",
        ));
    }
    let (mut plan, single) = (Plan::default(), visit.query.given("letter"));
    let command = if action.ends_with("-all") {
        plan_for_filter(visit, verb, &scope, &listing.items, &mut plan).await?
    } else {
        let chosen = HashSet::<&str>::from_iter(visit.form.all("letter").chain(single.as_deref()));
        let is_chosen = |letter: &&Letter| chosen.contains(&*format!("{}/{}", letter.namespace, letter.name));
        let letters = Vec::from_iter(listing.items.iter().map(|letter| &**letter).filter(is_chosen));
        for letter in &letters {
            visit.require(Right::EditLetter, &letter.namespace, &letter.name).await?;
            plan.add_letter(verb, letter);
        }
        verb.commands_naming(visit, &letters)
    };
    let explanation = match verb {
        _ if plan.steps.is_empty() => {
            "No dead letter that you may change is selected, or is pending under this filter."
        }
        Verb::Replay => "Each is sent again with its delivery id, through its trigger as that is now.",
        Verb::Discard => "These are resolved, and are not sent.",
    };
    let (back, title) =
        (back(visit), format!("{} {}", verb.label(), counted(plan.counts.values().sum(), "dead letter")));
    let needs_a_yes = verb == Verb::Discard || single.is_none() || plan.steps.is_empty();
    let proposal = needs_a_yes.then(|| Proposal {
        explanation: explanation.to_owned(),
        counts: plan.counts.into_iter().collect(),
        is_destructive: verb == Verb::Discard,
        back: back.clone(),
        then: back.clone(),
    });
    Ok(start(visit, Job { title, command, proposal, steps: plan.steps.into(), ..Job::default() }, &back))
}

/// Bulk requests where they can say the same, and one for each letter elsewhere. Returns the command.
async fn plan_for_filter(
    visit: &Visit,
    verb: Verb,
    scope: &Scope,
    all: &[Arc<Letter>],
    plan: &mut Plan,
) -> Result<String, Failure> {
    let client = visit.console.connection.client().await;
    let now = request::present(&client).await.map_err(|error| Failure::new(StatusCode::BAD_GATEWAY, error))?;
    let filter =
        LetterFilter::parse(&visit.query, now).map_err(|cause| Failure::new(StatusCode::BAD_REQUEST, cause))?;
    let covered = Vec::from_iter(
        all.iter().map(|letter| &**letter).filter(|letter| letter.phase == Phase::Pending && filter.covers(letter)),
    );
    let mut by_trigger = BTreeMap::<(&str, &str), Vec<&Letter>>::new();
    for letter in &covered {
        by_trigger.entry((&letter.namespace, &letter.trigger)).or_default().push(letter);
    }
    // Both ends are instants, so that what is done after the yes is what was counted.
    let bulk = BulkScope {
        reason: filter.reason,
        since: Some(request::instant(*filter.span.start())),
        until: Some(request::instant(now.min(*filter.span.end()))),
        ..BulkScope::default()
    };
    let (triggers, mut in_bulk) = (visit.console.triggers.list(scope).await.items, Vec::new());
    for trigger in triggers.iter().filter(|trigger| filter.trigger.as_ref().is_none_or(|name| name == trigger.name())) {
        let key = (trigger.place(), trigger.name());
        let has_any = by_trigger.contains_key(&key) || trigger.letters_in_store() > 0;
        if has_any && filter.suits_bulk_request() && may(visit, Right::EditTrigger, key.0, key.1).await {
            in_bulk.push((trigger.clone(), by_trigger.remove(&key).map_or(0, |letters| letters.len() as i64)));
        }
    }
    let counting = in_bulk
        .into_iter()
        .map(|(trigger, shown)| count(client.clone(), trigger, shown, filter.takes_all_pending(), bulk.clone()));
    let counting = Vec::from_iter(counting);
    for counted in futures::stream::iter(counting).buffered(COUNTS_AT_ONCE).collect::<Vec<_>>().await {
        let (trigger, count) = counted?;
        if count > 0 {
            let work = Work::Request { name: verb.bulk_request(), value: value(&bulk), also: Vec::new() };
            plan.steps.push(Step { namespace: trigger.place().to_owned(), name: trigger.name().to_owned(), work });
            plan.counts.insert(format!("{}/{}", trigger.place(), trigger.name()), count);
        }
    }
    for letter in by_trigger.into_values().flatten() {
        if may(visit, Right::EditLetter, &letter.namespace, "").await {
            plan.add_letter(verb, letter);
        }
    }
    if !filter.suits_bulk_request() {
        return Ok(verb.commands_naming(visit, &covered));
    }
    let command = visit.command("hookyard").arg(verb.request()).arg("--all");
    let flags = ["trigger", "reason", "since", "until"].into_iter();
    let command = flags.fold(command, |command, name| command.flag(&format!("--{name}"), visit.query.get(name).trim()));
    Ok(command.within(scope.namespace().unwrap_or_default()))
}

/// One question answers for most users, however many namespaces there are.
async fn may(visit: &Visit, right: Right, namespace: &str, name: &str) -> bool {
    visit.console.rights.has(right, "", "").await || visit.console.rights.has(right, namespace, name).await
}

fn value(scope: &BulkScope) -> String {
    serde_json::json!(BulkScope { id: Some(request::new_value().into()), ..scope.clone() }).to_string()
}

/// Only the operator can tell which of the letters in the store a filter covers.
async fn count(
    client: kube::Client,
    trigger: Arc<Trigger>,
    shown: i64,
    takes_all: bool,
    scope: BulkScope,
) -> Result<(Arc<Trigger>, i64), Failure> {
    let in_store = trigger.letters_in_store();
    if takes_all || in_store == 0 {
        return Ok((trigger, shown + in_store));
    }
    let (target, value) = (
        Target::new::<WebhookTrigger>(&client, trigger.place(), trigger.name()),
        value(&BulkScope { dry_run: true, ..scope }),
    );
    let status = target.request(api::DISCARD_ALL, &value, &[], COUNTING_PATIENCE, &|_| {}).await.status;
    match status.count.filter(|_| status.outcome == RequestOutcome::Succeeded) {
        Some(count) => Ok((trigger, count)),
        None => Err(Failure::new(
            StatusCode::BAD_GATEWAY,
            format!("The dead letters of {} cannot be counted: {}", trigger.name(), status.message),
        )),
    }
}
