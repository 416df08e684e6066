//! What differs between two states of an object, leaf by leaf.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::json::{Kind, Node};

/// Annotations in which tools keep a copy of the whole object.
pub const COPIES: [&str; 4] = [
    "kubectl.kubernetes.io/last-applied-configuration",
    "kapp.k14s.io/original",
    "objectset.rio.cattle.io/applied",
    "banzaicloud.com/last-applied",
];

/// A JSON array of `{path, old, new}`, in the order of the paths. `pay` is told the bytes of each step before it is
/// taken, and can stop the work.
pub fn between(old: &Node, new: &Node, pay: &dyn Fn(usize) -> Result<(), String>) -> Result<String, String> {
    let mut walk = Walk { path: String::new(), found: Vec::new(), pay };
    walk.compare(old, new)?;
    Ok(format!("[{}]", walk.found.join(",")))
}

struct Walk<'a> {
    path: String,
    found: Vec<String>,
    pay: &'a dyn Fn(usize) -> Result<(), String>,
}

impl Walk<'_> {
    fn compare(&mut self, old: &Node, new: &Node) -> Result<(), String> {
        if old.raw == new.raw {
            return Ok(());
        }
        let (length, null) = (self.path.len(), Node::NULL);
        let (old_fields, new_fields, old_items, new_items) = (fields(old), fields(new), items(old), items(new));
        if let (Some(old), Some(new)) = (old_fields, new_fields)
            && old.len() + new.len() > 0
        {
            let mut pairs = BTreeMap::from_iter(old.iter().map(|(key, value)| (key, (value, &null))));
            for (key, value) in new {
                pairs.entry(key).or_insert((&null, &null)).1 = value;
            }
            for (key, (old, new)) in pairs {
                if !is_noise(&self.path, key) {
                    self.push_key(key);
                    self.compare(old, new)?;
                    self.path.truncate(length);
                }
            }
        } else if let (Some(old), Some(new)) = (old_items, new_items)
            && old.len() + new.len() > 0
        {
            for at in 0..old.len().max(new.len()) {
                let _ = write!(self.path, "[{at}]");
                self.compare(old.get(at).unwrap_or(&null), new.get(at).unwrap_or(&null))?;
                self.path.truncate(length);
            }
        } else {
            (self.pay)(length + old.raw.len() + new.raw.len() + 256)?;
            let path = serde_json::Value::from(self.path.as_str());
            self.found.push(format!(r#"{{"path":{path},"old":{},"new":{}}}"#, old.raw, new.raw));
        }
        Ok(())
    }

    fn push_key(&mut self, key: &str) {
        let is_plain = !key.is_empty() && key.chars().all(|letter| letter.is_alphanumeric() || "_-".contains(letter));
        let _ = match (is_plain, self.path.is_empty()) {
            (true, true) => write!(self.path, "{key}"),
            (true, false) => write!(self.path, ".{key}"),
            (false, _) => write!(self.path, "[{}]", serde_json::Value::from(key)),
        };
    }
}

/// What is missing counts as empty, so that each leaf of a new part is listed.
fn fields<'a>(node: &'a Node<'a>) -> Option<&'a [(std::borrow::Cow<'a, str>, Node<'a>)]> {
    match &node.kind {
        Kind::Object(fields) => Some(fields),
        Kind::Null => Some(&[]),
        _ => None,
    }
}

fn items<'a>(node: &'a Node<'a>) -> Option<&'a [Node<'a>]> {
    match &node.kind {
        Kind::Array(items) => Some(items),
        Kind::Null => Some(&[]),
        _ => None,
    }
}

fn is_noise(parent: &str, key: &str) -> bool {
    match parent {
        "metadata" => ["resourceVersion", "generation", "managedFields"].contains(&key),
        "metadata.annotations" => COPIES.contains(&key),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn each_leaf_that_differs_is_listed_in_order() {
        let old = json!({"z": 1, "metadata": {"generation": 1}, "list": [0, 1, 2, 3, 4, 5, 6, 7, 8, 9], "gone": {"a": [true]}, "kind": 1});
        let new = json!({
            "z": 2, "metadata": {"generation": 2, "annotations": {COPIES[0]: "{}", "a.b/c": "d"}},
            "list": [0, 1, -2, 3, 4, 5, 6, 7, 8, 9, {"n": 10}], "empty": {}, "kind": {"a": 1},
        });
        let (old, new) = (old.to_string(), new.to_string());
        let found = between(&Node::parse(&old).unwrap(), &Node::parse(&new).unwrap(), &|_| Ok(())).unwrap();
        let found: Vec<Value> = serde_json::from_str(&found).unwrap();
        let line = |change: &Value| format!("{} {} {}", change["path"].as_str().unwrap(), change["old"], change["new"]);
        assert_eq!(
            Vec::from_iter(found.iter().map(line)),
            [
                "empty null {}",
                "gone.a[0] true null",
                r#"kind 1 {"a":1}"#,
                "list[2] 2 -2",
                "list[10].n null 10",
                r#"metadata.annotations["a.b/c"] null "d""#,
                "z 1 2",
            ]
        );
    }
}
