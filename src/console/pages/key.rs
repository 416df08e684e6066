//! A trigger's signing key. Its Secret is read for this page alone, which takes a press of a button.

use http::StatusCode;
use k8s_openapi::api::core::v1::Secret;
use maud::html;

use crate::api::SIGNING_KEY;
use crate::cluster;
use crate::console::remote::objects::Trigger;
use crate::console::remote::rights::Right;
use crate::console::views::layout::{Frame, page};
use crate::console::views::offers::{Look, Offer, Target};
use crate::console::views::parts::{code, crumbs};
use crate::console::visit::{Failure, Handled, Visit};

fn command(visit: &Visit, trigger: &Trigger, secret: &str) -> String {
    let command = match trigger.status.signing {
        Some(_) => visit.command("kubectl get wht").arg(trigger.name()).flag("-o", "jsonpath={.status.signing}"),
        None => visit
            .command("kubectl get secret")
            .arg(secret)
            .flag("-o", "go-template={{.data.SIGNING_SECRET | base64decode}}"),
    };
    command.within(trigger.place())
}

/// `None` if the trigger does not sign.
pub async fn offer(visit: &Visit, trigger: &Trigger) -> Option<Offer> {
    let secret = trigger.status.signing_secret_name.as_ref()?;
    let is_public = trigger.status.signing.is_some();
    Some(Offer {
        label: "Show key",
        target: Target::Post(visit.link(&format!("{}/key", trigger.path()), &[])),
        command: command(visit, trigger, secret),
        refusal: if is_public { None } else { visit.refusal(Right::ReadSecret, trigger.place(), secret).await },
        look: Look::Plain,
    })
}

pub async fn show(visit: &Visit, namespace: &str, name: &str) -> Handled {
    let trigger = visit.trigger(namespace, name).await?;
    let no_key = || Failure::new(StatusCode::NOT_FOUND, "This trigger has no signing key.");
    let secret = trigger.status.signing_secret_name.as_ref().ok_or_else(no_key)?;
    let key = match &trigger.status.signing {
        Some(signing) => html! {
            p { "Receivers verify with these two, and neither is secret." }
            h2 { "Public key" }
            (code("key", &signing.public_key, "the public key"))
            h2 { "Endpoint id" }
            (code("endpoint", &signing.endpoint_id, "the endpoint id"))
        },
        None => {
            visit.require(Right::ReadSecret, namespace, secret).await?;
            let api = kube::Api::<Secret>::namespaced(visit.console.connection.client().await, namespace);
            let key = cluster::call(api.get(secret))
                .await?
                .data
                .unwrap_or_default()
                .remove(SIGNING_KEY)
                .ok_or_else(no_key)?;
            html! {
                p { "Give it to the receiver's Standard Webhooks library. Whoever has it can sign as this trigger." }
                (code("key", String::from_utf8_lossy(&key.0).trim_end(), "the key"))
            }
        }
    };
    let content = html! {
        (crumbs(visit, namespace, Some(name)))
        section.panel.sheet {
            h1 { "The signing key of " (name) }
            (key)
            h2 { "The same from a terminal" }
            (code("command", &command(visit, &trigger, secret), "the command"))
            .buttons {
                a.button href=(visit.link(&trigger.path(), &[])) { "Hide it" }
            }
        }
    };
    Ok(page(visit, Frame { title: "Signing key", namespace, is_live: false }, content))
}
