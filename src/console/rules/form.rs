//! Between a spec and the editor's fields. Only a field that the user has changed is written back, so whatever the form
//! lacks or cannot spell stays as it was.

use std::collections::BTreeMap;

use serde_json::{Map, Value, json};

use super::params::Params;
use super::summary::{items, text};

/// The lists that are edited in rows, each with its columns. A row's fields are named as `resources.0.kind`.
pub const RESOURCES: Rows = Rows { name: "resources", columns: &["apiVersion", "kind", "labelSelector"] };
pub const SCHEDULES: Rows = Rows { name: "schedules", columns: &["name", "cron", "timeZone"] };
pub const HEADERS: Rows = Rows { name: "headers", columns: &["name", "value"] };
const MOST_ROWS: usize = 64;

const LINES: [&str; 3] = ["description", "url", "method"];
const TEXTS: [&str; 2] = ["filter", "payloadTemplate"];

#[derive(Clone, Copy)]
pub struct Rows {
    pub name: &'static str,
    pub columns: &'static [&'static str],
}

impl Rows {
    pub fn field(self, row: usize, column: &str) -> String {
        format!("{}.{row}.{column}", self.name)
    }
}

#[derive(Clone, Default)]
pub struct Form(BTreeMap<String, String>);

/// The headers apart from `Content-Type`, and that one's name.
fn headers(spec: &Value) -> (Vec<(&str, &str)>, Option<&str>) {
    let all = spec["headers"].as_object().into_iter().flatten().map(|(name, value)| (name.as_str(), text(value)));
    let (content_type, others): (Vec<_>, _) = all.partition(|(name, _)| name.eq_ignore_ascii_case("content-type"));
    (others, content_type.first().map(|(name, _)| *name))
}

fn split(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').map(str::trim).filter(|item| !item.is_empty())
}

/// `None` takes it out, and with it a parent that is then empty.
fn set(object: &mut Value, path: &[&str], value: Option<Value>) {
    let (Some(fields), [name, rest @ ..]) = (object.as_object_mut(), path) else { return };
    let value = if rest.is_empty() {
        value
    } else {
        let mut inner = fields.get(*name).filter(|inner| inner.is_object()).cloned().unwrap_or(json!({}));
        set(&mut inner, rest, value);
        Some(inner).filter(|inner| *inner != json!({}))
    };
    match value {
        Some(value) => fields.insert((*name).to_owned(), value),
        None => fields.shift_remove(*name),
    };
}

fn unless_blank(text: &str) -> Option<Value> {
    (!text.trim().is_empty()).then(|| text.into())
}

fn unless_empty(items: impl IntoIterator<Item = Value>) -> Option<Value> {
    Some(Value::from_iter(items)).filter(|list| *list != json!([]))
}

impl Form {
    pub fn of(spec: &Value) -> Self {
        let joined = |items: Vec<&str>| items.join(", ");
        let (others, content_type) = headers(spec);
        let schedule = &spec["retry"]["schedule"];
        let own = [
            ("eventTypes", joined(items(&spec["eventTypes"]).iter().map(text).collect())),
            ("secretRefs", joined(items(&spec["secretRefs"]).iter().map(|secret| text(&secret["name"])).collect())),
            (
                "retries",
                if *schedule == json!([]) {
                    "none".to_owned()
                } else {
                    joined(items(schedule).iter().map(text).collect())
                },
            ),
            ("onClientError", text(&spec["retry"]["onClientError"]).to_owned()),
            ("history", text(&spec["history"]["retention"]).to_owned()),
            ("contentType", content_type.map_or("", |name| text(&spec["headers"][name])).to_owned()),
            ("interpolateStrings", if spec["interpolateStrings"] == true { "on" } else { "" }.to_owned()),
        ];
        let mut fields = BTreeMap::from_iter(own.map(|(name, value)| (name.to_owned(), value)));
        fields.extend(LINES.iter().chain(&TEXTS).map(|name| ((*name).to_owned(), text(&spec[name]).to_owned())));
        for rows in [RESOURCES, SCHEDULES] {
            for (at, item) in items(&spec[rows.name]).iter().enumerate() {
                fields
                    .extend(rows.columns.iter().map(|column| (rows.field(at, column), text(&item[column]).to_owned())));
            }
        }
        for (at, (name, value)) in others.into_iter().enumerate() {
            fields
                .extend([(HEADERS.field(at, "name"), name.to_owned()), (HEADERS.field(at, "value"), value.to_owned())]);
        }
        Self(fields)
    }

    /// Browsers send each line break as CRLF.
    pub fn submitted(params: &Params) -> Self {
        Self(params.0.iter().map(|(name, value)| (name.clone(), value.replace("\r\n", "\n"))).collect())
    }

    pub fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    /// Up to the last one that has anything in it.
    pub fn count(&self, rows: Rows) -> usize {
        (0..MOST_ROWS).rfind(|at| !self.is_blank(rows, *at)).map_or(0, |last| last + 1)
    }

    fn is_blank(&self, rows: Rows, at: usize) -> bool {
        rows.columns.iter().all(|column| self.get(&rows.field(at, column)).trim().is_empty())
    }

    /// The field's text, if the user has changed it. A browser drops the line breaks of a one-line field by itself.
    fn edit(&self, shown: &Self, name: &str) -> Option<&str> {
        let (old, new) = (shown.get(name), self.get(name));
        match TEXTS.contains(&name) {
            true => (new != old.replace("\r\n", "\n").replace('\r', "\n")).then_some(new),
            false => (new != old && new != old.replace(['\r', '\n'], "")).then_some(new.trim()),
        }
    }

    pub fn apply_to(&self, original: &Value) -> Value {
        let shown = Self::of(original);
        let mut spec = if original.is_object() { original.clone() } else { json!({}) };
        let mut write = |name: &str, path: &[&str], read: &dyn Fn(&str) -> Option<Value>| {
            if let Some(text) = self.edit(&shown, name) {
                set(&mut spec, path, read(text));
            }
        };
        for name in LINES.into_iter().chain(TEXTS) {
            write(name, &[name], &unless_blank);
        }
        write("eventTypes", &["eventTypes"], &|list| unless_empty(split(list).map(Value::from)));
        write("secretRefs", &["secretRefs"], &|list| unless_empty(split(list).map(|name| json!({"name": name}))));
        write("interpolateStrings", &["interpolateStrings"], &|text| (!text.is_empty()).then_some(true.into()));
        write("history", &["history", "retention"], &unless_blank);
        write("onClientError", &["retry", "onClientError"], &unless_blank);
        write("retries", &["retry", "backoff"], &|_| None);
        write("retries", &["retry", "schedule"], &|list| match list.eq_ignore_ascii_case("none") {
            true => Some(json!([])),
            false => unless_empty(list.split([',', ' ']).filter_map(unless_blank)),
        });
        for rows in [RESOURCES, SCHEDULES] {
            let list = self.list(&shown, rows, items(&original[rows.name]));
            if list != items(&original[rows.name]) {
                set(&mut spec, &[rows.name], unless_empty(list));
            }
        }
        let headers = self.headers(&shown, original);
        if headers != original["headers"].as_object().cloned().unwrap_or_default() {
            set(&mut spec, &["headers"], (!headers.is_empty()).then(|| headers.into()));
        }
        spec
    }

    fn list(&self, shown: &Self, rows: Rows, original: &[Value]) -> Vec<Value> {
        let item = |at: usize| {
            let mut item = original.get(at).cloned().unwrap_or(json!({}));
            for column in rows.columns {
                if let Some(text) = self.edit(shown, &rows.field(at, column)) {
                    set(&mut item, &[column], unless_blank(text));
                }
            }
            item
        };
        (0..MOST_ROWS).filter(|at| !self.is_blank(rows, *at)).map(item).collect()
    }

    fn headers(&self, shown: &Self, original: &Value) -> Map<String, Value> {
        let text = |name: &str| self.edit(shown, name).unwrap_or(shown.get(name)).to_owned();
        let row = |at| (text(&HEADERS.field(at, "name")), text(&HEADERS.field(at, "value")).into());
        let mut all = Map::from_iter((0..MOST_ROWS).filter(|at| !self.is_blank(HEADERS, *at)).map(row));
        if let Some(content_type) = unless_blank(&text("contentType")) {
            all.insert(headers(original).1.unwrap_or("Content-Type").to_owned(), content_type);
        }
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn original() -> Value {
        json!({
            "url": "{{ if .a }}\nhttps://a.test{{ end }}", "payloadTemplate": "\n1\r\n", "eventTypes": ["a,b"], "filter": "", "future": 1,
            "headers": {"content-type": "text/plain", "A": "1\n", "B": "2"}, "retry": {"backoff": {}, "onClientError": "Drop"},
            "resources": [{"apiVersion": "v1", "kind": "Pod"}, {"apiVersion": "v1", "kind": "Node", "includeExisting": true}],
        })
    }

    /// As a browser sends it back.
    fn submit(edits: &[(&str, &str)]) -> Value {
        let sent = |(name, value): (String, String)| match TEXTS.contains(&&*name) {
            true => (name, value.replace("\r\n", "\n").replace('\n', "\r\n")),
            false => (name, value.replace('\n', "")),
        };
        let params = Params(Form::of(&original()).0.into_iter().map(sent).collect());
        Form::submitted(&params.with(edits)).apply_to(&original())
    }

    #[test]
    fn an_untouched_form_changes_nothing() {
        assert_eq!(submit(&[]), original());
    }

    #[test]
    fn an_edit_changes_only_its_own_field() {
        let edits = [
            ("resources.0.apiVersion", ""),
            ("resources.0.kind", ""),
            ("resources.1.labelSelector", "a=b"),
            ("headers.1.name", "C"),
            ("contentType", "text/xml"),
            ("retries", "1s, 5s"),
            ("schedules.3.name", "s"),
            ("eventTypes", ""),
        ];
        let change = json!({
            "resources": [{"apiVersion": "v1", "kind": "Node", "includeExisting": true, "labelSelector": "a=b"}], "eventTypes": null,
            "headers": {"B": null, "C": "2", "content-type": "text/xml"}, "retry": {"backoff": null, "schedule": ["1s", "5s"]},
            "schedules": [{"name": "s"}],
        });
        assert_eq!(super::super::manifest::patch(&original(), &submit(&edits)), change);
    }
}
