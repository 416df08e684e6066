//! The editor, as it is shown.

use maud::{Markup, html};

use super::editor_fields::fields;
use crate::console::rules::draft::{Draft, Outcome, Recent};
use crate::console::rules::health::sentence;
use crate::console::rules::manifest::{self, Change};
use crate::console::rules::preview::example_data;
use crate::console::rules::summary::text;
use crate::console::views::layout::{Frame, page};
use crate::console::views::offers::refusals;
use crate::console::views::parts::{code, crumbs, time};
use crate::console::views::preview;
use crate::console::visit::{Reply, Visit};

fn command(visit: &Visit, draft: &Draft) -> String {
    if draft.is_new() {
        return visit.command("kubectl create -f trigger.yaml").within(draft.namespace());
    }
    let patch = serde_json::json!({"spec": manifest::patch(&draft.original["spec"], &draft.manifest["spec"])});
    visit
        .command("kubectl patch wht --type merge")
        .arg(draft.name())
        .flag("-p", &patch.to_string())
        .within(draft.namespace())
}

fn differences(changes: &[Change]) -> Markup {
    html! {
        @for Change { old, new, .. } in changes {
            .difference {
                @if !old.is_empty() {
                    del { (old) }
                }
                @if !new.is_empty() {
                    ins { (new) }
                }
            }
        }
    }
}

fn outcome(visit: &Visit, draft: &Draft) -> Markup {
    html! {
        @match &draft.outcome {
            Outcome::Untried => {}
            Outcome::Refused(cause) => p.notice.bad {
                strong { "Nothing was changed. " }
                (sentence(cause))
            },
            Outcome::Overtaken(theirs) => .notice.warn {
                p {
                    strong { "Someone else has edited this trigger, so nothing was changed." }
                    " These are their changes. The form now has their version, with your edits on top: look it over, and try again."
                }
                (differences(theirs))
            },
            Outcome::Passed => .notice.good {
                @let changes = manifest::changes(
                    &draft.original["spec"],
                    &draft.manifest["spec"],
                );
                p {
                    strong { "The dry run has passed." }
                    @if changes.is_empty() { " It changes nothing." } @else { " This is what changes." }
                }
                (differences(&changes))
                (code("command", &command(visit, draft), "the command"))
                .buttons {
                    button.primary name="step" value="apply" autofocus { "Apply" }
                }
            },
        }
    }
}

pub fn render(visit: &Visit, draft: &Draft) -> Reply {
    let title = if draft.is_new() { "New trigger".to_owned() } else { format!("Edit {}", draft.name()) };
    let namespace = text(&draft.original["metadata"]["namespace"]);
    let content = html! {
        (crumbs(visit, namespace, (!draft.is_new()).then(|| draft.name())))
        form #editor method="post" {
            input type="hidden" name="original" value=(draft.original);
            input type="hidden" name="uid" value=(draft.uid);
            input type="hidden" name="manager" value=(draft.manager);
            header #heading.heading.stuck {
                h1 { (title) }
                .offers {
                    .buttons {
                        button type="button" data-copy="yaml" { "Copy as YAML" }
                        button
                            .primary
                            name="step"
                            value="check"
                            disabled[draft.refusal.is_some()]
                            title=[&draft.refusal]
                        { "Dry run" }
                    }
                    (refusals(draft.refusal.as_deref().into_iter()))
                }
            }
            @if !draft.manager.is_empty() {
                p #manager.notice.warn {
                    strong { (draft.manager) " manages this trigger" }
                    ", and may undo what you apply here. Copy it as YAML, and change it where "
                    (draft.manager)
                    " gets it from."
                }
            }
            #outcome role="status" { (outcome(visit, draft)) }
            #sides.columns {
                (fields(draft))
                .stack {
                    section #sample.panel {
                        h2 { "A sample event" }
                        @if !draft.recent.is_empty() {
                            .chips {
                                @for Recent { delivery_id, event_type, time: when } in &draft.recent {
                                    button.chip name="step" value={ "sample " (delivery_id) } title="Use this event" {
                                        (event_type)
                                        " "
                                        span.dim { (time(when)) }
                                    }
                                }
                            }
                        }
                        #sample-note {
                            @if let Some(note) = &draft.sample_note {
                                p.notice.warn { (note) }
                            }
                        }
                        #sample-fields {
                            ({
                                preview::sample_fields(
                                    &draft.sample,
                                    &draft.preview,
                                    &example_data(&draft.manifest["spec"]),
                                )
                            })
                        }
                    }
                    (preview::request(&draft.preview))
                    details #manifest.panel {
                        summary { "The manifest, with the fields that the form lacks" }
                        ({
                            code(
                                "yaml",
                                &manifest::yaml(&draft.manifest),
                                "the manifest",
                            )
                        })
                    }
                }
            }
        }
    };
    page(visit, Frame { title: &title, namespace, is_live: false }, content)
}
