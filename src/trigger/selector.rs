//! Label selectors in kubectl's syntax.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use kube::core::{Expression, Selector};
use regex::Regex;

static TERM: LazyLock<Regex> = LazyLock::new(|| {
    let name = "[A-Za-z0-9](?:[-A-Za-z0-9_.]*[A-Za-z0-9])?";
    let key = format!("(?:[a-z0-9][-a-z0-9.]*/)?{name}");
    let value = format!(" *(?:{name})? *");
    let pattern = format!(
        r"^ *(?:! *(?<absent>{key})|(?<key>{key})(?: *(?<operator>==|=|!=)(?<value>{value})| +(?<membership>in|notin) *\((?<values>{value}(?:,{value})*)\))?) *(?:,|$)"
    );
    Regex::new(&pattern).expect("the pattern is valid")
});

pub fn parse(text: &str) -> Result<Selector, String> {
    let mut expressions = Vec::new();
    let mut rest = text.trim();
    while !rest.is_empty() {
        let term = TERM.captures(rest).ok_or_else(|| {
            format!(
                "{:?} is not a selector: write key=value, key!=value, key in (a,b), key notin (a,b), key or !key",
                crate::text::clip(rest, 64)
            )
        })?;
        let part = |name| term.name(name).map_or("", |found| found.as_str().trim());
        let (key, value) = (part("key").to_owned(), part("value").to_owned());
        let values: BTreeSet<String> = part("values").split(',').map(|value| value.trim().to_owned()).collect();
        expressions.push(match (part("operator"), part("membership")) {
            _ if key.is_empty() => Expression::DoesNotExist(part("absent").to_owned()),
            ("=" | "==", _) => Expression::Equal(key, value),
            ("!=", _) => Expression::NotEqual(key, value),
            (_, "in") => Expression::In(key, values),
            (_, "notin") => Expression::NotIn(key, values),
            _ => Expression::Exists(key),
        });
        rest = &rest[term[0].len()..];
    }
    Ok(expressions.into_iter().collect())
}

#[cfg(test)]
mod tests {
    use kube::core::SelectorExt;

    use super::*;

    #[test]
    fn every_form_of_term_is_read() {
        let labels = [("tier", "web"), ("example.com/env", "prod")]
            .map(|(key, value)| (key.to_owned(), value.to_owned()))
            .into();
        let holds = |text| parse(text).unwrap().matches(&labels);
        for text in
            ["", "tier=web,example.com/env!=dev", "tier == web", "tier in (db, web), !x", "x notin (a)", "tier", "x!=1"]
        {
            assert!(holds(text), "{text}");
        }
        for text in ["tier=", "tier=web,x", "!tier", "tier notin (web)", "x in (a)"] {
            assert!(!holds(text), "{text}");
        }
        for text in ["tier: web", "tier in web", "=web", "a=b=c", "a,,b", "tier in (a"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
