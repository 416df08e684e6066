//! Keeping characters out of the cluster that `kubectl get -o yaml` fails on, and then for a whole list.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::text::breaks_yaml;

/// Spells out each such character, in every string of `value`, as `\u007f`.
pub fn printable<T: Serialize + DeserializeOwned>(value: T) -> T {
    let Some(json) = serde_json::to_string(&value).ok().filter(|json| json.contains(breaks_yaml)) else { return value };
    let mut spelled = String::with_capacity(json.len());
    for character in json.chars() {
        match breaks_yaml(character) {
            true => spelled.push_str(&format!("\\\\u{:04x}", u32::from(character))),
            false => spelled.push(character),
        }
    }
    serde_json::from_str(&spelled).unwrap_or(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_yaml_forbids_is_spelled_out() {
        assert_eq!(printable(vec!["a\\\u{7F}é\n\u{FFFF}".to_owned()]), ["a\\\\u007fé\n\\uffff"]);
    }
}
