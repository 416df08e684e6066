//! The CustomResourceDefinitions, generated from the types.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use super::{DeliveryQuery, FailedDelivery, WebhookTrigger};

const SCHEMA: &str = "/spec/versions/0/schema/openAPIV3Schema";

/// WebhookTrigger's is the first.
pub fn all() -> [Value; 3] {
    let mut trigger = json!(WebhookTrigger::crd());
    if let Some(root) = trigger.pointer_mut(SCHEMA) {
        // The name is a label's value on each FailedDelivery.
        root["x-kubernetes-validations"] = json!([{
            "rule": "size(self.metadata.name) <= 63",
            "message": "a trigger's name may have at most 63 characters",
        }]);
    }
    [trigger, json!(FailedDelivery::crd()), json!(DeliveryQuery::crd())].map(|mut crd| {
        tidy(&mut crd);
        crd
    })
}

pub fn schema(crd: &Value) -> &Value {
    crd.pointer(SCHEMA).unwrap_or(&Value::Null)
}

pub fn to_yaml(crd: &Value) -> anyhow::Result<String> {
    Ok(format!("---\n{}", serde_saphyr::to_string(crd)?))
}

/// Joins the lines of descriptions. Whole numbers lose their `.0`, as they do in the API server.
fn tidy(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            if let Some(Value::String(text)) = fields.get_mut("description") {
                *text = text.split_whitespace().collect::<Vec<_>>().join(" ");
            }
            // The API server refuses null for an enum even if it is listed. Unless it is nullable, null is pruned.
            if let Some(Value::Array(choices)) = fields.get_mut("enum") {
                choices.retain(|choice| !choice.is_null());
                fields.shift_remove("nullable");
            }
            fields.values_mut().for_each(tidy);
        }
        Value::Array(items) => items.iter_mut().for_each(tidy),
        Value::Number(number) => {
            if let Some(whole) = number.as_f64().filter(|float| float.fract() == 0.0) {
                *value = json!(whole as i64);
            }
        }
        _ => {}
    }
}
