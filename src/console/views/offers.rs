//! The actions that a page offers.

use maud::{Markup, html};

use super::parts::code;

pub struct Offer {
    pub label: &'static str,
    pub target: Target,
    /// What does the same from a terminal.
    pub command: String,
    /// Why it is disabled.
    pub refusal: Option<String>,
    pub look: Look,
}

pub enum Target {
    Link(String),
    Post(String),
}

#[derive(Clone, Copy)]
pub enum Look {
    Primary,
    Plain,
    Danger,
}

impl Look {
    pub fn class(self) -> &'static str {
        match self {
            Self::Primary => "primary",
            Self::Plain => "plain",
            Self::Danger => "danger",
        }
    }
}

pub fn buttons(offers: &[Offer]) -> Markup {
    html! {
        .offers {
            .buttons {
                @for Offer { label, target, command, refusal, look } in offers {
                    @match (refusal, target) {
                        (Some(reason), _) => button type="button" disabled title=(reason) aria-describedby="refusals" {
                            (label)
                        },
                        (None, Target::Link(link)) => a.button.(look.class()) href=(link) title=(command) { (label) },
                        (None, Target::Post(link)) => form method="post" action=(link) {
                            button.(look.class()) title=(command) { (label) }
                        },
                    }
                }
            }
            (refusals(offers.iter().filter_map(|offer| offer.refusal.as_deref())))
        }
    }
}

pub fn refusals<'a>(reasons: impl Iterator<Item = &'a str>) -> Markup {
    let reasons = Vec::from_iter(std::collections::BTreeSet::from_iter(reasons));
    html! {
        @if !reasons.is_empty() {
            p #refusals.hint { (reasons.join(" ")) }
        }
    }
}

/// `reading` are further commands, each with what it is for.
pub fn commands(offers: &[Offer], reading: &[(&str, String)]) -> Markup {
    let all = reading
        .iter()
        .map(|(label, command)| (*label, command))
        .chain(offers.iter().map(|offer| (offer.label, &offer.command)));
    html! {
        details #commands.panel {
            summary { "The same from a terminal" }
            dl.facts {
                @for (at, (label, command)) in all.enumerate() {
                    dt { (label) }
                    dd { ({
                        code(
                            &format!("command-{at}"),
                            command,
                            &format!("the command for {label}"),
                        )
                    }) }
                }
            }
        }
    }
}
