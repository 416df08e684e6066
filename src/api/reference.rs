//! The field reference in Markdown, generated from the CRDs.

use serde_json::Value;

use super::crds;

pub fn markdown() -> String {
    let mut page =
        "# Field reference\n\nGenerated from the CRDs by `make generate`. `kubectl explain` shows the same text.\n"
            .to_owned();
    for crd in crds::all() {
        let schema = crds::schema(&crd);
        page += &format!("\n## {}\n\n{}\n", text(&crd["spec"]["names"]["kind"]), text(&schema["description"]));
        for part in ["spec", "status"] {
            page += &format!("\n### {part}\n\n| Field | Type | Meaning |\n|---|---|---|\n");
            rows(&schema["properties"][part], "", &mut page);
        }
    }
    page
}

fn rows(schema: &Value, prefix: &str, page: &mut String) {
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        let required = schema["required"].as_array().is_some_and(|names| names.iter().any(|other| other == name));
        let mark = if required { ", required" } else { "" };
        *page += &format!("| `{prefix}{name}` | {}{mark} | {} |\n", kind(field), text(&field["description"]));
        if name != "conditions" {
            rows(field, &format!("{prefix}{name}."), page);
            rows(&field["items"], &format!("{prefix}{name}[]."), page);
            rows(&field["additionalProperties"], &format!("{prefix}{name}.*."), page);
        }
    }
}

fn kind(field: &Value) -> String {
    if let Some(choices) = field["enum"].as_array() {
        return choices
            .iter()
            .filter_map(Value::as_str)
            .map(|choice| format!("`{choice}`"))
            .collect::<Vec<_>>()
            .join(" / ");
    }
    let bound =
        |key: &str, words: &str| field.get(key).map(|limit| format!(", {}", words.replace('N', &limit.to_string())));
    let bounds = [
        bound("minimum", if field["exclusiveMinimum"] == true { "over N" } else { "at least N" }),
        bound("maximum", "at most N"),
        bound("maxLength", "up to N characters"),
        bound("maxItems", "up to N items"),
    ];
    let base = match text(&field["type"]) {
        "array" if field["items"].get("enum").is_some() => format!("list of {}", kind(&field["items"])),
        "array" => format!("list of {}s", text(&field["items"]["type"])),
        "object" if field.get("additionalProperties").is_some() => "map".to_owned(),
        other => other.to_owned(),
    };
    bounds.into_iter().flatten().fold(base, |all, bound| all + &bound)
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}
