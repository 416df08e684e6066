//! Finding a kind by discovery.

use kube::Client;

use super::halt::Halt;
use crate::alert::Origin;
use crate::cluster::{self, Scope};
use crate::trigger::{Reason, Watch};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Kind {
    pub api_version: String,
    pub group: String,
    pub kind: String,
    pub plural: String,
    pub namespaced: bool,
}

impl Kind {
    pub(super) async fn discover(client: &Client, watch: &Watch) -> Result<Self, Halt> {
        let Watch { api_version, kind, .. } = watch;
        let unknown = |cause: String| Halt::Problem(Reason::ResourceUnknown, cause);
        let served = match watch.group() {
            "" => cluster::call(client.list_core_api_resources(api_version)).await,
            _ => cluster::call(client.list_api_group_resources(api_version)).await,
        };
        let mut served = match served {
            Ok(list) => list.resources,
            Err(error) if error.code == Some(404) => {
                return Err(unknown(format!(
                    "the cluster does not serve {api_version}: check the spelling, or install its CRD"
                )));
            }
            Err(error) => return Err(Halt::Undecided(error)),
        };
        served.retain(|resource| !resource.name.contains('/'));
        let Some(resource) = served.iter().find(|resource| resource.kind == *kind) else {
            let hint = crate::text::suggest(kind, served.iter().map(|resource| resource.kind.as_str()));
            return Err(unknown(format!("the cluster has no kind {kind} in {api_version}{hint}")));
        };
        if !resource.verbs.iter().any(|verb| verb == "watch") {
            return Err(unknown(format!("{kind} cannot be watched")));
        }
        Ok(Self {
            api_version: api_version.clone(),
            group: watch.group().to_owned(),
            kind: kind.clone(),
            plural: resource.name.clone(),
            namespaced: resource.namespaced,
        })
    }

    pub fn path(&self, scope: &Scope) -> String {
        let root = if self.group.is_empty() { "api" } else { "apis" };
        let namespace = scope.namespace().map(|name| format!("namespaces/{name}/")).unwrap_or_default();
        format!("/{root}/{}/{namespace}{}", self.api_version, self.plural)
    }

    pub fn origin(&self) -> Origin {
        Origin { api_version: self.api_version.clone(), kind: self.kind.clone(), path: self.path(&Scope::All) }
    }

    pub fn is(&self, group: &str, kind: &str) -> bool {
        self.group == group && self.kind == kind
    }

    /// `deployments.apps in namespace web`.
    pub fn describe(&self, scope: &Scope) -> String {
        let place = scope.namespace().map_or("across the cluster".to_owned(), |name| format!("in namespace {name}"));
        format!("{}{}{} {place}", self.plural, if self.group.is_empty() { "" } else { "." }, self.group)
    }
}

/// The mend for a kind that the operator itself may not read.
pub fn operator_lacks_role(kind: &Kind, scope: &Scope) -> String {
    format!(
        "the operator itself may not read {}: an administrator can add {{apiGroups: [{:?}], resources: [{:?}]}} to the \
         chart's value watchKinds, or make a ClusterRole with list and watch on them and the label \
         hookyard.dev/aggregate-to-watcher: \"true\"",
        kind.describe(scope),
        kind.group,
        kind.plural,
    )
}
