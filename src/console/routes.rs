//! The console's routes. Each makes its own calls, and none passes a path on to the cluster.

use http::StatusCode;

use super::visit::{Failure, Handled, Reply, Visit};
use super::{actions, pages};

/// The parts of the path, if each could be a name or an id. So they are safe in a call's path, and in a link.
fn segments(visit: &Visit) -> Result<Vec<&str>, Failure> {
    let is_name = |part: &&str| {
        !part.starts_with('.')
            && part.len() <= 253
            && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
    };
    let segments = Vec::from_iter(visit.path.split('/').filter(|part| !part.is_empty()));
    if segments.iter().all(is_name) { Ok(segments) } else { Err(no_page()) }
}

fn no_page() -> Failure {
    Failure::new(StatusCode::NOT_FOUND, "There is no such page.")
}

/// None of these changes anything.
pub async fn get(visit: &Visit) -> Handled {
    match segments(visit)?[..] {
        [] => {
            let scope = visit.console.first_scope().await;
            Ok(Reply::Redirect(visit.link("triggers", &[("ns", scope.namespace().unwrap_or_default())])))
        }
        ["triggers"] => pages::triggers::show(visit).await,
        ["new"] => pages::editor::open(visit, None).await,
        ["triggers", namespace, name] => pages::trigger::show(visit, namespace, name).await,
        ["triggers", namespace, name, "edit"] => {
            pages::editor::open(visit, Some(&visit.fresh_trigger(namespace, name).await?)).await
        }
        ["triggers", namespace, name, "test"] => pages::test::show(visit, namespace, name).await,
        ["triggers", namespace, name, "key"] => {
            Ok(Reply::Redirect(visit.link(&format!("triggers/{namespace}/{name}"), &[])))
        }
        ["deliveries", namespace, trigger, id] => pages::delivery::show(visit, namespace, trigger, id).await,
        ["dead-letters"] => pages::dead_letters::show(visit).await,
        ["jobs", id] => pages::proposal::show(visit, id),
        _ => Err(no_page()),
    }
}

pub async fn post(visit: &Visit) -> Handled {
    match segments(visit)?[..] {
        ["new"] | ["triggers", _, _, "edit"] => pages::editor::submit(visit).await,
        ["triggers", namespace, name, "test"] => pages::test::submit(visit, namespace, name).await,
        ["triggers", namespace, name, "key"] => pages::key::show(visit, namespace, name).await,
        ["triggers", namespace, name, action] => {
            let action = actions::trigger::Action::named(action).ok_or_else(no_page)?;
            actions::trigger::take(visit, namespace, name, action).await
        }
        ["dead-letters"] => actions::letters::take(visit).await,
        ["jobs", id] => actions::confirm(visit, id),
        _ => Err(no_page()),
    }
}
