//! The fields above a list. Their values are in the URL.

use std::collections::BTreeSet;

use maud::{Markup, html};

use crate::cluster::Scope;
use crate::console::remote::rights::Right;
use crate::console::visit::Visit;

/// `kept` are parameters that have no field.
pub fn bar(visit: &Visit, kept: &[&str], fields: Markup) -> Markup {
    html! {
        form #filters.filters role="search" action=(visit.link(&visit.path, &[])) {
            @for name in kept {
                input type="hidden" name=(name) value=(visit.query.get(name));
            }
            (fields)
            button.unseen tabindex="-1" { "Filter" }
        }
    }
}

pub fn text(visit: &Visit, name: &str, label: &str, example: &str) -> Markup {
    html! {
        label.(name) {
            span { (label) }
            input
                type="search"
                name=(name)
                value=(visit.query.get(name))
                placeholder=(example)
                autocomplete="off"
                spellcheck="false";
        }
    }
}

/// Each choice is a value and its words.
pub fn choice(visit: &Visit, name: &str, label: &str, choices: &[(&str, &str)]) -> Markup {
    html! {
        label {
            span { (label) }
            select name=(name) {
                @for (value, words) in choices {
                    option value=(value) selected[visit.query.get(name) == *value] { (words) }
                }
            }
        }
    }
}

pub fn type_time_and_id(visit: &Visit) -> Markup {
    html! {
        (text(visit, "type", "Event type", "order.*"))
        (text(visit, "id", "Event or delivery id", ""))
        (text(visit, "since", "Since", "2h"))
        (text(visit, "until", "Until", "10m"))
    }
}

pub fn is_narrowed(visit: &Visit) -> bool {
    ["result", "reason", "type", "id", "since", "until", "trigger", "q"]
        .iter()
        .any(|name| visit.query.given(name).is_some())
}

pub fn nothing_matches(visit: &Visit) -> Markup {
    let wide = visit.link(&visit.path, &[("ns", visit.query.get("ns")), ("tab", visit.query.get("tab"))]);
    super::parts::empty(
        "Nothing matches",
        html! {
            p {
                a.button href=(wide) { "Clear the filters" }
            }
        },
    )
}

/// Those who may not list across the cluster type theirs.
pub async fn namespace(visit: &Visit) -> Markup {
    let (console, current) = (&visit.console, visit.query.get("ns"));
    if !console.rights.has(Right::ListTriggers, "", "").await {
        return html! {
            label {
                span { "Namespace" }
                input name="ns" value=(current) autocomplete="off" spellcheck="false";
            }
        };
    }
    let all = console.triggers.list(&Scope::All).await.items;
    let names =
        BTreeSet::from_iter(all.iter().map(|trigger| trigger.place()).chain([current]).filter(|name| !name.is_empty()));
    let choices =
        Vec::from_iter([("", "All namespaces")].into_iter().chain(names.into_iter().map(|name| (name, name))));
    choice(visit, "ns", "Namespace", &choices)
}
