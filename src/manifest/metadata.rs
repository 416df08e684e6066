//! The API server's checks on labels, annotations and finalizers, which no schema has.

use serde_json::Value;

use crate::go::names::{label_value, qualified_name};
use crate::text::clip;

const MAX_ANNOTATION_BYTES: usize = 256 << 10;

/// Returns the errors. A value of the wrong type has been reported already.
pub fn check(metadata: &Value) -> Vec<String> {
    let entries = |field: &str| {
        metadata[field].as_object().into_iter().flatten().map(|(key, value)| (key, value.as_str().unwrap_or_default()))
    };
    let mut errors = Vec::new();
    let mut note = |field: &str, key: &str, what: &str, result: Result<(), &str>| {
        errors.extend(result.err().map(|rule| format!("metadata.{field}[{}]: the {what} {rule}", clip(key, 320))));
    };
    for (key, value) in entries("labels") {
        note("labels", key, "key", qualified_name(key));
        note("labels", key, "value", label_value(value));
    }
    for (key, _) in entries("annotations") {
        note("annotations", key, "key", qualified_name(&key.to_lowercase()));
    }
    for name in metadata["finalizers"].as_array().into_iter().flatten().filter_map(Value::as_str) {
        note("finalizers", name, "name", qualified_name(name));
    }
    if entries("annotations").map(|(key, value)| key.len() + value.len()).sum::<usize>() > MAX_ANNOTATION_BYTES {
        errors.push("metadata.annotations: may have at most 256 KiB".to_owned());
    }
    errors
}
