//! The editor's fields, each with its errors.

use maud::{Markup, html};

use crate::console::rules::draft::{Draft, field_of};
use crate::console::rules::form::{HEADERS, RESOURCES, Rows, SCHEDULES};
use crate::console::views::preview;

impl Draft {
    fn field(&self, name: &str, label: &str, hint: &str, control: impl FnOnce(Option<&str>) -> Markup) -> Markup {
        let errors = self.errors(name);
        html! {
            .field {
                label for=(name) { (label) }
                (control((!errors.is_empty()).then_some("true")))
                div id={ (name) "-notes" } {
                    @for error in &errors {
                        ({
                            preview::error(
                                name,
                                self.value(name),
                                error.split_once(": ").map_or(error, |(_, cause)| cause),
                            )
                        })
                    }
                    @if !hint.is_empty() {
                        p.hint { (hint) }
                    }
                }
            }
        }
    }

    fn line(&self, name: &str, label: &str, example: &str, hint: &str) -> Markup {
        self.field(name, label, hint, |invalid| {
            html! {
                input
                    id=(name)
                    name=(name)
                    value=(self.value(name))
                    placeholder=(example)
                    aria-invalid=[invalid]
                    aria-describedby={ (name) "-notes" }
                    autocomplete="off"
                    spellcheck="false";
            }
        })
    }

    fn lines(&self, name: &str, label: &str, example: &str, hint: &str, rows: usize) -> Markup {
        // A browser drops the first line break in one.
        self.field(name, label, hint, |invalid| {
            html! {
                textarea
                    id=(name)
                    name=(name)
                    rows=(rows)
                    placeholder=(example)
                    aria-invalid=[invalid]
                    aria-describedby={ (name) "-notes" }
                    spellcheck="false"
                { "\n" (self.value(name)) }
            }
        })
    }

    /// The first choice is the default, and leaves the field out.
    fn choice(&self, name: &str, label: &str, choices: &[&str]) -> Markup {
        self.field(name, label, "", |_| {
            html! {
                select id=(name) name=(name) {
                    @for (at, choice) in choices.iter().enumerate() {
                        @let is_chosen = self.value(name) == *choice;
                        option value=(if at == 0 && !is_chosen { "" } else { choice }) selected[is_chosen] { (choice) }
                    }
                }
            }
        })
    }

    /// There is always a blank row at the end. Emptying a row removes it.
    fn rows(&self, rows: Rows, legend: &str, examples: &[&str]) -> Markup {
        html! {
            fieldset.field {
                legend { (legend) }
                @for at in 0..=self.form.count(rows) {
                    .row id={ (rows.name) "-" (at) } {
                        @for (column, example) in rows.columns.iter().zip(examples) {
                            @let name = rows.field(at, column);
                            input
                                name=(name)
                                value=(self.form.get(&name))
                                placeholder=(example)
                                aria-label={ (legend) ", row " (at + 1) ", " (column) }
                                autocomplete="off"
                                spellcheck="false";
                        }
                    }
                }
                div id={ (rows.name) "-notes" } {
                    @for error in self.errors(rows.name) {
                        .error {
                            p { (error) }
                        }
                    }
                }
            }
        }
    }
}

pub fn fields(draft: &Draft) -> Markup {
    let has_backoff = draft.manifest["spec"]["retry"]["backoff"].is_object();
    let retries = if has_backoff {
        "Its backoff stays, unless you write waits here."
    } else {
        "The wait before each retry, or none."
    };
    html! {
        section.panel {
            @if draft.is_new() {
                .row { (draft.line("name", "Name", "orders", "")) (draft.line("namespace", "Namespace", "", "")) }
            }
            (draft.line("description", "Description", "", ""))
            h2 { "Which events" }
            ({
                draft
                    .line(
                        "eventTypes",
                        "Posted event types",
                        "order.*, invoice.paid",
                        "",
                    )
            })
            ({
                draft
                    .rows(
                        RESOURCES,
                        "Watched objects",
                        &["apps/v1", "Deployment", "Labels"],
                    )
            })
            (draft.rows(SCHEDULES, "Schedules", &["Name", "0 3 * * *", "Time zone"]))
            ({
                draft
                    .lines(
                        "filter",
                        "Filter",
                        "data.total > 100",
                        "CEL. Only events for which it is true are sent.",
                        2,
                    )
            })
            h2 { "Which request" }
            .row.request {
                ({
                    draft
                        .choice(
                            "method",
                            "Method",
                            &["POST", "PUT", "PATCH", "DELETE", "GET", "HEAD", "OPTIONS"],
                        )
                })
                (draft.line("url", "URL", "https://example.com/hooks/{{ .id }}", ""))
            }
            .row {
                (draft.line("contentType", "Content type", "application/json", ""))
                (draft.line("secretRefs", "Secrets that it may use", "", ""))
            }
            (draft.rows(HEADERS, "Headers", &["Name", "Value"]))
            ({
                draft
                    .lines(
                        "payloadTemplate",
                        "Template",
                        r#"{"text": "Order {{ .id }} is paid"}"#,
                        "With none, the event's data is sent as it came.",
                        7,
                    )
            })
            label.checkbox {
                input
                    type="checkbox"
                    name="interpolateStrings"
                    checked[!draft.form.get("interpolateStrings").is_empty()];
                span {
                    code { "interpolateStrings" }
                    r#": a string such as "{{ .count }}" becomes the value itself"#
                }
            }
            h2 { "When it fails" }
            ({
                draft
                    .line(
                        "retries",
                        "Retries",
                        "1s, 5s, 30s, 2m, 10m, 30m, 2h, 6h",
                        retries,
                    )
            })
            .row {
                ({
                    draft
                        .choice(
                            "onClientError",
                            "When the receiver refuses",
                            &["DeadLetter", "Retry", "Drop"],
                        )
                })
                (draft.line("history", "Keep delivered events for", "Off, or 72h", ""))
            }
            #other-errors {
                @for error in draft.preview.errors.iter().filter(|error| field_of(error).is_none()) {
                    .error {
                        p { (error) }
                    }
                }
                @for warning in &draft.preview.warnings {
                    p.notice.warn { (warning) }
                }
            }
        }
    }
}
