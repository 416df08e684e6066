//! Dead letters, across triggers.

use maud::html;

use crate::console::views::layout::{Frame, page};
use crate::console::views::{filters, letters, offers};
use crate::console::visit::{Handled, Visit};

pub async fn show(visit: &Visit) -> Handled {
    let scope = visit.scope()?;
    let namespace = scope.namespace().unwrap_or_default();
    let list = async {
        let fields = html! {
            (filters::namespace(visit).await)
            (filters::text(visit, "trigger", "Trigger", ""))
        };
        letters::list(visit, &scope, None, fields).await
    };
    let look_for_operator = async {
        let triggers = visit.console.triggers.list(&scope).await.items;
        if let Some(served) = triggers.iter().find(|trigger| trigger.status.observed_generation > 0) {
            visit.look_for_operator(served.place()).await;
        }
    };
    let (list, ()) = tokio::join!(list, look_for_operator);
    let commands = [
        ("List", "kubectl get fd -o wide"),
        ("Replay all", "hookyard replay --all"),
        ("Discard all", "hookyard discard --all"),
    ];
    let content = html! {
        header #heading.heading {
            h1 { "Dead letters" }
        }
        section #list.panel.flush { (list) }
        ({
            offers::commands(
                &[],
                &commands
                    .map(|(label, words)| (
                        label,
                        visit.command(words).within(namespace),
                    )),
            )
        })
    };
    Ok(page(visit, Frame { title: "Dead letters", namespace, is_live: true }, content))
}
