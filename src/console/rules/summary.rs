//! A spec's parts, in words.

use serde_json::Value;

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub fn items(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn joined(value: &Value) -> String {
    Vec::from_iter(items(value).iter().map(text)).join(", ")
}

/// Each with the word for its sort.
pub fn sources(spec: &Value) -> Vec<(&'static str, String)> {
    let posted = Some(joined(&spec["eventTypes"])).filter(|types| !types.is_empty()).map(|types| ("Posted", types));
    let watched = items(&spec["resources"]).iter().map(|resource| {
        let parts = [
            ("", text(&resource["kind"]).to_owned()),
            ("with ", text(&resource["labelSelector"]).to_owned()),
            ("in ", joined(&resource["namespaces"])),
            ("in namespaces with ", text(&resource["namespaceSelector"]).to_owned()),
            ("on ", joined(&resource["operations"])),
        ];
        let given = parts.iter().filter(|(_, part)| !part.is_empty()).map(|(word, part)| format!("{word}{part}"));
        ("Watches", Vec::from_iter(given).join(" "))
    });
    let scheduled = items(&spec["schedules"]).iter().map(|schedule| {
        let [name, cron, at, zone] = ["name", "cron", "at", "timeZone"].map(|field| text(&schedule[field]));
        ("Schedule", format!("{name}: {cron}{at} {zone}").trim_end().to_owned())
    });
    posted.into_iter().chain(watched).chain(scheduled).collect()
}

pub fn method(spec: &Value) -> &str {
    spec["method"].as_str().unwrap_or("POST")
}

/// The URL's template, less a password that is written into it.
pub fn destination(spec: &Value) -> String {
    let url = text(&spec["url"]);
    let Some((scheme, rest)) = url.split_once("://") else { return url.to_owned() };
    match rest[..rest.find('/').unwrap_or(rest.len())].rfind('@') {
        Some(at) => format!("{scheme}://***{}", &rest[at..]),
        None => url.to_owned(),
    }
}

pub fn retries(spec: &Value) -> String {
    match &spec["retry"] {
        retry if retry["schedule"] == Value::Array(Vec::new()) => "None".to_owned(),
        retry if retry["schedule"].is_array() => format!("After {}", joined(&retry["schedule"])),
        retry if retry["backoff"].is_object() => {
            format!("{}, with growing waits", retry["backoff"]["limit"].as_i64().unwrap_or(8))
        }
        _ => "8, over about 9 hours".to_owned(),
    }
}
