//! What a trigger may watch.

use k8s_openapi::api::authorization::v1::{ResourceAttributes, SubjectAccessReviewSpec};
use k8s_openapi::api::core::v1::ServiceAccount;
use kube::Api;

use super::halt::Halt;
use super::hub::Hub;
use super::kind::Kind;
use crate::cluster::{self, ApiError, Scope};
use crate::trigger::Reason;

/// A trigger may watch its own namespace, except for Secrets. For anything else its ServiceAccount must have the right.
pub(super) async fn check(
    hub: &Hub,
    namespace: &str,
    service_account: Option<&str>,
    kind: &Kind,
    scope: &Scope,
) -> Result<(), Halt> {
    let forbidden = |cause: String| Err(Halt::Problem(Reason::Forbidden, cause));
    let what = kind.describe(scope);
    if kind.namespaced && !hub.scopes.iter().any(|own| *own == Scope::All || own == scope) {
        return forbidden(format!("the operator is confined by watchNamespaces, and does not watch {what}"));
    }
    if scope.namespace() == Some(namespace) && !kind.is("", "Secret") {
        return Ok(());
    }
    let Some(account) = service_account else {
        return forbidden(format!(
            "watching {what} needs spec.serviceAccountName: name a ServiceAccount that may list and watch them"
        ));
    };
    for verb in ["list", "watch"] {
        let spec = SubjectAccessReviewSpec {
            user: Some(format!("system:serviceaccount:{namespace}:{account}")),
            groups: Some(vec![
                "system:serviceaccounts".into(),
                format!("system:serviceaccounts:{namespace}"),
                "system:authenticated".into(),
            ]),
            resource_attributes: Some(ResourceAttributes {
                verb: Some(verb.to_owned()),
                group: Some(kind.group.clone()),
                resource: Some(kind.plural.clone()),
                namespace: scope.namespace().map(str::to_owned),
                ..ResourceAttributes::default()
            }),
            ..SubjectAccessReviewSpec::default()
        };
        if !cluster::is_allowed(&hub.client, spec).await.map_err(Halt::Undecided)? {
            return forbidden(format!(
                "ServiceAccount {account} may not {verb} {what}: bind it a role with list and watch"
            ));
        }
    }
    // Bindings outlive their ServiceAccount, and a review goes by them alone.
    let accounts = Api::<ServiceAccount>::namespaced(hub.client.clone(), namespace);
    match cluster::call(accounts.get_metadata_opt(account)).await {
        Ok(Some(found)) if found.metadata.deletion_timestamp.is_none() => Ok(()),
        Ok(_) => forbidden(format!("ServiceAccount {account} does not exist")),
        // Roles that were written by hand may lack the right.
        Err(error @ ApiError { code: Some(403), .. }) => {
            crate::warn_calmly!(%error, "cannot see whether a trigger's ServiceAccount still exists");
            Ok(())
        }
        Err(error) => Err(Halt::Undecided(error)),
    }
}
