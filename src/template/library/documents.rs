//! JSON and YAML, as text.

use super::function::{Function, helper};
use crate::event::json::{self, Kind, Node};
use crate::go::{yaml, yaml_writer};
use crate::template::call::Call;
use crate::template::place::MAX_BODY_BYTES;
use crate::template::value::{Data, Form};

pub const ALL: &[Function] = &[
    helper("toJson value", |call| Ok(Data::Text(json::compact(&call.json(0)?).into_bytes().into(), Form::Json))),
    helper("toPrettyJson value", |call| {
        let mut out = String::new();
        pretty(call, node(call)?, 0, &mut out)?;
        Ok(Data::Text(out.into_bytes().into(), Form::Json))
    }),
    helper("toYaml value", |call| {
        call.budget.bytes(16 * call.at(0).size())?;
        let text = yaml_writer::write(node(call)?, MAX_BODY_BYTES).ok_or("the result is too large")?;
        Ok(Data::owned(text.strip_suffix('\n').unwrap_or(&text)))
    }),
    helper("mustFromJson text", |call| call.make(from_json(call)?.ok_or(NO_JSON)?)),
    helper("fromJson text", |call| call.make(from_json(call)?.unwrap_or(format!(r#"{{"Error":"{NO_JSON}"}}"#)))),
    helper("fromJsonArray text", |call| call.make(from_json(call)?.unwrap_or(format!(r#"["{NO_JSON}"]"#)))),
    helper("fromYaml text", |call| call.make(from_yaml(call, "{}")?.unwrap_or(format!(r#"{{"Error":"{NO_YAML}"}}"#)))),
    helper("fromYamlArray text", |call| call.make(from_yaml(call, "[]")?.unwrap_or(format!(r#"["{NO_YAML}"]"#)))),
];

const NO_JSON: &str = "the text is not JSON";
const NO_YAML: &str = "the text is not YAML";
/// What aliases may add to a document.
const ALIAS_STEPS: usize = 10_000;

fn node<'a>(call: &Call<'a, '_>) -> Result<&'a Node<'a>, String> {
    match call.at(0) {
        Data::Object(node) => Ok(node),
        _ => call.scope.parsed.keep(call.json(0)?, call.budget),
    }
}

fn from_json(call: &Call) -> Result<Option<String>, String> {
    Ok(Some(call.string(0)?).filter(|text| json::validate(text).is_ok()))
}

fn from_yaml(call: &Call, if_empty: &str) -> Result<Option<String>, String> {
    let text = call.string(0)?;
    call.budget.steps(text.len() + if text.contains('&') { ALIAS_STEPS } else { 0 })?;
    let value = yaml::read(&text, 1, ALIAS_STEPS).ok().map(|document| document.value);
    Ok(value.map(|value| if value.is_null() { if_empty.to_owned() } else { value.to_string() }))
}

fn pretty(call: &Call, node: &Node, depth: usize, out: &mut String) -> Result<(), String> {
    let (brackets, members): (_, Vec<(Option<&str>, &Node)>) = match &node.kind {
        Kind::Array(items) => (["[", "]"], items.iter().map(|item| (None, item)).collect()),
        Kind::Object(fields) => (["{", "}"], fields.iter().map(|(key, value)| (Some(&**key), value)).collect()),
        _ => ([node.raw, ""], Vec::new()),
    };
    call.budget.bytes(brackets[0].len() + 4 * depth)?;
    *out += brackets[0];
    for (at, (key, value)) in members.iter().enumerate() {
        let label = key.map_or(String::new(), |key| format!("{}: ", serde_json::Value::from(key)));
        call.budget.bytes(label.len())?;
        out.extend([if at > 0 { ",\n" } else { "\n" }, &"  ".repeat(depth + 1), &label]);
        pretty(call, value, depth + 1, out)?;
    }
    if !members.is_empty() {
        out.extend(["\n", &"  ".repeat(depth)]);
    }
    *out += brackets[1];
    Ok(())
}
