//! The event that a trigger makes of objects that are given to `hookyard render`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use kube::core::SelectorExt;
use serde_json::Value;

use super::output;
use crate::alert;
use crate::api::Operation;
use crate::event::Event;
use crate::filter::ObjectVariables;
use crate::go::yaml::Document;
use crate::source::watched::trial;
use crate::store::ObjectState;
use crate::trigger::{AlertRule, Trigger, Watch};
use crate::{clock, manifest};

#[derive(clap::Args)]
#[group(id = "objects")]
pub struct Args {
    /// A watched object, in the place of --data: a file from `kubectl get -o yaml`, or - for standard input
    #[arg(long, conflicts_with = "data", value_name = "FILE")]
    object: Option<PathBuf>,
    /// Its state before, which makes the event an Update
    #[arg(long, requires = "object", value_name = "FILE")]
    old_object: Option<PathBuf>,
}

pub struct Tried {
    /// Or why there is none.
    pub event: Result<Event, String>,
    /// Whether `alert.when` holds, if there is one.
    pub when: Option<bool>,
}

struct Given {
    api_version: String,
    kind: String,
    name: String,
    state: Arc<ObjectState>,
}

fn read(path: &Path) -> anyhow::Result<Given> {
    let in_file = |cause: String| anyhow!("{}: {cause}", path.display());
    let documents = manifest::documents_in(&output::read(path)?).map_err(in_file)?;
    let [Document { value: document, .. }] = &documents[..] else {
        bail!("{} holds {} objects, and must hold one", path.display(), documents.len())
    };
    let seen = trial::from_file(document).map_err(in_file)?;
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let state = seen.state.context("the object has no state")?;
    Ok(Given { api_version: text(&document["apiVersion"]), kind: text(&document["kind"]), name: seen.name, state })
}

impl Args {
    pub fn reads_of_standard_input(&self) -> usize {
        self.object.iter().chain(&self.old_object).filter(|path| path.as_os_str() == "-").count()
    }

    /// `None` if no object is given.
    pub fn try_on(&self, trigger: &Trigger, type_: Option<&str>) -> anyhow::Result<Option<Tried>> {
        let Some(new) = self.object.as_deref().map(read).transpose()? else { return Ok(None) };
        let old = self.old_object.as_deref().map(read).transpose()?;
        ensure!(
            old.as_ref().is_none_or(|old| old.kind == new.kind),
            "--object and --old-object are of different kinds"
        );
        let no_match = |reason: String, when| Ok(Some(Tried { event: Err(reason), when }));
        let of_kind =
            trigger.watches.iter().filter(|watch| watch.api_version == new.api_version && watch.kind == new.kind);
        if of_kind.clone().next().is_none() {
            return no_match(format!("the trigger does not watch {} in {}", new.kind, new.api_version), None);
        }
        let selects =
            |watch: &&Watch| [&new].into_iter().chain(&old).any(|given| watch.selector.matches(&given.state.labels));
        let Some(watch) = of_kind.clone().find(selects) else {
            return no_match("the labelSelector does not select the object".to_owned(), None);
        };
        let (likely, when) = match trigger.alert.rule() {
            Some(rule) => likely_alert(rule, &new, old.as_ref()),
            None => (Ok(watch.event_type(likely_operation(watch, old.is_some()))), None),
        };
        let type_ = match type_.map(str::to_owned).map_or(likely, Ok) {
            Ok(type_) => type_,
            Err(reason) => return no_match(reason, when),
        };
        let old = old.as_ref().unwrap_or(&new);
        let event = trial::event(watch, Some(&type_), "hookyard render", &new.name, &new.state, &old.state);
        Ok(Some(Tried { event: event.ok_or(format!("the object makes no event of type {type_}")), when }))
    }
}

fn likely_operation(watch: &Watch, has_old: bool) -> Operation {
    watch.operations.first().copied().filter(|_| !has_old).unwrap_or(Operation::Update)
}

/// The event's type or why there is none, and whether `when` holds.
fn likely_alert(rule: &AlertRule, new: &Given, old: Option<&Given>) -> (Result<String, String>, Option<bool>) {
    let holds = |given: &Given| rule.when.matches(&ObjectVariables::new(given.state.object.get(), clock::now()));
    let verdict = holds(new);
    let operation = match &verdict {
        Ok(true) => Ok(alert::Operation::Firing),
        Ok(false) if old.is_some_and(|old| holds(old) == Ok(true)) => Ok(alert::Operation::Resolved),
        Ok(false) => Err("there is no alert".to_owned()),
        Err(error) => Err(format!("alert.when failed: {error}")),
    };
    (operation.map(|operation| operation.event_type().to_owned()), Some(verdict == Ok(true)))
}
