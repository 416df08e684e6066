//! The API server's checks on a trigger, read from the CRD itself: its OpenAPI schema, and then its CEL rules.

use std::collections::HashMap;
use std::sync::LazyLock;

use parking_lot::Mutex;
use regex::Regex;
use serde_json::{Value, json};

use crate::api::{self, crds};
use crate::text::{clip, suggest};

static SCHEMA: LazyLock<Value> = LazyLock::new(|| crds::schema(&crds::all()[0]).clone());

#[rustfmt::skip]
const METADATA_FIELDS: &[&str] = &[
    "name", "namespace", "labels", "annotations", "generateName", "finalizers", "ownerReferences", "uid", "generation",
    "resourceVersion", "creationTimestamp", "deletionTimestamp", "deletionGracePeriodSeconds", "managedFields", "selfLink",
];

/// Returns the errors. Like the API server, it drops the status and the fields that are null.
pub fn check(document: &mut Value) -> Vec<String> {
    let mut errors = Vec::new();
    document.as_object_mut().map(|fields| fields.shift_remove("status"));
    for (field, expected) in [("apiVersion", format!("{}/v1alpha1", api::GROUP)), ("kind", "WebhookTrigger".to_owned())]
    {
        errors.extend((document[field] != expected).then(|| format!("{field}: must be {expected}")));
    }
    let mut schema = SCHEMA.clone();
    let (text, texts) =
        (json!({"type": "string"}), json!({"type": "object", "additionalProperties": {"type": "string"}}));
    let mut metadata: Value = METADATA_FIELDS.iter().map(|field| (*field, json!({}))).collect();
    metadata["name"] =
        json!({"type": "string", "pattern": r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$"});
    metadata["namespace"] = json!({"type": "string", "maxLength": 63, "pattern": "^([a-z0-9]([-a-z0-9]*[a-z0-9])?)?$"});
    (metadata["labels"], metadata["annotations"]) = (texts.clone(), texts);
    metadata["finalizers"] = json!({"type": "array", "items": {"type": "string"}});
    let named_by = if document["metadata"].get("generateName").is_some() { "generateName" } else { "name" };
    schema["properties"]["metadata"] = json!({"type": "object", "properties": metadata, "required": [named_by]});
    (schema["properties"]["apiVersion"], schema["properties"]["kind"], schema["required"]) =
        (text.clone(), text, json!(["metadata", "spec"]));
    walk(&schema, document, "", &mut errors);

    if errors.is_empty() {
        document["metadata"]["name"] = document["metadata"][named_by].clone();
        let validate = || {
            kube::core::cel::Validator::new()
                .validate(&SCHEMA, document, None)
                .err()
                .map(|broken| broken.into_vec())
                .unwrap_or_default()
        };
        let describe = |broken: kube::core::cel::ValidationError| {
            format!(
                "{}: {}",
                if broken.field_path.is_empty() { "metadata.name" } else { &broken.field_path },
                broken.message
            )
        };
        errors =
            crate::stack::parse(|| validate().into_iter().map(describe).collect()).unwrap_or_else(|cause| vec![cause]);
    }
    errors
}

fn type_of(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}

fn walk(schema: &Value, value: &mut Value, path: &str, errors: &mut Vec<String>) {
    let Some(wanted) = schema["type"].as_str() else { return };
    if let Some(whole) = value.as_f64().filter(|number| wanted == "integer" && !value.is_i64() && number.fract() == 0.0)
    {
        if whole.abs() >= i64::MAX as f64 {
            return errors.push(format!("{path}: is too large"));
        }
        *value = json!(whole as i64);
    }
    let found = type_of(value);
    if found != wanted && (wanted, found) != ("number", "integer") {
        let hint = if wanted == "string" && found != "null" { ": put it in quotes" } else { "" };
        return errors.push(format!("{path}: must be of type {wanted}, and is of type {found}{hint}"));
    }
    errors.extend(bounds(schema, value).map(|cause| format!("{path}: {cause}")));
    match value {
        Value::Array(items) => {
            let key = schema["x-kubernetes-list-map-keys"][0].as_str();
            let mut keys = std::collections::HashSet::new();
            for (index, item) in items.iter_mut().enumerate() {
                if let Some(repeated) = key.and_then(|key| item.get(key)).filter(|key| !keys.insert(key.to_string())) {
                    errors.push(format!("{path}[{index}]: {repeated} is there twice"));
                }
                walk(&schema["items"], item, &format!("{path}[{index}]"), errors);
            }
        }
        Value::Object(fields) => {
            fields.retain(|_, value| !value.is_null());
            let below =
                |name: &str| if path.is_empty() { name.to_owned() } else { format!("{path}.{}", clip(name, 300)) };
            let required = schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
            errors.extend(
                required.filter(|name| !fields.contains_key(*name)).map(|name| format!("{}: is required", below(name))),
            );
            for (name, value) in fields {
                match (schema["properties"].get(name), schema.get("additionalProperties")) {
                    (Some(own), _) => walk(own, value, &below(name), errors),
                    (_, Some(each)) => walk(each, value, &format!("{path}[{}]", clip(name, 300)), errors),
                    _ => {
                        let known =
                            schema["properties"].as_object().into_iter().flatten().map(|(name, _)| name.as_str());
                        errors.push(format!("{}: unknown field{}", below(name), suggest(name, known)));
                    }
                }
            }
        }
        _ => {}
    }
}

/// The first limit that a value of the right type breaks.
fn bounds(schema: &Value, value: &Value) -> Option<String> {
    let (size, least, most, unit) = match value {
        Value::String(text) => (text.chars().count() as f64, "minLength", "maxLength", " characters"),
        Value::Array(items) => (items.len() as f64, "minItems", "maxItems", " items"),
        Value::Object(fields) => (fields.len() as f64, "minProperties", "maxProperties", " entries"),
        other => (other.as_f64()?, "minimum", "maximum", ""),
    };
    let verb = if unit.is_empty() { "be" } else { "have" };
    if let Some(least) = schema[least].as_f64().filter(|least| size < *least) {
        return Some(if size == 0.0 && !unit.is_empty() {
            "cannot be empty".to_owned()
        } else {
            format!("must {verb} at least {least}{unit}")
        });
    }
    if schema["exclusiveMinimum"] == true && schema[least].as_f64() == Some(size) {
        return Some(format!("must be over {size}"));
    }
    if let Some(most) = schema[most].as_f64().filter(|most| size > *most) {
        return Some(format!("may {verb} at most {most}{unit}"));
    }
    if let Some(choices) = schema["enum"].as_array().filter(|choices| !choices.contains(value)) {
        return Some(format!(
            "must be one of {}",
            choices.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(", ")
        ));
    }
    let (pattern, text) =
        schema["pattern"].as_str().zip(value.as_str()).filter(|(pattern, text)| !matches(pattern, text))?;
    Some(
        api::duration::parse(text)
            .err()
            .filter(|_| pattern == api::duration::PATTERN)
            .unwrap_or_else(|| format!("{:?} does not match {pattern}", clip(text, 100))),
    )
}

fn matches(pattern: &str, text: &str) -> bool {
    static COMPILED: LazyLock<Mutex<HashMap<String, Regex>>> = LazyLock::new(Mutex::default);
    COMPILED
        .lock()
        .entry(pattern.to_owned())
        .or_insert_with(|| Regex::new(pattern).expect("the CRD's patterns are valid"))
        .is_match(text)
}
