//! A sample event, and the request that it would become.

use http::StatusCode;
use maud::{Markup, html};
use serde_json::Value;

use super::message;
use crate::console::rules::health::sentence;
use crate::console::rules::preview::{self, Preview, Sample};
use crate::console::visit::Failure;

/// A template may take its whole budget, and other pages should not wait for that.
pub async fn work_out(manifest: &Value, sample: &Sample) -> Result<Preview, Failure> {
    let (manifest, sample) = (manifest.clone(), sample.clone());
    let worked = tokio::task::spawn_blocking(move || preview::of(&manifest, &sample)).await;
    worked.map_err(|_| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, "The preview has failed."))
}

/// An error under its field. If it names a line, that is quoted, and a click goes there.
pub fn error(field: &str, text: &str, message: &str) -> Markup {
    let place = preview::position(message).and_then(|(line, column)| Some((line, column, text.lines().nth(line - 1)?)));
    html! {
        .error {
            p { (message) }
            @if let Some((line, column, source)) = place {
                @let (before, from) = source
                    .split_at(
                        source
                            .char_indices()
                            .nth(column.saturating_sub(1))
                            .map_or(source.len(), |(at, _)| at),
                    );
                button.excerpt type="button" data-field=(field) data-line=(line) data-column=(column) title="Go there" {
                    span.dim { (line) " │ " }
                    (end_of(before))
                    mark { (if from.is_empty() { " " } else { crate::text::clip(from, 40) }) }
                }
            }
        }
    }
}

fn end_of(text: &str) -> &str {
    &text[text.floor_char_boundary(text.len().saturating_sub(40))..]
}

pub fn sample_fields(sample: &Sample, preview: &Preview, when_empty: &str) -> Markup {
    html! {
        .field {
            label for="sampleType" { "Event type" }
            input
                #sampleType
                name="sampleType"
                value=(sample.type_)
                placeholder=(preview.event_type)
                autocomplete="off"
                spellcheck="false";
        }
        .field {
            label for="sampleData" { "Data" }
            textarea
                #sampleData
                name="sampleData"
                rows="6"
                placeholder=(when_empty)
                spellcheck="false"
                aria-invalid=[preview.sample_error.is_some().then_some("true")]
                aria-describedby="sampleData-errors"
            { "\n" (sample.data) }
            #sampleData-errors {
                @if let Some(cause) = &preview.sample_error { (error("sampleData", &sample.data, cause)) }
            }
        }
    }
}

pub fn request(preview: &Preview) -> Markup {
    html! {
        section #preview.panel {
            h2 { "The request as it would go" }
            @if let Some(cause) = &preview.mismatch {
                p.notice.warn { "This event would not be sent: " (cause) "." }
            }
            @if let Some(cause) = &preview.failure {
                p.notice.bad { (sentence(cause)) }
            }
            @match &preview.request {
                Some(request) => {
                    (message::request(request))
                    p.hint { "Secrets are not read for this, and show as ***." }
                }
                None => p.hint { "It appears once the URL, the templates and the data are valid." },
            }
        }
    }
}
