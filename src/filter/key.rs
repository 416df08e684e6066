//! A CEL value as a key. The spelling is part of the store's format, through its digest.

use cel::Value;
use cel::objects::OptionalValue;

pub fn spell(value: &Value) -> Result<Option<String>, String> {
    Ok(match value {
        Value::Null => None,
        Value::String(text) => Some(text.to_string()).filter(|text| !text.is_empty()),
        Value::Int(number) => Some(number.to_string()),
        Value::UInt(number) => Some(number.to_string()),
        Value::Float(number) => Some((number + 0.0).to_string()),
        Value::Bool(flag) => Some(flag.to_string()),
        Value::Bytes(bytes) => Some(hex::encode(&**bytes)),
        Value::Duration(duration) => Some(duration.to_string()),
        Value::Timestamp(time) => Some(time.to_utc().to_rfc3339()),
        Value::List(items) => Some(format!("[{}]", items.iter().map(member).collect::<Result<String, _>>()?)),
        Value::Map(map) => {
            let entries = map.map.iter().map(|(key, value)| Ok(member(&key.into())? + &member(value)?));
            let mut entries = entries.collect::<Result<Vec<_>, String>>()?;
            entries.sort();
            Some(format!("{{{}}}", entries.concat()))
        }
        other => match <&OptionalValue>::try_from(other) {
            Ok(optional) => optional.value().map(spell).transpose()?.flatten(),
            Err(_) => return Err("the expression gave a value that cannot be a key".to_owned()),
        },
    })
}

/// Its length keeps it apart from its neighbours.
fn member(value: &Value) -> Result<String, String> {
    let text = spell(value)?.unwrap_or_default();
    Ok(format!("{}:{text}", text.len()))
}
